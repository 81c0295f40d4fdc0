"""Photon and read noise, which the generalised Anscombe transform gives a variance near 1."""

import math

import torch
from torch import Tensor

from torchsure.noise.doubts import Doubt
from torchsure.noise.estimation.patches import MOST_PATCHES, white_levels
from torchsure.noise.steps.base import ROUGH_RIDGE, Attributes, Remainder, Step, by_channel
from torchsure.support.checks import known_all_true
from torchsure.support.precision import safe_divide, safe_sqrt, to_float64

_FEW_PHOTONS, _DARK_SHARE = 3.0, 0.15
_SPARSE_LEVEL = 0.75
"""Below about half a photon, the stabilised level is less than this, and a single photon would
stand out from it as if it were signal."""
_LOW_COUNT = 1.5
"""Below so many photons, the stabilised noise is far from Gaussian."""
_LOW_COUNT_SHARE = 1 / 3
"""The share of the noise that low counts have at about one photon a pixel. In darker images `mse`
is up to 12 dB off, since a small step says little about what a whole photon changes."""
_INVERSE_SERIES = (1 / 4, math.sqrt(1.5) / 4, -11 / 8, 5 / 8 * math.sqrt(1.5))


class Photon(Step):
    """At a true value x, the variance is gain · (x − offset) + read_noise². All are (..., C).

    In a negative, the noise falls with the value, and the gain is below 0.
    """

    gain: Tensor
    read_noise: Tensor
    offset: Tensor

    kind = "poisson-gaussian"

    def there(self, image: Tensor) -> Tensor:
        """2 (√(gain · (y − offset) + floor) − √floor) / gain, with floor = read² + 3/8 gain².

        It is written so that it stays exact as the gain goes to 0. Below the offset, the curve
        goes on as its tangent: read noise would else get a long lower tail, and leave dark dots.
        """
        gain, offset, root = self._curve(image)
        # Without any noise the result is 0, and no root of 0 spoils the gradient.
        scale, root = 2.0 * (root > 0), root.where(root > 0, 1)
        excess = image - offset
        return scale * excess / (((gain * excess).relu() + root.square()).sqrt() + root)

    def back(self, image: Tensor, removed: Tensor) -> Tensor:
        """The algebraic inverse is too dark by up to a quarter of a photon.

        The correction is the closed form of Mäkitalo and Foi, IEEE Trans. Image Processing 22(1),
        2013, which leaves less than a tenth of one.
        """
        gain, offset, root = self._curve(image)
        mean = self.there(image) - removed
        level = torch.addcmul(root, gain / 2, mean)
        # The reciprocal of the transform in photons; the series holds down to no photons at all.
        ratio = gain.abs() / 2 / level.maximum(math.sqrt(3 / 8) * gain.abs().where(gain != 0, 1))
        series = torch.zeros_like(gain)
        for coefficient in reversed(_INVERSE_SERIES):
            series = torch.addcmul(coefficient * gain, series, ratio)
        # Read noise takes a share of the values below the offset, where the line has no bias.
        read_share = safe_divide(self.read_noise.to(image)[..., None, None], root).square()
        series = series.addcmul(-read_share * series, (-1.7 * gain.sign() * mean).sigmoid())
        restored = series.addcmul(mean, root + level.maximum(root), value=1 / 2)
        return (image - offset - restored) * (root > 0)

    def draw(self, image: Tensor, noise: Tensor) -> Tensor:
        return noise * safe_sqrt(self.variance(image, image.new_ones(())).abs())

    def variance(self, image: Tensor, variance: Tensor) -> Tensor:
        """It is unbiased, and so is negative far below the offset."""
        gain, offset, _ = self._curve(image)
        return variance * (
            self.read_noise.square().to(image)[..., None, None] + gain * (image - offset)
        )

    def quantum(self, image: Tensor, quantum: Tensor | None) -> Tensor:
        """With read noise too, a step of this size is right to the second order."""
        read = self.read_noise.square().to(image)[..., None, None]
        read_share = safe_divide(read, self.variance(image, image.new_ones(()))).clamp(max=1)
        return self._curve(image)[0] * (1 + read_share)

    def remainder(self, sample: Tensor, valid: Tensor, after: Remainder) -> Remainder:
        """Below a few photons, the stabilised variance falls well short of 1."""
        dark = self.is_dark(sample, valid).any(1, True)
        level = torch.ones_like(self.gain)
        if not known_all_true(~dark):
            level = white_levels(self.there(sample), valid, MOST_PATCHES).where(dark, level)
        varying = (sample * valid).amax((2, 3)) > torch.where(valid, sample, torch.inf).amin((2, 3))
        sparse = (self.gain != 0) & varying.to(level.device) & (level < _SPARSE_LEVEL)
        variance = self.variance(sample, valid).detach().clamp(min=0)
        low = (variance < _LOW_COUNT * self._curve(sample)[0].square()) & valid
        share_of_noise = _share(variance * low, variance)
        return after._replace(
            std=torch.where(sparse, 1, level.clamp(max=1)).expand_as(after.std) * after.std,
            ridge_scale=after.ridge_scale + ROUGH_RIDGE * sparse.any(1),
            non_gaussian=_share(low, valid.expand_as(low)),
            # A dark background is sparse too, but then the bright parts hold most of the noise.
            impulsive=sparse.any(1) & (share_of_noise > 1 / 2),
            doubts=after.doubts + Doubt.FEW_PHOTONS.where(share_of_noise >= _LOW_COUNT_SHARE),
        )

    def attributes(self, after: Attributes) -> Attributes:
        return {"std": self.read_noise, "gain": self.gain, "offset": self.offset}

    def words(self, after: list[str]) -> list[str]:
        read = (
            f"sigma {by_channel(self.read_noise)} at" if self.read_noise.any() else "counted from"
        )
        return [f"gain {by_channel(self.gain)}", f"{read} the value {by_channel(self.offset)}"]

    def is_dark(self, image: Tensor, valid: Tensor) -> Tensor:
        """(B, C): whether so many pixels have few photons that the curve leaves a level below 1."""
        few = (self.variance(image, valid) < _FEW_PHOTONS * self._curve(image)[0].square()) & valid
        return to_float64(few.sum((2, 3))) > _DARK_SHARE * to_float64(valid.sum((2, 3)))

    def negated(self) -> "Photon":
        """For the negative of the image."""
        return Photon(-self.gain, self.read_noise, -self.offset)

    def scaled(self, factor: Tensor) -> "Photon":
        """With `factor` times the standard deviation at every value."""
        return Photon(self.gain * factor.square(), self.read_noise * factor, self.offset)

    def _curve(self, like: Tensor) -> list[Tensor]:
        """The gain, the offset and √floor, each (B, C, 1, 1)."""
        root = safe_sqrt(self.read_noise.square() + 3 / 8 * self.gain.square())
        return [each.to(like)[..., None, None] for each in (self.gain, self.offset, root)]


def _share(part: Tensor, whole: Tensor) -> Tensor:
    """(B,), of their sums over each image."""
    return safe_divide(to_float64(part.sum((1, 2, 3))), to_float64(whole.sum((1, 2, 3))))
