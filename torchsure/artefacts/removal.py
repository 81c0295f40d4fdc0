"""Take stripes and spikes out of images that are read by windows, so that tiles show no seams."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsure.artefacts.neighbours import by_colour, dilated, filled
from torchsure.artefacts.spikes import find_spikes
from torchsure.artefacts.stripes import Pattern, find_pattern
from torchsure.support.checks import known_all_true, require_choice
from torchsure.support.chunks import join, map_chunks, map_tensors
from torchsure.support.images import ImageShape
from torchsure.support.precision import result_dtype, working_dtype
from torchsure.support.tiles import Piece, Reader, Tile

ARTEFACTS = ("stripes", "spikes")
Remove = str | Iterable[str] | None
HALO = 80
_RUN = 32
_TILE_VALUES = 2**21
_SHARING_FRAMES = 16


def artefacts_named(remove: Remove) -> tuple[str, ...]:
    """A caller's `remove`, checked."""
    names = () if remove is None else remove
    names = (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)
    for name in names:
        require_choice("each name in remove", name, ARTEFACTS)
    return tuple(name for name in ARTEFACTS if name in names)


def tiles_of(shape: ImageShape) -> list[list[Tile]]:
    """Rows of tiles that bound the memory of the work on an image."""
    return Tile.whole(shape[1:]).grid(max(_TILE_VALUES // shape[0], (4 * HALO) ** 2))


def sampled_lines(length: int, channels: int) -> list[int]:
    """Evenly spread runs of the rows, or of the columns, which suffice to measure stripes."""
    runs = max(8, 64 // channels)
    if length <= runs * _RUN:
        return list(range(length))
    starts = ((length - _RUN) * run // (runs - 1) // 2 * 2 for run in range(runs))
    return [start + line for start in starts for line in range(_RUN)]


def sharing_frames(count: int) -> slice:
    """The frames of a stack whose mean shows the pattern that they share."""
    return slice(None, None, -(-count // _SHARING_FRAMES))


def mean_frame(frames: Piece, axis: int = 0) -> Piece:
    """The mean of the valid values along `axis`, which stays."""
    values, valid = _working(frames)
    count = valid.sum(axis, keepdim=True)
    return values.detach().sum(axis, keepdim=True) / count.clamp(min=1), count > 0


class Stripes(NamedTuple):
    """The patterns of images (..., C, H, W)."""

    columns: Pattern
    rows: Pattern

    @classmethod
    def of_samples(cls, rows: Piece, columns: Piece, shared: "Stripes | None" = None) -> Self:
        """From the `sampled_lines`. What a stack has `shared` is taken out first, and included."""
        samples = rows, map_tensors(lambda tensor: tensor.mT, columns)
        return cls(*map(_measure, samples, shared or (None, None)))

    @classmethod
    def of(cls, read: Reader, shape: ImageShape, shared: "Stripes | None" = None) -> Self:
        """In one pass over the tiles."""
        lines = [sampled_lines(length, shape[0]) for length in shape[1:]]

        def samples(tile: Tile) -> list[Piece]:
            piece = read(tile)
            rows, columns = (
                [line - start for line in own if start <= line < stop]
                for own, (start, stop) in zip(lines, tile, strict=True)
            )
            takers = (lambda x: x[..., rows, :], lambda x: x[..., columns])
            return [map_tensors(take, piece) for take in takers]

        def joined(axis: int, size: tuple[int, int]) -> Piece:
            return join((join((at[axis] for at in row), size[1], -1) for row in grid), size[0], -2)

        grid = [[samples(tile) for tile in row] for row in tiles_of(shape)]
        rows, columns = joined(0, (len(lines[0]), shape[2])), joined(1, (shape[1], len(lines[1])))
        return cls.of_samples(rows, columns, shared)


class Cleaned(NamedTuple):
    """Pixels, and where values were filled in for spikes."""

    image: Tensor
    spikes: Tensor


def clean(piece: Piece, window: Tile, stripes: Stripes | None, *, spikes: bool) -> Cleaned:
    """The pixels of `window`. Those at least `HALO` from a cut are what the whole image gives."""
    image, valid = _working(piece)
    good = valid
    if stripes is not None:
        columns = map_tensors(lambda x: x[..., slice(*window.columns)], stripes.columns)
        rows = map_tensors(lambda x: x[..., slice(*window.rows)], stripes.rows)
        even = rows.taken_from(columns.taken_from(image).mT).mT
        image = torch.where(_is_constant(image, 5), image, even)
        good = valid & ~columns.dead[..., None, :] & ~rows.dead[..., None]
    bands = [tensor.flatten(0, -3) for tensor in (image, good)]
    found = map_chunks(find_spikes, *bands).view(good.shape) if spikes else torch.zeros_like(good)
    if not known_all_true((good & ~found) | ~valid):
        image = map_chunks(_mended, *bands, found.flatten(0, -3)).view(image.shape)
    return Cleaned(torch.where(valid, image, piece[0]).to(result_dtype(piece[0].dtype)), found)


def read_cleaned(
    read: Reader, shape: ImageShape, stripes: Stripes | None, tile: Tile, *, spikes: bool
) -> Cleaned:
    """`tile` of the image that `read` gives."""
    window = tile.grown(HALO, shape[1:])
    return map_tensors(tile.within(window).of, clean(read(window), window, stripes, spikes=spikes))


def _mended(image: Tensor, good: Tensor, spikes: Tensor) -> Tensor:
    return by_colour(filled, image, good & ~spikes)


def _working(piece: Piece) -> tuple[Tensor, Tensor]:
    pixels, mask = piece
    image = pixels.to(working_dtype(pixels.dtype))
    if mask is None:
        return image, torch.ones_like(image, dtype=torch.bool)
    return image.where(mask, 0), mask.expand_as(image)


def _is_constant(image: Tensor, width: int) -> Tensor:
    """A surround or a saturated area, which shows no stripes and must be given none."""
    image = image.detach()
    return dilated(dilated(image, width) + dilated(-image, width) == 0, width)


def _measure(sample: Piece, shared: Pattern | None) -> Pattern:
    image, valid = _working(sample)
    valid = valid & ~_is_constant(image, 9)
    image = image.detach() if shared is None else shared.taken_from(image.detach())
    found = map_chunks(find_pattern, image.flatten(0, -3), valid.flatten(0, -3))
    own = map_tensors(lambda x: x.unflatten(0, image.shape[:-2]), found)
    return own if shared is None else shared.followed_by(own)
