"""The looks of speckle, and whether the image is a power or an amplitude."""

import torch
from torch import Tensor

from torchsure.noise.estimation.proposal import centred, propose_by_channel
from torchsure.noise.steps.speckle import FEWEST_LOOKS, Speckle
from torchsure.noise.steps.spectrum import pixel_variance
from torchsure.support.filters import local_mean
from torchsure.support.precision import safe_divide, to_float64
from torchsure.support.statistics import nan_median

_SKEW_OF_ONE_LOOK = 0.28
"""How far the median of the logarithm is above the middle of its 5% and 95% quantiles, in halves
of their distance. It falls with the root of the looks."""
_MOST_LOOKS = 1e4


def speckle_step(images: Tensor, valid: Tensor) -> Speckle:
    """Of images (B, C, H, W) that are positive where they are `valid`, (B, 1, H, W).

    The logarithm's variance gives the looks for either scale, and its skew tells which it is.
    """
    logs = centred(torch.where(valid, images, 1).log(), valid)
    variance = pixel_variance(propose_by_channel(logs, valid).bands)
    as_power, as_amplitude = _looks(variance), _looks(4 * variance)
    detail = _flat_detail(logs.detach(), valid)
    ranks = detail.new_tensor([0.05, 0.5, 0.95])
    low, middle, high = to_float64(detail.nanquantile(ranks, -1).nan_to_num())
    skew = safe_divide(2 * middle - low - high, high - low)
    between = _SKEW_OF_ONE_LOOK * (as_power * as_amplitude) ** -0.25
    amplitude = ((skew - between).mean(1, True) > 0) & (as_amplitude > 0.8).all(1, True)
    ones = torch.ones_like(variance)
    return Speckle(torch.where(amplitude, as_amplitude, as_power), ones + amplitude, ones)


def _flat_detail(logs: Tensor, valid: Tensor) -> Tensor:
    """(B, C, pixels): the speckle in the flatter half, and NaN elsewhere. Edges have any skew."""
    level = local_mean(logs, 7, "symmetric")
    relief = local_mean((level - local_mean(level, 7, "symmetric")).square(), 9, "symmetric")
    relief = relief.where(valid, torch.nan).flatten(2)
    return (logs - level).flatten(2).where(relief <= nan_median(relief)[..., None], torch.nan)


def _looks(variance: Tensor) -> Tensor:
    """The inverse of the trigamma function, within 3% from one look on."""
    rough = 0.5 + 1 / variance.clamp(min=1 / _MOST_LOOKS)
    return (rough - 0.11 / rough).clamp(min=FEWEST_LOOKS)
