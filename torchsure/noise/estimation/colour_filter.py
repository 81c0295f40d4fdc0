"""Whether a single plane is a raw frame behind a 2×2 colour filter."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pixel_unshuffle

from torchsure.noise.sampling import sample_window
from torchsure.support.filters import box_sum, correlate
from torchsure.support.images import size_of
from torchsure.support.masks import masked_mean
from torchsure.support.precision import safe_divide, safe_sqrt
from torchsure.support.tiles import Span, Tile

_CELL = 16
_CARRIED = 0.12
"""The share of a cell's finest detail that is the pattern itself. Noise alone gives 0.03."""
_FOLLOWS_LIGHT = 0.7
"""A colour filter's pattern is in proportion to the light, and a drawn checkerboard is not."""
_TWO_VALUED = 1.35
"""Kurtosis less squared skewness is 1 for two values, 1.8 for an even spread and 3 for noise."""


def shows_mosaic(images: Tensor, valid: Tensor) -> Tensor:
    """(B,), of images (B, 1, H, W) and their `valid` pixels."""
    if min(images.shape[2:]) < 2 * _CELL + 2:
        return torch.zeros_like(valid[:, 0, 0, 0])
    blocks = sample_window(size_of(images), 4 * _CELL, 4)
    even = Tile(*(Span(0, side // 2 * 2) for side in blocks.core.size))
    images, valid = (even.of(blocks.of(x)) for x in (images.detach(), valid))
    images = images - images.mean((2, 3), True)
    images = images * safe_divide(1, images.abs().mean((2, 3), True))
    usable = avg_pool2d(box_sum((~valid).to(images), 3), _CELL) == 0
    smooth, rough = (1, 2, 1), (1, -2, 1)
    rows, columns, both, light = (
        correlate(correlate(images, down, -2), across, -1)
        for down, across in ((rough, smooth), (smooth, rough), (rough, rough), (smooth, smooth))
    )
    down, across = (1 - 2 * (torch.arange(n, device=both.device) % 2) for n in both.shape[2:])
    carriers = (rows * down[:, None], columns * across, both * down[:, None] * across)
    by_row, by_column, diagonal = (
        _mean(safe_divide(avg_pool2d(x, _CELL).square(), avg_pool2d(x.square(), _CELL)), usable)
        > _CARRIED
        for x in carriers
    )
    # Under gray light, red and blue may be alike, and only the checkerboard of greens remains.
    strength, light = avg_pool2d(carriers[2], _CELL).abs(), avg_pool2d(light, _CELL)
    greens = diagonal & (_correlation(strength, light, usable) > _FOLLOWS_LIGHT)
    return ((by_row & by_column) | greens) & ~_is_halftone(images, valid)


def _is_halftone(images: Tensor, valid: Tensor) -> Tensor:
    """Ink and paper, both of which occur in each plane. A raw flat field has a value in each."""
    centred = images - _mean(images, valid)[:, None, None, None]
    second, third, fourth = (_mean(centred**power, valid) for power in (2, 3, 4))
    two_valued = fourth * second - third.square() < _TWO_VALUED * second**3
    between = pixel_unshuffle(centred * valid, 2).mean((2, 3)).square().mean(1)
    return two_valued & (between < 0.8 * second)


def _correlation(first: Tensor, second: Tensor, usable: Tensor) -> Tensor:
    first, second = (x - _mean(x, usable)[:, None, None, None] for x in (first, second))
    spread = safe_sqrt(_mean(first.square(), usable) * _mean(second.square(), usable))
    return safe_divide(_mean(first * second, usable), spread)


def _mean(values: Tensor, counted: Tensor) -> Tensor:
    return masked_mean(values, counted, (1, 2, 3))
