"""Pixels whose spectrum is their own, and lies outside the principal components of the image."""

from torch import Tensor

from torchsure.noise.whitening import Surplus, mix
from torchsure.support.filters import local_mean

_WINDOW = 3
_LONG_TAIL = 16.0
_THRESHOLD, _SOFTNESS = 7.5, 0.6
"""In standard deviations. Sparing a pixel keeps its noise too, so noise must hardly ever pass."""


def surplus_noise(surplus: Surplus, centred: Tensor) -> tuple[Tensor, Tensor]:
    """What `surplus` takes from (B, C, H, W), and the share (B, 1, H, W) that a pixel is spared.

    A pixel is spared if it and its neighbours have far more energy there than χ² allows.
    """
    energy = mix(surplus.standardise, centred).square().sum(1, True)
    mean = surplus.mean.to(energy)[:, None, None, None]
    # Few degrees of freedom have a long tail, for which the constant allows.
    excess = (energy - mean) * (2 * mean + _LONG_TAIL).rsqrt()
    evidence = excess + _WINDOW * local_mean(excess, _WINDOW, "symmetric")
    spared = ((evidence - _THRESHOLD) / _SOFTNESS).sigmoid()
    return mix(surplus.matrix, centred) * (1 - spared), spared
