"""Take stripes and spikes out of images that are read by windows, so that tiles show no seams."""

from collections.abc import Iterable
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsure.artefacts.neighbours import dilated, mended
from torchsure.artefacts.spikes import find_spikes
from torchsure.artefacts.stripes import Pattern, find_pattern
from torchsure.support.checks import known_all_true, require_choice
from torchsure.support.chunks import join, map_chunks, map_tensors
from torchsure.support.images import ImageBatch, ImageShape, size_of
from torchsure.support.precision import result_dtype, working_dtype
from torchsure.support.stack_axis import stack_position
from torchsure.support.tiles import Piece, Reader, Tile, mosaic

ARTEFACTS = ("stripes", "spikes")
Remove = str | Iterable[str] | None
HALO = 104
"""How far the values lie that decide what a pixel becomes, in a raw mosaic too."""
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


def tiles_of(shape: ImageShape, part: Tile | None = None) -> list[list[Tile]]:
    """Rows of tiles that bound the memory of the work on an image, or on a `part` of it."""
    return (part or Tile.whole(shape[1:])).grid(max(_TILE_VALUES // shape[0], (3 * HALO) ** 2))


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

        def samples(tile: Tile) -> "list[Piece]":  # Unquoted, it would stop torch.compile.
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
    """Pixels, their mask, and where values were filled in for spikes."""

    image: Tensor
    valid: Tensor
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
    found = torch.zeros_like(good)
    if spikes:
        found = map_chunks(find_spikes, image.flatten(0, -3), good.flatten(0, -3)).view(good.shape)
    if not known_all_true((good & ~found) | ~valid):
        image = mended(image, good & ~found)
    image = torch.where(valid, image, piece[0]).to(result_dtype(piece[0].dtype))
    return Cleaned(image, valid, found)


def read_cleaned(
    read: Reader, shape: ImageShape, stripes: Stripes | None, tile: Tile, *, spikes: bool
) -> Cleaned:
    """`tile` of the image that `read` gives."""

    def render(part: Tile) -> Cleaned:
        window = part.grown(HALO, shape[1:])
        cleaned = clean(read(window), window, stripes, spikes=spikes)
        return map_tensors(part.within(window).of, cleaned)

    return mosaic(tiles_of(shape, tile), render)


def without_artefacts(batch: ImageBatch, remove: Remove, stack_axis: int | None) -> ImageBatch:
    """`batch` without what `remove` names. Frames along `stack_axis` may share their stripes."""
    names, shape = artefacts_named(remove), (batch.pixels.shape[1], *size_of(batch.pixels))
    if not names or not len(batch.pixels):
        return batch
    whole = map_tensors(batch.unfold, (batch.pixels, batch.mask))

    def read(tile: Tile) -> Piece:
        return map_tensors(tile.of, whole)

    shared = stripes = None
    if "stripes" in names:
        if stack_axis is not None:
            axis = stack_position(batch.ndim, stack_axis, batch.channel_axis or 0)
            few = itemgetter((*[slice(None)] * axis, sharing_frames(batch.leading[axis])))
            shared = Stripes.of(lambda tile: mean_frame(map_tensors(few, read(tile)), axis), shape)
        stripes = Stripes.of(read, shape, shared)
    image = read_cleaned(read, shape, stripes, Tile.whole(shape[1:]), spikes="spikes" in names)[0]
    return replace(batch, pixels=image.reshape(batch.pixels.shape))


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
