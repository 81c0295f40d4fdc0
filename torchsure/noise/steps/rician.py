"""The magnitude of a complex image, which noise raises to a floor where there is no signal."""

import math

from torch import Tensor

from torchsure.noise.steps.base import Remainder, Step, by_channel
from torchsure.support.precision import safe_divide, safe_sqrt

_FLOOR_EXCESS = math.pi / 2 - 1
_FADING = (1 - math.pi / 4) / _FLOOR_EXCESS
_ROUNDS = 4


class Rician(Step):
    """A method finds the mean of the magnitude, and the way back finds the signal that has it."""

    sigma: Tensor  # (..., C): of the noise in the real and in the imaginary part

    kind = "rician"
    has_sure = False

    def back(self, image: Tensor, removed: Tensor) -> Tensor:
        """In units of σ, a signal x has a mean m with m² ≈ x² + 1 + excess · exp(−fading · x²).

        That has the true value and slope at 0, and the true limit; m is within 0.4% between them.
        """
        variance = self.sigma.square().to(image)[..., None, None]
        mean = image - removed
        power = mean.clamp(min=0).square() - variance
        signal = power
        for _ in range(_ROUNDS):
            excess = (-_FADING * safe_divide(signal.clamp(min=0), variance)).exp()
            signal = power - _FLOOR_EXCESS * variance * excess
        return (image - safe_sqrt(signal)).where(variance > 0, removed)

    def draw(self, image: Tensor, noise: Tensor) -> Tensor:
        return noise

    def remainder(self, sample: Tensor, valid: Tensor, after: Remainder) -> Remainder:
        """In the air, the noise has less than half of its variance."""
        return after.rough()

    def words(self, after: list[str]) -> list[str]:
        return [f"sigma {by_channel(self.sigma)} before the magnitude was taken"]
