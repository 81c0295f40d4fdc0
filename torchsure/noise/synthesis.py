"""Noise of a given model, made from independent values of variance 1.

A map must be at the images' resolution, as `Noise.within` gives it.
"""

import torch
from torch import Tensor

from torchsure.noise.model import Noise
from torchsure.noise.spectrum import apply_filter, design_filter, opponent_axes
from torchsure.noise.whitening import factorise, mix
from torchsure.support.precision import safe_divide, safe_sqrt


def variance_at(noise: Noise, image: Tensor) -> Tensor:
    """An unbiased estimate of each value's variance, which broadcasts to `image`, (B, C, H, W)."""
    variance = noise.std.square().to(image)[..., None, None]
    if noise.gain is not None and noise.offset is not None:
        gain, offset = (x.to(image)[..., None, None] for x in (noise.gain, noise.offset))
        variance = variance + gain * (image - offset)
    return variance if noise.relative is None else variance * noise.relative.to(image).square()


def probe_pair(noise: Noise, image: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """Two images u and v of the noise's size with E[u vᵀ] = its covariance.

    They differ only for Poisson-Gaussian noise, whose estimated variance can be negative.
    """
    if noise.correlation is not None:
        direction = mix(factorise(noise.covariance)[1], unit)
    else:
        direction = noise.std.to(image)[..., None, None] * unit
    if noise.bands is not None:
        coloured = apply_filter(unit, design_filter(noise.bands))
        coloured = coloured * (noise.bands > 0).any((-2, -1), True).to(image)
        coloured = mix(opponent_axes(image.shape[1], image).mT, coloured)
        direction = where_present(noise.bands, coloured, direction)
    if noise.relative is not None:
        direction = direction * noise.relative.to(image)
    if noise.gain is None:
        return direction, direction
    variance = variance_at(noise, image)
    scale = safe_sqrt(variance.detach().abs())
    return (
        where_present(noise.gain, scale * unit, direction),
        where_present(noise.gain, safe_divide(variance, scale) * unit, direction),
    )


def where_present(part: Tensor, images: Tensor, others: Tensor) -> Tensor:
    """`images` where that `part` of a batch's noise, (B, ...), is not 0; else `others`."""
    present = (part > 0).flatten(1).any(1).to(images.device)
    return torch.where(present[:, None, None, None], images, others)
