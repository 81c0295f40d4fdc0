"""Stars and single molecules hold much of an image's noise, in too few cells to measure it."""

import math

import torch
from torch import Tensor

from torchsure.artefacts.neighbours import dilated
from torchsure.noise.model import Noise
from torchsure.support.checks import known_all_true
from torchsure.support.filters import correlate, pad
from torchsure.support.precision import safe_divide
from torchsure.support.statistics import nan_median

_SIXTH_DIFFERENCE = [tap / 924**0.5 for tap in (1, -6, 15, -20, 15, -6, 1)]
_FAINTEST, _BRIGHTEST = 5.0, 50.0
"""In σ of the sky. The profile of a brighter star would leak into its finest detail."""
_FEWEST_PIXELS = 100
_STARRY = 1.5
"""Stars make the mean height over the median at least so many times the mean depth below it."""
_LARGEST_COVER = 0.2
_TOLERANCE = 1.6


def contradicted_by_stars(noise: Noise, images: Tensor, valid: Tensor) -> Tensor:
    """(B,): whether a field of stars, (B, C, H, W), has other noise in them than `noise` says."""
    images = images.detach()
    sky = nan_median(images.where(valid, torch.nan)[..., ::3, ::3].flatten(2)).nan_to_num()
    height = (images - sky[..., None, None]) * valid
    above, below = height.clamp(min=0), (-height).clamp(min=0).sum((2, 3), True)
    spread = math.sqrt(2 * math.pi) * safe_divide(below, valid.sum((2, 3), True))
    # A sky is flat, so its spread is its noise.
    flat = spread.square() < _TOLERANCE * noise.variance(sky[..., None, None])
    starry = flat.all((1, 2, 3)) & (above.sum((1, 2, 3)) > _STARRY * below.sum((1, 2, 3)))
    if known_all_true(~starry):
        return starry
    score = safe_divide(height, spread)
    bright = score > _FAINTEST
    starry = starry & (
        bright.sum((1, 2, 3)) < _LARGEST_COVER * valid.expand_as(images).sum((1, 2, 3))
    )
    bright = bright & (dilated(score, 7) < _BRIGHTEST) & ~dilated(~valid, 7)
    detail, expected = pad(height, 3, "symmetric"), noise.variance(images).expand_as(images)
    for axis in (-2, -1):
        detail = correlate(detail, _SIXTH_DIFFERENCE, axis)
    ratio = safe_divide(*((x * bright).sum((1, 2, 3)) for x in (detail.square(), expected)))
    enough = bright.sum((1, 2, 3)) > _FEWEST_PIXELS
    return starry & enough & ((ratio > _TOLERANCE) | (ratio < 1 / _TOLERANCE))
