"""The Bernoulli-Gaussian estimators of Benazza-Benyahia and Pesquet (2004)."""

import torch
from torch import Tensor

from torchsure.noise.steps.channels import mix
from torchsure.risk.normal_equations import NormalEquations
from torchsure.shrinkage.classic import is_weak
from torchsure.shrinkage.rule import Parameters, Rule
from torchsure.shrinkage.subbands import Subbands
from torchsure.shrinkage.wiener import band_axes
from torchsure.support.precision import to_float64

_LOG_ODDS = tuple(range(-6, 9))
"""The values of logit ε that are searched."""
_SMALLEST_SIGNAL = 1e-4
_RIDGE = 2.0
_COEFFICIENTS_PER_WEIGHT = 8


class BernoulliGaussianRule(Rule):
    """γ(r) · Q r, (7), where γ = sigmoid(bias + ‖evidence · r‖² / 2) is the chance of signal, (8).

    The parameters of each band are "bias", "evidence" (C, C) and "matrix", the paper's Q.
    Unless `published`, a ridge pulls Q towards the model's, which a small band takes as it is.
    """

    bounded = False

    def __init__(self, *, published: bool = False) -> None:
        self.published = published
        self._coefficients_per_weight = 1 if published else _COEFFICIENTS_PER_WEIGHT

    def fit(self, bands: Subbands) -> Parameters:
        """ε by a search and Q in closed form, (12); the model's own in a weak band (3.4)."""
        model, volume, strongest = fit_mixture(bands)
        score = _score(bands, model["evidence"]) - volume[..., None, None, None]
        prior, matrices, gains = to_float64(model["matrix"].mT), [], []
        for log_odds in _LOG_ODDS:
            chance = torch.sigmoid(score + log_odds)
            terms = chance * bands.values
            excess = bands.inner(terms, bands.values) - _divergence(
                bands, chance, model["evidence"]
            )
            equations = NormalEquations(
                to_float64(bands.inner(terms, terms)), to_float64(excess * bands.active[:, :, None])
            )
            weights, _ = (
                equations.solve_exactly(prior) if self.published else equations.solve(_RIDGE, prior)
            )
            matrices.append(weights.mT)
            gains.append(equations.gain(weights))
        best = torch.stack(gains).argmax(0)
        chosen = torch.take_along_dim(torch.stack(matrices), best[None, :, :, None, None], 0)[0]
        few = bands.count[..., 0] < self._coefficients_per_weight * bands.active.sum(-1)
        unreliable = is_weak(strongest, bands.count[..., 0]) | few
        return {
            "bias": torch.where(unreliable, model["bias"], best.to(volume) + _LOG_ODDS[0] - volume),
            "evidence": model["evidence"],
            "matrix": torch.where(unreliable[..., None, None], model["matrix"], chosen.to(score)),
        }

    def shrink(self, bands: Subbands, parameters: Parameters) -> Tensor:
        return self.chance(bands, parameters) * mix(parameters["matrix"], bands.values)

    def divergence(self, bands: Subbands, parameters: Parameters) -> Tensor | None:
        return parameters["matrix"] @ _divergence(
            bands, self.chance(bands, parameters), parameters["evidence"]
        )

    def degrees_of_freedom(self, bands: Subbands, parameters: Parameters) -> Tensor | float:
        return torch.minimum(
            bands.active.sum(-1, keepdim=True), bands.count / self._coefficients_per_weight
        )

    def chance(self, bands: Subbands, parameters: Parameters) -> Tensor:
        """γ: (B, bands, 1, h, w)."""
        return torch.sigmoid(
            _score(bands, parameters["evidence"]) + parameters["bias"][..., None, None, None]
        )


class MapRule(BernoulliGaussianRule):
    """The maximum a posteriori estimate: Q r where signal is more likely than not, and else 0."""

    continuous = False
    bounded = True

    def fit(self, bands: Subbands) -> Parameters:
        return fit_mixture(bands)[0]

    def chance(self, bands: Subbands, parameters: Parameters) -> Tensor:
        return super().chance(bands, parameters).round()


def fit_mixture(bands: Subbands) -> tuple[Parameters, Tensor, Tensor]:
    """The model (1) by the method of moments; also ½ ln det(Γs + I), and the largest variance.

    Along the first principal axis, the signal has variance ε s and fourth moment 3 ε s².
    """
    variances, axes = band_axes(bands)
    signal = (variances - 1).clamp(min=_SMALLEST_SIGNAL)
    first = signal[..., 0]
    fourth = bands.mean(mix(axes[..., :1, :], bands.values) ** 4)[..., 0] - 6 * first - 3
    share = (3 * first.square() / fourth.clamp(min=3 * first.square())).clamp(0.005, 0.99)
    present = signal / share[..., None] * (variances > 0)
    wiener = (present / (1 + present)).clamp(min=1e-12)[..., None]
    volume = present.log1p().sum(-1) / 2
    model = {
        "bias": share.logit() - volume,
        "evidence": axes.mT @ (wiener.sqrt() * axes),
        "matrix": axes.mT @ (wiener * axes),
    }
    return model, volume, variances[..., 0]


def _score(bands: Subbands, evidence: Tensor) -> Tensor:
    return mix(evidence, bands.values).square().sum(2, keepdim=True) / 2


def _divergence(bands: Subbands, chance: Tensor, evidence: Tensor) -> Tensor:
    """(B, bands, C, C): the derivative of γ r, summed; the bracket of (9)."""
    identity = torch.eye(evidence.shape[-1], dtype=evidence.dtype, device=evidence.device)
    bend = bands.inner(chance * (1 - chance) * bands.values, bands.values) @ evidence.mT @ evidence
    return bands.total(chance)[..., None] * identity + bend
