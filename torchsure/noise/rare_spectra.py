"""Pixels whose spectrum is their own, and lies outside the principal components of the image."""

from torch import Tensor

from torchsure.noise.steps.channels import mix
from torchsure.noise.whitening import MinorComponents
from torchsure.support.filters import local_mean

_WINDOW = 3
_LONG_TAIL = 16.0
_THRESHOLD, _SOFTNESS = 7.5, 0.6
"""In standard deviations. Sparing a pixel keeps its noise too, so noise must hardly ever pass."""


def minor_noise(minor: MinorComponents, centred: Tensor) -> tuple[Tensor, Tensor]:
    """The noise in the `minor` components of (B, C, H, W), and how rare each pixel is, 0 to 1.

    A pixel is rare, and is left alone, if it and its neighbours have far more energy in those
    components than χ² allows.
    """
    energy = mix(minor.standardise, centred).square().sum(1, True)
    mean = minor.mean.to(energy)[:, None, None, None]
    # Few degrees of freedom have a long tail, for which the constant allows.
    excess = (energy - mean) * (2 * mean + _LONG_TAIL).rsqrt()
    evidence = excess + _WINDOW * local_mean(excess, _WINDOW, "symmetric")
    rare = ((evidence - _THRESHOLD) / _SOFTNESS).sigmoid()
    return mix(minor.matrix, centred) * (1 - rare), rare
