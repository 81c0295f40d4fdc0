"""Noise of a given model, made from independent values of variance 1."""

from torch import Tensor

from torchsure.noise.model import Noise
from torchsure.noise.spectrum import apply_filter, design_filter, opponent_axes
from torchsure.noise.whitening import factorise, mix
from torchsure.support.precision import safe_divide, safe_sqrt


def variance_at(noise: Noise, image: Tensor) -> Tensor:
    """An unbiased estimate of each value's variance, which broadcasts to `image`, (B, C, H, W)."""
    variance = noise.std.square().to(image)[..., None, None]
    if noise.gain is None or noise.offset is None:
        return variance
    gain, offset = (x.to(image)[..., None, None] for x in (noise.gain, noise.offset))
    return variance + gain * (image - offset)


def probe_pair(noise: Noise, image: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """Two images u and v of the noise's size with E[u vᵀ] = its covariance.

    They differ only for Poisson-Gaussian noise, whose estimated variance can be negative.
    """
    if noise.bands is not None:
        coloured = apply_filter(unit, design_filter(noise.bands)) * (noise.bands > 0).any(
            (-2, -1), True
        )
        direction = mix(opponent_axes(image.shape[1], image).mT, coloured)
    elif noise.correlation is not None:
        direction = mix(factorise(noise.covariance)[1], unit)
    elif noise.gain is None:
        direction = noise.std.to(image)[..., None, None] * unit
    else:
        variance = variance_at(noise, image)
        scale = safe_sqrt(variance.detach().abs())
        return scale * unit, safe_divide(variance, scale) * unit
    return direction, direction
