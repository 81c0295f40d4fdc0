"""The generalised shrinkage (17) of Chaux et al. (2008), of which most classic rules are cases."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torchsure.shrinkage.neighbourhood import Neighbourhood, Reference, require_supplied
from torchsure.shrinkage.rule import Parameters, Rule
from torchsure.shrinkage.subbands import Subbands
from torchsure.support.checks import require_choice
from torchsure.transforms import Transform

ThresholdRule = Literal["soft", "hard", "garrote"]
_EXPONENTS = {"soft": 1.0, "garrote": 2.0, "hard": math.inf}

_SMALLEST_ENERGY = 1e-6


def exponent_of(rule: ThresholdRule) -> float:
    """The exponent of `Gain` that gives a classic rule."""
    require_choice("rule", rule, tuple(_EXPONENTS))
    return _EXPONENTS[rule]


def norm_of(energy: Tensor) -> Tensor:
    """The square root, kept from 0 so that its powers and their gradients are finite."""
    return energy.clamp(min=_SMALLEST_ENERGY).sqrt()


class Gain:
    """η = (1 − (threshold / norm)^exponent)₊; the paper's λ is threshold^exponent, and β exponent.

    A `softness` rounds the kink over that many σ. At a kink the divergence jumps with the
    threshold, and its gradient misses the jumps: training needs the rounding.
    """

    def __init__(
        self, norm: Tensor, threshold: Tensor, exponent: Tensor | float, softness: float = 0.0
    ) -> None:
        self._norm = norm
        self._threshold = threshold
        self._exponent = exponent
        self._softness = softness
        if isinstance(exponent, float) and math.isinf(exponent):
            self.value = (norm > threshold).to(norm.dtype)
            return
        if softness:
            self._larger = threshold + torch.nn.functional.softplus(norm - threshold, 1 / softness)
        else:
            self._larger = torch.maximum(norm, threshold)
        self.value = 1 - (threshold / self._larger) ** exponent

    def slope(self) -> Tensor:
        """∂η/∂w divided by w, for a coefficient w under the norm."""
        excess = self._norm - self._threshold
        passing = torch.sigmoid(excess / self._softness) if self._softness else excess > 0
        return self._exponent * (1 - self.value) * passing / (self._larger * self._norm)


class GeneralRule(Rule):
    """The coefficient times η of its neighbourhood's norm.

    Args:
        neighbourhood: what the norm is taken over.
        exponent: 1 is soft, 2 garrote, infinity hard; a parameter of that name overrides it.
        choose: gives the threshold, which broadcasts to (B, bands, C).
        softness: see `Gain`.
    """

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        exponent: float,
        choose: Callable[[Reference, float], Tensor],
        softness: float = 0.0,
    ) -> None:
        self.neighbourhood = neighbourhood
        self.exponent = exponent
        self.choose = choose
        self.softness = softness
        self.radius = neighbourhood.window // 2
        self.continuous = math.isfinite(exponent)

    def check(self, transform: Transform) -> None:
        require_supplied(self.neighbourhood, transform)

    def fit(self, bands: Subbands) -> Parameters:
        threshold = self.choose(Reference(self.neighbourhood, bands), self.exponent)
        return {"threshold": threshold.expand(bands.values.shape[:3])}

    def shrink(self, bands: Subbands, parameters: Parameters) -> Tensor:
        reference = Reference(self.neighbourhood, bands)
        return self.gain(reference, parameters).value * self.linear_part(reference, parameters)

    def divergence(self, bands: Subbands, parameters: Parameters) -> Tensor | None:
        reference = Reference(self.neighbourhood, bands)
        gain = self.gain(reference, parameters)
        level = bands.total(gain.value)[..., None] * self.linear_divergence(reference, parameters)
        bent, coupled = gain.slope() * self.linear_part(reference, parameters), reference.coupled()
        if self.neighbourhood.channels:
            return level + bands.inner(bent, coupled)
        return level + torch.diag_embed(bands.total(bent * coupled))

    def gain(self, reference: Reference, parameters: Parameters) -> Gain:
        """η at every position."""
        exponent = (
            parameters["exponent"][..., None, None] if "exponent" in parameters else self.exponent
        )
        threshold = parameters["threshold"][..., None, None]
        return Gain(norm_of(reference.energy()), threshold, exponent, self.softness)

    def linear_part(self, reference: Reference, parameters: Parameters) -> Tensor:
        """What η multiplies."""
        return reference.bands.values

    def linear_divergence(self, reference: Reference, parameters: Parameters) -> Tensor:
        """The `divergence` of the linear part at one position."""
        values = reference.bands.values
        return torch.eye(values.shape[2], dtype=values.dtype, device=values.device)
