"""Blind estimation of the noise, and what a `sigma` argument stands for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeGuard, get_args

import torch
from torch import Tensor

from torchsure.noise import correlated, general, poisson
from torchsure.noise.compression import shows_blocks
from torchsure.noise.level_map import CELL
from torchsure.noise.mixed import concatenated
from torchsure.noise.model import Kind, Noise, Sigma, as_noise
from torchsure.noise.sampling import (
    SAMPLE_SIDE,
    is_own_sample,
    known_pixels,
    sample_of,
)
from torchsure.noise.surround import find_surround
from torchsure.noise.white import white_noise
from torchsure.support.array_kinds import unwrap
from torchsure.support.checks import known_all_true, require_choice
from torchsure.support.chunks import chunks_of, map_tensors, usual_footprint, with_blank
from torchsure.support.images import Array, ImageBatch, Size, as_tensor, size_of
from torchsure.support.precision import full_precision, working_dtype
from torchsure.support.tiles import Piece, Tile, mosaic

Estimated = Kind | Literal["auto"]

_MIN_SIDE = {"poisson-gaussian": poisson.MIN_SIDE, "correlated": correlated.MIN_SIDE}


def estimate_noise(
    noisy: Tensor | Array,
    *,
    kind: Estimated = "white",
    covariance: bool = False,
    mask: Tensor | Array | None = None,
    channel_axis: int | str | None = None,
) -> Noise:
    """Estimate the noise of each image from the image alone. No gradient flows through it.

    Args:
        noisy: (..., C, H, W) or (H, W), of any kind that `denoise` takes. A lazy one is computed.
        kind: "auto" for any noise, as `denoise` finds it: a level for each pixel and a spectrum,
            or a simpler model where that holds. Or "white", "poisson-gaussian" or "correlated"
            (in space, and even) for that model alone.
        covariance: for white noise, also find the correlation between the channels. Without this,
            noise that the channels share is taken for signal.
        mask: True at the valid values; the image's shape, or one that broadcasts to it.
        channel_axis: where the channels are, if not at -3.

    Returns:
        A `Noise` in the image's units, whose `std` is (..., C).
    """
    plain = unwrap(noisy, mask, channel_axis)
    valid = None if plain.mask is None else as_tensor(plain.mask)
    batch = ImageBatch.of(as_tensor(plain.values), valid, plain.channel_axis)
    with full_precision(batch.pixels.device):
        noise = _of_batch(batch, kind, covariance)
    return for_caller(noise, batch)


def for_caller(noise: Noise, batch: ImageBatch) -> Noise:
    """With the leading axes, the device and the precision of the caller's images."""
    like = batch.pixels.new_empty((), dtype=working_dtype(batch.pixels.dtype))
    return map_tensors(lambda rows: batch.unfold(rows.to(like)), noise)


def is_estimated(sigma: Sigma) -> TypeGuard[Estimated | None]:
    """Whether a `sigma` argument asks for the noise to be estimated."""
    return sigma is None or (isinstance(sigma, str) and sigma in ("auto", *get_args(Kind)))


def resolve_noise(sigma: Sigma, batch: ImageBatch) -> Noise:
    """What a `sigma` argument means for each image of `batch`, in float64."""
    if is_estimated(sigma):
        return _of_batch(batch, sigma or "auto", False)
    noise = as_noise(sigma).for_size(size_of(batch.pixels), batch.channel_axis)
    return noise.for_batch(batch.leading, batch.pixels.shape[1], batch.pixels.device)


def estimate_by_windows(
    read: Callable[[Tile], Piece], size: Size, kind: str, covariance: bool = False
) -> Noise:
    """The noise of images of `size`, from a function that reads rectangles (B, C, h, w) of them."""
    noise = estimate_from_sample(sample_of(read, size), kind, covariance)
    if noise.relative is None or is_own_sample(size):
        return noise
    cells = mosaic(map_grid(size), lambda tile: map_of(noise, read(tile)))
    return with_map(noise, cells, size)


def estimate_from_sample(sample: Piece, kind: str, covariance: bool = False) -> Noise:
    """The noise of `sample`, (B, C, h, w), as if it were the whole image."""
    require_choice("kind", kind, (*get_args(Kind), "auto"))
    if min(size := size_of(sample[0])) < _MIN_SIDE.get(kind, 0):
        raise ValueError(
            f"estimating {kind} noise needs {_MIN_SIDE[kind]} pixels a side; got {size}"
        )
    images, valid = known_pixels(*sample, None)
    surround = find_surround(images, valid)
    if not (plain := known_all_true(surround.isnan())):
        images, valid = known_pixels(*sample, surround)
    if kind == "auto" and min(size) >= general.MIN_SIDE:
        noise = general.any_noise(images, valid, covariance)
    elif kind == "poisson-gaussian":
        noise = poisson.fit_poisson_gaussian(images, valid)
    elif kind == "correlated":
        noise = correlated.fit_correlated(images, valid)
    else:
        noise = white_noise(images, valid, covariance)
    blocks = shows_blocks(images)
    compressed = (
        None
        if known_all_true(~blocks)
        else blocks[:, None].to(noise.std.device).expand_as(noise.std).double()
    )
    return replace(
        noise, surround=None if plain else surround, compressed=compressed, estimated=True
    )


def map_grid(size: Size) -> list[list[Tile]]:
    """The tiles of a large image, whose parts of the map are read one by one."""
    return Tile.whole(size).grid(SAMPLE_SIDE**2, 8 * CELL)


def map_of(noise: Noise, piece: Piece) -> Tensor:
    """(B, C or 1, h, w): the cells of `Noise.relative` in a rectangle of the images."""
    images, valid = known_pixels(*piece, noise.surround)
    return general.read_map(noise, images * valid, valid)


def with_map(noise: Noise, cells: Tensor, size: Size) -> Noise:
    """The noise of a sample, with the map of the whole for those images whose sample has one."""
    assert noise.relative is not None
    uneven = (noise.relative != 1).any((1, 2, 3), True)
    return replace(noise, relative=torch.where(uneven, cells, 1), size=size)


def _of_batch(batch: ImageBatch, kind: str, covariance: bool) -> Noise:
    images, mask, count = batch.pixels.detach(), batch.mask, len(batch.pixels)
    if not count:
        images, mask = map_tensors(with_blank, (images, mask))

    def of_chunk(chunk: Piece) -> Noise:
        return estimate_by_windows(
            lambda tile: map_tensors(tile.of, chunk), size_of(images), kind, covariance
        )

    footprint = usual_footprint(images.shape[1], images.shape[2:].numel())
    noise = concatenated(
        [of_chunk(chunk) for chunk in chunks_of(images, mask, footprint=footprint)]
    )
    return map_tensors(lambda rows: rows[:count], noise)
