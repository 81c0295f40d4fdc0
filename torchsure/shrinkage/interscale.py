"""The interscale-interchannel thresholding function of Luisier and Blu (2008)."""

import math

import torch
from torch import Tensor

from torchsure.shrinkage.subbands import Subbands
from torchsure.support.filters import correlate, cut, pad
from torchsure.transforms import DWT

_BELL = [math.exp(-(offset**2) / 2) for offset in range(-3, 4)]
_SMOOTHING = [tap / sum(_BELL) for tap in _BELL]
PREDICTOR_RADIUS = 4
ZONES = 4


def predictor(bands: Subbands) -> Tensor:
    """The parents' magnitudes, smoothed by a Gaussian (section III-A)."""
    transform = bands.transform
    if isinstance(transform, DWT) and transform.orthonormal and transform.dilation == 2:
        parents = _group_delay_parents(transform.lowpass_of(bands.source.coefficients, bands.level))
    else:
        parents = bands.parent()
    magnitude = pad(parents.abs(), len(_SMOOTHING) // 2, transform.border)
    return correlate(correlate(magnitude, _SMOOTHING, -2), _SMOOTHING, -1)


def _group_delay_parents(lowpass: Tensor) -> Tensor:
    """(B, 3, C, h, w): a lowpass band's gradients (11), which line up with its sibling bands."""

    def gradient(band: Tensor, axis: int) -> Tensor:
        extended = cut(band, -1, band.shape[axis], axis, "periodic")
        return correlate(extended, (-(0.5**0.5), 0.5**0.5), axis)

    horizontal = gradient(lowpass, -2)
    return torch.stack([horizontal, gradient(lowpass, -1), gradient(horizontal, -1)], 1)


class Zones:
    """The four terms of (13): small or large coefficients, under small or large parents."""

    def __init__(self, bands: Subbands) -> None:
        self.values = bands.values.flatten(-2)
        # The paper prints 12 C in (12); its tables were made with 12 √C.
        self._width = 12 * bands.active.sum(-1).clamp(min=1).sqrt()[..., None, None]
        self._small, quiet = (
            (x.square().sum(-2, keepdim=True) / -self._width).clamp(min=-40).exp()
            for x in (self.values, predictor(bands).flatten(-2))
        )
        self._parents = torch.cat([quiet, 1 - quiet], -2)
        self._shares = torch.cat(
            [self._parents * self._small, self._parents * (1 - self._small)], -2
        )

    def terms(self) -> Tensor:
        """Θ of (7): (B, bands, 4 C, positions)."""
        return (self._shares[..., None, :] * self.values[:, :, None]).flatten(2, 3)

    def divergences(self, weight: Tensor | float) -> Tensor:
        """(B, bands, 4 C, C): ∂Θ/∂values, summed over the positions with a `weight`."""
        values, channels = self.values, self.values.shape[2]
        slopes = self._parents * (self._small * (-2 * weight / self._width))
        bends = (slopes[..., None, :] * values[:, :, None]).flatten(2, 3) @ values.mT
        identity = torch.eye(channels, dtype=values.dtype, device=values.device)
        levels = (self._shares * weight).sum(-1)[..., None, None] * identity
        return levels.flatten(2, 3) + torch.cat([bends, -bends], -2)


def zone_prior(channels: Tensor) -> Tensor:
    """(4 C, C), like `channels`, (C,): takes small coefficients under small parents for noise."""
    return torch.eye(
        ZONES * len(channels), len(channels), dtype=channels.dtype, device=channels.device
    )
