"""The air around the body in an MRI's magnitude, which holds only Rayleigh noise."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsure.support.masks import masked_mean
from torchsure.support.precision import safe_divide, safe_sqrt, to_float64
from torchsure.support.statistics import nan_quantile

_CELL = 8
_RAYLEIGH_SHARE = math.pi / 4
"""The squared mean over the mean square. It is higher wherever there is signal."""
_TOLERANCE = 0.025
_ALIKE = 1.8
"""The mean squares of two cells of air differ by less than this factor."""
_SMALLEST_SHARE = 0.03


def air_level(images: Tensor, valid: Tensor) -> Tensor:
    """(B, C): the σ of the darkest cells of (B, C, H, W), or 0 if they are no Rayleigh noise."""
    side = min(_CELL, *images.shape[2:])
    complete, means, squares = (
        to_float64(avg_pool2d(x.to(images), side).flatten(2))
        for x in (valid, images, images.square())
    )
    usable = (complete == 1) & (squares > 0)
    darkest = nan_quantile(torch.where(usable, squares, torch.nan), _SMALLEST_SHARE)
    air = usable & (squares < _ALIKE * darkest.detach())
    mean, square = (masked_mean(x, air, -1) for x in (means, squares))
    rayleigh = (safe_divide(mean.square(), square) - _RAYLEIGH_SHARE).abs() < _TOLERANCE
    positive = (images >= 0).all((2, 3)).to(rayleigh.device)
    return safe_sqrt(square / 2) * (rayleigh & positive)
