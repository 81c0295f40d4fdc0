"""The band-wise rules as trainable layers."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from torchsure.denoisers.banded import BandDenoiser
from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.options import choose_transform, warn_unused
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.layers.solved import SolvedLayer, overwrite
from torchsure.shrinkage.bernoulli_gaussian import BernoulliGaussianRule
from torchsure.shrinkage.general import GeneralRule, exponent_of
from torchsure.shrinkage.neighbourhood import Neighbourhood, as_neighbourhood, place_count
from torchsure.shrinkage.rule import Parameters, Rule
from torchsure.shrinkage.stein_block import Linear, SteinBlockRule
from torchsure.shrinkage.subbands import Decomposition, Subbands
from torchsure.shrinkage.threshold_search import sure_threshold
from torchsure.support.checks import require_choice
from torchsure.transforms import DWT, Transform

SOFTNESS = 0.1
"""The width in σ over which a kink is rounded, so that the gradient of SURE is unbiased."""

_POSITIVE = ("threshold", "exponent")
_SMALLEST = 1e-2


class RuleLayer(SolvedLayer, BandDenoiser):
    """A rule with parameters (levels, bands, ...). Positive ones are stored as logarithms."""

    def __init__(self, transform: Transform, rule: Rule, channels: int, start: Parameters) -> None:
        super().__init__(transform, rule)
        self.check_channels(channels)
        self.restrained = False
        # Mirrored borders put the bands' divergence off by about a third of the perimeter. And it
        # takes the noise's correlations for those of D R, which biorthogonal atoms do not allow.
        self.has_closed_form = transform.border == "periodic" and not transform.biorthogonal
        self.stored = nn.ParameterDict()
        for name, value in start.items():
            by_band = value.expand(transform.most_levels, transform.bands, *value.shape)
            self.stored[_key(name)] = nn.Parameter(_encode(name, by_band).clone())

    def values(self) -> Parameters:
        """The rule's parameters by name, as the closed-form method reports them."""
        return {
            key.removeprefix("log_"): value.exp() if key.startswith("log_") else value
            for key, value in self.stored.items()
        }

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        self.require_channels(white)
        return super().estimate(white, with_divergence=with_divergence)

    def parameters_for(self, bands: Subbands) -> Parameters:
        level = {name: value[bands.level].to(bands.values) for name, value in self.values().items()}
        return {
            name: value.expand(len(bands.values), *value.shape) for name, value in level.items()
        }

    def closed_form(
        self, source: Decomposition, found: list[Parameters], factors: list[Tensor]
    ) -> Tensor | None:
        return self.band_divergence(source, found, factors) if self.has_closed_form else None

    def optimism(self, source: Decomposition, found: list[Parameters]) -> Tensor:
        return source.active.new_zeros(())

    def solver(self) -> Denoiser:
        method = BandDenoiser(self.transform, self.rule)
        method.mixing = self.mixing
        return method

    def load_solution(self, parameters: dict[str, Tensor]) -> None:
        for name, value in parameters.items():
            overwrite(self.stored[_key(name)], _encode(name, value))


def _key(name: str) -> str:
    return f"log_{name}" if name in _POSITIVE else name


def _encode(name: str, value: Tensor) -> Tensor:
    return value.clamp(min=_SMALLEST).log() if name in _POSITIVE else value


def _start_threshold(neighbourhood: Neighbourhood, transform: Transform, channels: int) -> Tensor:
    """A little above the norm of pure noise."""
    size = place_count(neighbourhood, transform) * (channels if neighbourhood.channels else 1)
    return torch.full((channels,), math.sqrt(size) + 0.7)


class Threshold(RuleLayer):
    """Soft, garrote, or the general rule (17) of Chaux et al. (2008), with trained thresholds.

    Args:
        channels: each has its own thresholds; a layer for one channel serves any number.
        transform: by default `DWT("sym8")`.
        levels: the transform's depth.
        rule: "soft", "garrote", or "general", which trains the exponent too.
        neighbourhood: what the norm is taken over; by default the coefficient alone.
    """

    def __init__(
        self,
        channels: int = 1,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        rule: Literal["soft", "garrote", "general"] = "soft",
        neighbourhood: Neighbourhood | Literal["rov1", "rov2"] | None = None,
    ) -> None:
        require_choice("rule", rule, ("soft", "garrote", "general"))
        transform = choose_transform(transform, levels, DWT)
        reference = as_neighbourhood(neighbourhood or Neighbourhood())
        exponent = 1.5 if rule == "general" else exponent_of(rule)
        start = {"threshold": _start_threshold(reference, transform, channels)}
        if rule == "general":
            start["exponent"] = torch.full((channels,), exponent)
        super().__init__(
            transform, GeneralRule(reference, exponent, sure_threshold, SOFTNESS), channels, start
        )

    def load_solution(self, parameters: dict[str, Tensor]) -> None:
        super().load_solution(parameters)
        if "log_exponent" in self.stored:
            assert isinstance(self.rule, GeneralRule)
            self.stored["log_exponent"].fill_(math.log(self.rule.exponent))


class SteinBlockShrinkage(RuleLayer):
    """The rule of `SteinBlock`, with trained thresholds, exponents and linear parts.

    `channels` is the images' number; the other arguments are as for `SteinBlock`.
    """

    mixing = "joint"
    shared = False

    def __init__(
        self,
        channels: int = 1,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        neighbourhood: Neighbourhood | Literal["rov1", "rov2"] = "rov2",
        linear: Linear | None = None,
    ) -> None:
        transform = choose_transform(transform, levels, DWT)
        reference = as_neighbourhood(neighbourhood)
        if linear == "cross" and reference.window == 1:
            warn_unused('linear="cross"', 'the neighbourhood has no window, so "centre" is used')
        rule = SteinBlockRule(reference, "cross" if linear is None else linear, softness=SOFTNESS)
        start = {
            "threshold": _start_threshold(reference, transform, channels),
            "exponent": torch.full((channels,), 2.0),
            "linear": rule.identity(torch.ones(channels), transform),
        }
        super().__init__(transform, rule, channels, start)


class BernoulliGaussianShrinkage(RuleLayer):
    """The rule of `ESURE`, with trained odds, evidence and matrices.

    `channels` is the images' number; `transform` and `levels` are as for `ESURE`.
    """

    mixing = "joint"
    shared = False

    def __init__(
        self, channels: int = 1, *, transform: Transform | None = None, levels: int | None = None
    ) -> None:
        identity = torch.eye(channels)
        start = {
            "bias": torch.tensor(-2.5 - channels / 2),
            "evidence": 0.9 * identity,
            "matrix": 0.9 * identity,
        }
        super().__init__(
            choose_transform(transform, levels, DWT), BernoulliGaussianRule(), channels, start
        )
