"""The estimator (20) of Chaux et al. (2008), and its alternating solver.

    ŝ = η(‖r‖) · qᵀr,  where  η(t) = (1 − λ / t^β)₊

In shapes, N counts a level's bands, C the channels, P the places of the `Reference` that qᵀr reads,
R the channels that it reads at each place (C or 1), and M the positions in a band.

| the paper | here | shape |
| --- | --- | --- |
| r, the reference observation vector | `reference_vectors` | (B, N, P, C, M) |
| q, for each estimated channel | `q`, and the parameter "linear" | (B, N, C, P, R) |
| qᵀr | `linear_part` | (B, N, C, M) |
| λ^(1/β), β | `threshold`, `exponent` | (B, N, C) |
| Γ, the noise's covariance of r with the coefficient | `covariance` | (B, N, C, P, R) |
"""

from collections.abc import Iterator
from itertools import islice
from typing import Literal

import torch
from torch import Tensor

from torchsure.risk.normal_equations import NormalEquations
from torchsure.shrinkage.general import Gain, GeneralRule
from torchsure.shrinkage.neighbourhood import Neighbourhood, Reference, place_count
from torchsure.shrinkage.rule import Parameters
from torchsure.shrinkage.subbands import Subbands
from torchsure.shrinkage.threshold_search import ThresholdSearch, sure_threshold
from torchsure.support.checks import require_choice
from torchsure.support.precision import to_float64
from torchsure.transforms import Transform

EXPONENTS = (0.5, 1.0, 1.5, 2.0)
ITERATIONS = 4
ITERATIONS_TO_CONVERGE = 10

Linear = Literal["none", "centre", "cross", "all"]
_PLACES = {"none": 1, "centre": 1, "cross": 5, "all": None}

_RIDGE = 2.0
_FROZEN = 1e20
_COEFFICIENTS_PER_WEIGHT = 8


class SteinBlockRule(GeneralRule):
    """A threshold, an exponent and a vector q for each band and channel.

    Unless `published`, a ridge steadies q, and holds those entries that too little data decides.
    """

    bounded = False

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        linear: Linear,
        exponents: tuple[float, ...] = EXPONENTS,
        iterations: int = ITERATIONS,
        *,
        thresholded: bool = True,
        softness: float = 0.0,
        published: bool = False,
    ) -> None:
        require_choice("linear", linear, tuple(_PLACES))
        super().__init__(neighbourhood, exponents[0], sure_threshold, softness)
        self.linear = linear
        self.exponents = exponents
        self.iterations = iterations
        self.thresholded = thresholded
        self.published = published
        self._places = 1 if linear == "cross" and neighbourhood.window == 1 else _PLACES[linear]

    def fit(self, bands: Subbands) -> Parameters:
        *_, last = islice(self.iterate(bands), 1 if self.linear == "none" else self.iterations)
        return last

    def iterate(self, bands: Subbands) -> Iterator[Parameters]:
        """The rounds of section III-G. No round raises SURE."""
        reference = Reference(self.neighbourhood, bands)
        search = ThresholdSearch(reference)
        places = reference.places()[: self._places]
        reference_vectors = torch.stack([search.arrange(at) * search.weight for at in places], 2)
        covariance = self._covariance(reference)
        q = self._initial_q(bands)
        while True:
            linear_part = self._apply(q, reference_vectors)
            threshold, exponent = self._best_threshold(search, linear_part, q, covariance)
            if self.linear != "none":
                eta = Gain(search.norm, threshold[..., None], exponent[..., None])
                q = q + self._q_step(search, reference_vectors, covariance, linear_part, eta, bands)
            yield {"threshold": threshold, "exponent": exponent, "linear": q}

    def identity(self, channels: Tensor, transform: Transform) -> Tensor:
        """(C, P, R), like `channels`, (C,): the q that picks the coefficient itself."""
        places = self._places or place_count(self.neighbourhood, transform)
        ones = torch.ones_like(channels)
        own = torch.diag_embed(ones) if self.neighbourhood.channels else ones[:, None]
        return torch.nn.functional.pad(own[:, None], (0, 0, 0, places - 1))

    def _initial_q(self, bands: Subbands) -> Tensor:
        identity = self.identity(bands.active[0, 0], bands.transform)
        return identity.expand(*bands.values.shape[:2], *identity.shape)

    def degrees_of_freedom(self, bands: Subbands, parameters: Parameters) -> Tensor | float:
        moved = parameters["linear"] - self._initial_q(bands)
        return (moved.abs() > 1e-9).sum((-2, -1)) + float(self.thresholded)

    def linear_part(self, reference: Reference, parameters: Parameters) -> Tensor:
        vectors = torch.stack(reference.places()[: self._places], 2).flatten(-2)
        return torch.unflatten(self._apply(parameters["linear"], vectors), -1, reference.bands.grid)

    def linear_divergence(self, reference: Reference, parameters: Parameters) -> Tensor:
        correlations = reference.correlations()[:, None, : self._places, None]
        summed = (parameters["linear"] * correlations).sum(-2)  # over P
        return summed if self.neighbourhood.channels else torch.diag_embed(summed[..., 0])

    def _apply(self, q: Tensor, reference_vectors: Tensor) -> Tensor:
        """qᵀr: (B, N, C, M)."""
        if self.neighbourhood.channels:
            return q.flatten(-2) @ reference_vectors.flatten(2, 3)  # sums over P and R
        return (q.transpose(2, 3) * reference_vectors).sum(2)  # over P, within each channel

    def _covariance(self, reference: Reference) -> Tensor:
        """Γ of (28): the correlation between places times the covariance between channels."""
        between = reference.channel_noise()
        if between is None:
            between = torch.diag_embed(torch.ones_like(reference.bands.active))
        if not self.neighbourhood.channels:
            between = between.diagonal(dim1=-2, dim2=-1)[..., None]
        return reference.correlations()[:, None, : self._places, None] * between[..., None, :]

    def _best_threshold(
        self, search: ThresholdSearch, linear_part: Tensor, q: Tensor, covariance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Section III-F for each β of the set, and the pair of least risk; each (B, N, C)."""
        if not self.thresholded:
            return torch.zeros_like(linear_part[..., 0]), torch.ones_like(linear_part[..., 0])
        divergence = (q * covariance).sum((-2, -1))[..., None]
        by_exponent = search.best(linear_part, divergence, self.exponents)
        thresholds, risks = (torch.stack(x, -1) for x in zip(*by_exponent, strict=True))
        best = risks.argmin(-1, keepdim=True)
        return thresholds.gather(-1, best)[..., 0], risks.new_tensor(self.exponents)[best[..., 0]]

    def _q_step(
        self,
        search: ThresholdSearch,
        reference_vectors: Tensor,
        covariance: Tensor,
        linear_part: Tensor,
        eta: Gain,
        bands: Subbands,
    ) -> Tensor:
        """The change of q towards (31); the ridge holds it near the last q, so SURE cannot rise.

        It solves (Σ η² r rᵀ) step = Σ r (η · residual − ∂η/∂noise) − Σ η · covariance.
        """
        residual = search.values - eta.value * linear_part  # (B, N, C, M)
        factor_of_r = eta.value * residual - eta.slope() * search.coupled  # (B, N, C, M)
        places = reference_vectors.shape[2]
        own_channel = self._initial_q(bands)[..., :1, :]  # (B, N, C, 1, R)
        eta_sum = (eta.value * search.weight).sum(-1)[..., None, None]  # (B, N, C, 1, 1)
        stein_term = (eta_sum * covariance).flatten(-2)
        passing = ((eta.value > 0) * search.weight).sum(-1)  # (B, N, C)
        ridge = self._ridge(passing, own_channel, places, bands)  # (B, N, C, P·R)
        steps = []
        for channel in range(linear_part.shape[2]):
            read = slice(None) if self.neighbourhood.channels else slice(channel, channel + 1)
            r = reference_vectors[:, :, :, read].flatten(2, 3)  # (B, N, P·R, M)
            target = r @ factor_of_r[:, :, channel, :, None] - stein_term[:, :, channel, :, None]
            equations = NormalEquations.of(r * eta.value[:, :, channel, None], target)
            step = (
                equations.solve_exactly()
                if self.published
                else equations.solve(ridge[:, :, channel])
            )
            steps.append(step.weights[..., 0])
        return torch.unflatten(torch.stack(steps, 2), -1, (places, -1)).to(linear_part)

    def _ridge(self, passing: Tensor, own_channel: Tensor, places: int, bands: Subbands) -> Tensor:
        """Freeze the entries of q that too few coefficients above the threshold would decide.

        They are freed in three groups: the coefficient itself, the channels at its place, and all.
        """
        read = bands.active.sum(-1) if self.neighbourhood.channels else own_channel.new_ones(1, 1)
        read = read[..., None, None, None]
        at_centre = torch.where(own_channel > 0, 1, read)
        elsewhere = (places * read).expand_as(own_channel).expand(-1, -1, -1, places - 1, -1)
        group_size = torch.cat([at_centre, elsewhere], 3).flatten(-2)  # (B, N, C, P·R)
        enough = passing[..., None] >= _COEFFICIENTS_PER_WEIGHT * group_size
        return to_float64(torch.where(enough, _RIDGE, _FROZEN))
