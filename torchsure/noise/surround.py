"""The constant value that surrounds a scan, or pads a scene: it is no data, and has no noise."""

import torch
from torch import Tensor

from torchsure.support.checks import known_all_true
from torchsure.support.filters import box_sum, pad
from torchsure.support.masks import in_every_channel
from torchsure.support.precision import to_float64
from torchsure.support.statistics import nan_median

_TIP = 8
SURROUND_REACH = 2 + _TIP
_SMALLEST_AREA = 0.002
_RARE = 0.1
"""A value that is more common among the other pixels is data: no photons, or a page's paper."""
_SPECKS = 0.5
"""So is a value that leaves mostly lone pixels and pairs: the few photons of a dark image."""


def find_surround(images: Tensor, valid: Tensor) -> Tensor:
    """(B, C): the value of the largest constant area of (B, C, H, W), or NaN if it is no surround.

    `valid`, (B, 1, H, W), are the pixels that count.
    """
    constant = constant_areas(images) & valid
    if known_all_true(~constant):
        return to_float64(torch.full_like(images[..., 0, 0], torch.nan))
    # Every ninth pixel is enough to find a value that fills an area.
    candidates = torch.where(constant, images, torch.nan)[..., ::3, ::3].flatten(2)
    value = nan_median(candidates)
    equal = in_every_channel(images == value[..., None, None])
    area = _in_blocks(equal) & valid
    rest = valid & ~area
    inside, others, scattered, specks = (
        x.sum((1, 2, 3)) for x in (area, rest, rest & equal, rest & (_true_in_block(rest) <= 2))
    )
    is_data = (scattered >= _RARE * others) | (specks > _SPECKS * others)
    is_surround = (inside > _SMALLEST_AREA * others) & ~is_data
    return to_float64(torch.where(is_surround[:, None], value, torch.nan))


def constant_areas(images: Tensor) -> Tensor:
    """(B, 1, H, W): the pixels within a block in which no channel varies."""
    same = torch.nn.functional.pad(in_every_channel(images[..., 1:] == images[..., :-1]), (1, 0))
    return _whole_blocks(same & in_every_channel(images == images.roll(1, -2)))


def surround_of(images: Tensor, value: Tensor) -> Tensor:
    """(B, 1, H, W): the areas in which every channel has the `value`, (B, C), and their tips."""
    equal = in_every_channel(images == value.to(images)[..., None, None])
    area = _in_blocks(equal)
    for _ in range(_TIP):
        area = equal & (_true_in_block(area) > 0)
    return area


def without_surround(images: Tensor, mask: Tensor | None, value: Tensor | None) -> Tensor | None:
    """The `mask` of `images`, with their surround left out too."""
    if value is None:
        return mask
    inside = ~surround_of(images if mask is None else torch.where(mask, images, 0), value)
    return inside.expand_as(images) if mask is None else inside & mask


def _in_blocks(pixels: Tensor) -> Tensor:
    """The pixels that belong to a 3×3 block of True."""
    return ~_whole_blocks(~_whole_blocks(pixels))


def _whole_blocks(pixels: Tensor) -> Tensor:
    """The pixels that are True with all their eight neighbours."""
    return _true_in_block(pixels) == 9


def _true_in_block(pixels: Tensor) -> Tensor:
    """How many of each pixel and its eight neighbours are True."""
    return box_sum(pad(pixels, 1, "symmetric").to(torch.uint8), 3)
