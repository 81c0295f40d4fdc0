"""What the other bands of an image cannot predict of each band: its noise, and little else.

The ground's texture repeats from band to band, and so drops out (Roger and Arnold, 1996).
"""

import torch
from torch import Tensor

from torchsure.noise.steps.channels import mix
from torchsure.noise.survey import Survey
from torchsure.support.filters import local_mean
from torchsure.support.precision import safe_divide, safe_sqrt

FEWEST_BANDS = 4
"""Three channels may be a camera's colours, which share their noise."""
_WINDOW = 17
_FEWEST_DEGREES = 100


def unpredicted(images: Tensor, valid: Tensor, bands: slice) -> Tensor:
    """Those `bands` of (B, C, H, W), at their own brightness and with noise of their own level."""
    brightness = local_mean(images, _WINDOW, "symmetric")
    weights, energy = _regression(Survey.of(images, valid))
    # The weights bring in the noise of the other bands too.
    own_share = safe_divide(energy, (weights.square() @ energy[..., None])[..., 0])
    weights = weights * safe_sqrt(own_share)[..., None]
    return brightness[:, bands] + mix(weights[:, bands], images - brightness)


def highest_levels(survey: Survey) -> Tensor:
    """(B, C): a bound on the white noise of each band; infinite where there is none."""
    energy, bands = _regression(survey)[1], survey.mean.shape[-1]
    # A cell of 2×2 pixels has three degrees of freedom, and its differences 8 times the variance.
    degrees_of_freedom = (0.75 * survey.count - bands)[:, None]
    level = safe_sqrt(safe_divide(3 / 8 * energy, degrees_of_freedom))
    copied = survey.copies().sum(-1) > 1
    known = (degrees_of_freedom > _FEWEST_DEGREES) & ~copied & (bands >= FEWEST_BANDS)
    return torch.where(known, level, torch.inf)


def _regression(survey: Survey) -> tuple[Tensor, Tensor]:
    """The weights (B, C, C) that give each band's residual, and the energy (B, C) of that.

    They suit the finest detail, which has the most noise.
    """
    size = safe_sqrt(survey.roughness.diagonal(0, 1, 2))
    scale = safe_divide(1, size)
    correlation = survey.roughness * scale[:, :, None] * scale[:, None]
    precision = torch.linalg.inv_ex(correlation + torch.diag_embed(1e-9 + (size == 0))).inverse
    shares = 1 / precision.diagonal(0, 1, 2)
    return precision * (shares * size)[..., None] * scale[:, None], shares * size.square()
