"""Poisson-Gaussian noise, from a line through the local variances against the local means."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsure.noise.estimation.patches import white_levels
from torchsure.noise.steps.photon import Photon
from torchsure.support.filters import box_sum, finest_detail, trim
from torchsure.support.masks import in_any_channel
from torchsure.support.precision import safe_divide, safe_sqrt, to_float64
from torchsure.support.statistics import nan_median, nan_quantile

_CELL = 8
MIN_SIDE = 4 * _CELL + 2
_ROUNDS = 8
_TEXTURED = 2.1
"""A cell whose variance exceeds the line by this factor holds texture."""
_LOWEST_LEVEL = 0.25
"""Texture seldom makes the line too high by more, but sparse counts can show no level at all."""
_STRAY_SHARE = 0.001
_DOUBTFUL_WEIGHT = 0.01
"""Clipped or textured cells still decide where there are no others, as in very dark images."""


def photon_noise(image: Tensor, valid: Tensor, *, may_be_dark: bool = True) -> Photon:
    """From images (B, C, H, W) of at least `MIN_SIDE`, and their `valid` pixels, (B, 1, H, W).

    A camera's read noise keeps its darkest areas Gaussian, so it is never `Photon.is_dark`.
    """
    line = _fit_line(image, valid)
    # Clipping leaves the line too low, and texture too high. In dark images it only seems too high,
    # since the curve falls short there: whoever stabilises the image measures that again.
    brightest = image.amax((2, 3), True)
    clipped = in_any_channel((image == brightest) & (brightest > image.amin((2, 3), True)))
    level = white_levels(line.there(image), valid & ~clipped)
    dark = line.scaled(level.clamp(_LOWEST_LEVEL, 1)).is_dark(image, valid) & may_be_dark
    return line.scaled(torch.where(dark, level.clamp(min=1), level))


def _fit_line(image: Tensor, valid: Tensor) -> Photon:
    means, variances, trust = _cells(image, valid)
    known = torch.where(trust > 0, means, torch.nan)
    darkest = nan_quantile(known, 0.005)
    typical = nan_median(torch.where(trust > 0, variances, torch.nan))[..., None].nan_to_num()
    line = typical.expand_as(means)
    gain = floor = typical
    for step in range(_ROUNDS):
        ratio = safe_divide(variances, line)
        # The spread of a variance is in proportion to it; outliers go once the line has settled.
        weight = (
            trust * safe_divide(typical, line).square() * (ratio < _TEXTURED * max(1, 4 - step))
        )
        gain, floor = _weighted_line(means - darkest, variances, weight)
        line = (gain * (means - darkest) + floor).clamp(min=0.1 * typical)
    # Take the offset where the variance reaches 0, or at 0 if it is still positive there.
    offset = safe_divide(gain * darkest - floor, gain).clamp(min=0)
    offset = torch.where(darkest < 0, darkest - safe_divide(floor.clamp(max=0), gain), offset)
    # Photons cannot fall below their offset. Where values do, the darkest areas have read noise.
    below = ((image < (offset - gain / 2).to(image)[..., None]) & valid).sum((2, 3))
    has_read_noise = to_float64(below - _STRAY_SHARE * valid.sum((2, 3)))[..., None] > 0
    offset = torch.where(has_read_noise, darkest.maximum(offset), offset)
    std = safe_sqrt(floor + gain * (offset - darkest))
    return Photon(gain[..., 0], std[..., 0], offset[..., 0])


def _cells(image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(B, C, cells): the mean, the variance of the finest detail, and how far to trust them."""

    def by_cell(planes: Tensor) -> Tensor:
        return to_float64(avg_pool2d(planes.to(image.dtype), _CELL).flatten(2))

    detail, missing = finest_detail(image), box_sum((~valid).to(image.dtype), 3)
    inner = trim(image, 1)
    brightest = torch.where(valid, image, -torch.inf).amax((-2, -1), keepdim=True)
    darkest = torch.where(valid, image, torch.inf).amin((-2, -1), keepdim=True)
    variances = by_cell(detail.square())
    usable = (by_cell(missing) == 0) & (variances > 0) & (by_cell(inner == brightest) < 0.03)
    trust = usable * torch.where(by_cell(inner == darkest) < 0.06, 1, _DOUBTFUL_WEIGHT)
    means = by_cell(inner)
    # In noise alone, a cell varies as much as its finest detail does.
    smooth = (
        by_cell((inner - image.mean((2, 3), True)).square())
        - (means - to_float64(image.mean((2, 3)))[..., None]).square()
        < _TEXTURED * variances
    )
    return means, variances, trust * torch.where(smooth, 1, _DOUBTFUL_WEIGHT)


def _weighted_line(x: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The slope, which is not negative, and the intercept of least weighted squares."""
    weight = safe_divide(weight, weight.sum(-1, keepdim=True))
    x_mean, y_mean = ((weight * z).sum(-1, keepdim=True) for z in (x, y))
    spread, joint = ((weight * (x - x_mean) * z).sum(-1, keepdim=True) for z in (x - x_mean, y))
    slope = safe_divide(joint, spread).clamp(min=0)
    return slope, y_mean - slope * x_mean
