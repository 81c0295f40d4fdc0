"""What a pixel's neighbours say of it. In a raw mosaic, those of its colour are two pixels away."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchsure.support.checks import known_all_true
from torchsure.support.chunks import map_chunks
from torchsure.support.filters import correlate, cut, local_mean, pad, shifts
from torchsure.support.masks import fill_masked

BOTH_AXES = (-2, -1)


def beside(signal: Tensor, count: int, axis: int, step: int = 1) -> list[Tensor]:
    """The `count` samples about each one, `step` apart, with the border mirrored."""
    margin = count // 2 * step
    extended = cut(signal, -margin, signal.shape[axis] + margin, axis, "symmetric")
    return shifts(extended, count, axis, step)


def highest(values: Sequence[Tensor], rank: int = 1) -> Tensor:
    """The `rank`-th highest of a few tensors, by comparisons: far faster than sorting them."""
    leaders: list[Tensor] = []
    for value in values:
        for place, leader in enumerate(leaders):
            leaders[place] = torch.maximum(leader, value)
            value = torch.minimum(leader, value) if place < rank - 1 else value
        leaders = [*leaders, value][:rank]
    return leaders[-1]


def running_median(signal: Tensor, count: int, axes: Sequence[int], step: int = 1) -> Tensor:
    """The median of `count` samples, along each axis in turn."""
    for axis in axes:
        signal = highest(beside(signal, count, axis, step), count // 2 + 1)
    return signal


def dilated(image: Tensor, width: int) -> Tensor:
    """The maximum over a square of odd `width`; of booleans, whether any is True."""
    image, covered = pad(image, width // 2, "symmetric"), 1
    while step := min(covered, width - covered):
        for axis in BOTH_AXES:
            image = torch.maximum(*shifts(image, 2, axis, step))
        covered += step
    return image


def filled(image: Tensor, valid: Tensor) -> Tensor:
    """With the mean of the nearest valid values in place of the others."""
    return image if known_all_true(valid) else fill_masked(image, valid)


def mended(image: Tensor, valid: Tensor) -> Tensor:
    """As `filled`, but in a raw mosaic from values of the same colour."""
    bands = map_chunks(partial(by_colour, filled), image.flatten(0, -3), valid.flatten(0, -3))
    return bands.view(image.shape)


def is_mosaic(image: Tensor) -> Tensor:
    """For each band, whether its middle lies behind a 2×2 colour filter."""
    top, left = (max(0, length - 160) // 2 for length in image.shape[-2:])
    votes = _mosaic_votes(image[..., top : top + 160, left : left + 160]).nan_to_num()
    return votes.mean(BOTH_AXES).amin(0) > 0.08


def by_colour(function: Callable[[Tensor, Tensor], Tensor], image: Tensor, valid: Tensor) -> Tensor:
    """A local `function` of image and mask, on the four planes wherever the image is a mosaic."""
    result = function(image, valid)
    mosaic = local_mean(_mosaic_votes(image.detach()), 25, "symmetric").amin(0) > 0.3
    if min(image.shape[-2:]) < 2 or known_all_true(~mosaic):
        return result
    planes = torch.empty_like(result)
    for row in (0, 1):
        for column in (0, 1):
            plane = (..., slice(row, None, 2), slice(column, None, 2))
            planes[plane] = function(image[plane], valid[plane])
    return torch.where(mosaic, planes, result)


def _mosaic_votes(image: Tensor) -> Tensor:
    """(2, ..., H, W), for each axis: 1 where the finest detail recurs two 2×2 cells on, else −1.

    The mean is positive along both axes behind a colour filter, and along one at most for stripes.
    """
    padded = pad(image, 3, "symmetric")
    across = correlate(padded, (1, -2, 1), -1)[..., 1:-1, :]
    down = correlate(padded, (1, -2, 1), -2)[..., 1:-1]
    signs = torch.stack([across, down]).sign()
    return signs[..., 4:, 4:] * signs[..., :-4, :-4]
