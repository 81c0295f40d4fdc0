"""The random directions along which a divergence is measured."""

import torch
from torch import Tensor

from torchsure.noise.mixed import draw_of, variance_of
from torchsure.noise.model import Noise

PROBE_STEP = 0.05
"""The step of a finite difference along a fixed probe, in units of the noise."""

_MIXING_FACTORS = (0x2C1B3C6D, 0x297A2D39, 0x7FEB352D)  # odd, and below 2³¹, so nothing overflows


def probe_pair(noise: Noise, image: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """Two images u and v with E[u vᵀ] = the noise's covariance, from `unit` of variance 1.

    They differ only where an unbiased estimate of the variance is negative.
    """
    direction = draw_of(noise, image, unit)
    if noise.is_white:
        return direction, direction
    return direction, direction * variance_of(noise, image).sign()


def random_uniform(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Values in [0, 1), from a generator on any device."""
    device = like.device if generator is None else generator.device
    return torch.rand(like.shape, generator=generator, device=device, dtype=torch.float32).to(
        like.device
    )


def random_normal(like: Tensor, generator: torch.Generator) -> Tensor:
    """Gaussian values of variance 1, from a generator on any device."""
    return torch.randn(like.shape, generator=generator, device=generator.device).to(like)


def random_signs(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Independent ±1, which of all probes of variance 1 give a trace with the least spread."""
    return 2 * (random_uniform(like, generator) < 0.5).to(like.dtype) - 1


def fixed_signs(images: Tensor) -> Tensor:
    """The same signs for every image of a batch, at every call and on every device.

    They are a hash of each value's place: `vmap`, `compile` and `export` refuse a generator.
    """
    words = torch.arange(1, images.shape[1:].numel() + 1, device=images.device)
    for factor in _MIXING_FACTORS:
        words = words * factor & 0xFFFFFFFF
        words = words ^ words >> 15
    signs = 1 - 2 * (words >> 16 & 1).to(images.dtype)
    return signs.view(images.shape[1:]).expand_as(images)
