"""Radar speckle, which multiplies the power, and so adds to its logarithm."""

import math
from typing import Literal

import torch
from torch import Tensor

from torchsure.noise.steps.base import Attributes, Remainder, Step, by_channel
from torchsure.support.checks import count_true
from torchsure.support.filters import local_mean, pad
from torchsure.support.precision import safe_divide

Scale = Literal["power", "amplitude", "db"]
FEWEST_LOOKS = 0.5

_PILOT_WINDOW, _MEAN_WINDOW = 5, 25
_TARGET_RADIUS = 3
_TARGET_SCORE = 4.5
"""Speckle exceeds so many standard deviations in 3 pixels of a million."""
_ROUGH_GROUND = 1.5
"""So much higher must a target stand above the ground, which has a texture of its own."""
_NEPERS_PER_DB = math.log(10) / 10


class Speckle(Step):
    """Takes the logarithm of the power. Values of 0 are no data, and stay. All are (..., C)."""

    looks: Tensor
    exponent: Tensor  # that makes a power of the image: 1, or 2 for an amplitude
    kept_exponent: Tensor  # the result keeps the local mean of the image to this power
    decibels: bool = False

    kind = "speckle"
    reach = _MEAN_WINDOW + _PILOT_WINDOW + _TARGET_RADIUS
    has_sure = False
    resembles_artefacts = True

    def there(self, image: Tensor) -> Tensor:
        """At few looks, a method would keep the logarithm's long lower tail as dark dots.

        So below the local level, it bends to the cube root, under which a gamma variable is nearly
        Gaussian (Wilson and Hilferty, 1931). That gains 1.7 dB at one look.
        """
        logs, known = self._logs(image), self._known(image)
        top = torch.where(known, logs, -torch.inf).amax((2, 3), True).nan_to_num(0, 0, 0).detach()
        roots = _mean_of(((logs - top) / 3).exp(), known, _PILOT_WINDOW)
        dip = (logs - top - 3 * roots.clamp(min=1e-12).log()).clamp(max=0)
        bend = 1 / (3 * _planes(self.looks, image).clamp(min=1))
        return (logs - dip + (bend * dip).expm1() / bend) * known

    def back(self, image: Tensor, removed: Tensor) -> Tensor:
        """Point targets stay, and the local mean of the image over the result is put back to 1."""
        logs, known = self._logs(image), self._known(image)
        speckle = (logs - self.there(image) + removed) * known
        looks = _planes(self.looks, image)
        highest = 3 * (1 - 1 / (9 * looks) + _TARGET_SCORE / (3 * looks.sqrt())).log()
        # A method keeps a part of a target, so it is also sought above the ground around it.
        above_ground = (logs - _brightest_around(logs - speckle, known)) / _ROUGH_GROUND
        target = (4 * (torch.maximum(speckle, above_ground) / highest - 1)).clamp(0, 1)
        speckle = speckle * (1 - target)
        kept = _planes(self.kept_exponent / self.exponent, image)
        bias = _mean_of((kept * speckle).exp(), known, _MEAN_WINDOW).clamp(min=1e-12).log() / kept
        speckle = (speckle - bias * (1 - target)) * known
        if self.decibels:
            return speckle / _NEPERS_PER_DB
        return -image * (-speckle / _planes(self.exponent, image)).expm1()

    def draw(self, image: Tensor, noise: Tensor) -> Tensor:
        if self.decibels:
            return noise / _NEPERS_PER_DB
        return image * noise / _planes(self.exponent, image)

    def mask_there(self, image: Tensor, mask: Tensor | None) -> Tensor:
        return self._known(image) if mask is None else mask & self._known(image)

    def remainder(self, sample: Tensor, valid: Tensor, after: Remainder) -> Remainder:
        if not self.decibels:
            require_power(sample)
        return after.rough()

    def attributes(self, after: Attributes) -> Attributes:
        return after | {"looks": self.looks}

    def words(self, after: list[str]) -> list[str]:
        scale = "decibels" if self.decibels else "amplitude" if self.exponent.max() > 1 else "power"
        return [f"{by_channel(self.looks)} looks, in {scale}"]

    def _known(self, image: Tensor) -> Tensor:
        return image != 0 if self.decibels else image > 0

    def _logs(self, image: Tensor) -> Tensor:
        if self.decibels:
            return _NEPERS_PER_DB * image
        return _planes(self.exponent, image) * torch.where(image > 0, image, 1).log()


def require_power(images: Tensor) -> None:
    """Raise if any value is negative."""
    if count := count_true(images < 0):
        raise ValueError(
            f"speckle needs a power or an amplitude, but {count} or more values are negative; mask "
            'them, or for decibels give Noise.speckle(looks, scale="db") or no sigma'
        )


def _brightest_around(logs: Tensor, known: Tensor) -> Tensor:
    """On a square ring around each pixel, which an edge or a line crosses, and a point does not."""
    extended = pad(torch.where(known, logs, -1e3), _TARGET_RADIUS, "symmetric")
    side, (height, width) = 2 * _TARGET_RADIUS + 1, logs.shape[2:]
    rows, columns = (extended.unfold(axis, side, 1).amax(-1) for axis in (3, 2))
    sides = rows[:, :, :height], rows[:, :, -height:], columns[..., :width], columns[..., -width:]
    return torch.stack(sides).amax(0)


def _mean_of(values: Tensor, known: Tensor, window: int) -> Tensor:
    """Of the `known` values, under a tent."""
    sums = torch.stack([values * known, known.to(values)])
    for _ in range(2):
        sums = local_mean(sums, window, "symmetric")
    return safe_divide(sums[0], sums[1])


def _planes(numbers: Tensor, like: Tensor) -> Tensor:
    return numbers.to(like)[..., None, None]
