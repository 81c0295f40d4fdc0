"""The estimator (20) of Chaux et al. (2008), and its alternating solver."""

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
from torchsure.transforms import Transform

EXPONENTS = (0.5, 1.0, 1.5, 2.0)
ITERATIONS = 4

Linear = Literal["none", "centre", "cross", "all"]
_PLACES = {"none": 1, "centre": 1, "cross": 5, "all": None}

_RIDGE = 2.0
_FROZEN = 1e20
_COEFFICIENTS_PER_WEIGHT = 8


class SteinBlockRule(GeneralRule):
    """η(‖r‖) · qᵀr, with a threshold, an exponent and a vector q for each band and channel.

    q is "linear", (B, bands, C, places, C or 1), over the first places of the `Reference`.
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
    ) -> None:
        require_choice("linear", linear, tuple(_PLACES))
        super().__init__(neighbourhood, exponents[0], sure_threshold, softness)
        self.linear = linear
        self.exponents = exponents
        self.iterations = iterations
        self.thresholded = thresholded
        self._places = 1 if linear == "cross" and neighbourhood.window == 1 else _PLACES[linear]

    def fit(self, bands: Subbands) -> Parameters:
        *_, last = islice(self.iterate(bands), 1 if self.linear == "none" else self.iterations)
        return last

    def iterate(self, bands: Subbands) -> Iterator[Parameters]:
        """The rounds of section III-G. No round raises SURE."""
        reference = Reference(self.neighbourhood, bands)
        search = ThresholdSearch(reference)
        places = reference.places()[: self._places]
        features = torch.stack([search.arrange(place) * search.weight for place in places], 2)
        correlations = reference.correlations()[:, : len(places)]
        linear = self._start(bands)
        while True:
            estimate = self._combine(linear, features)
            threshold = torch.zeros_like(estimate[..., 0])
            exponent = torch.ones_like(estimate[..., 0])
            if self.thresholded:
                own = self._divergence_of(linear, correlations).diagonal(0, -2, -1)[..., None]
                thresholds, risks = (
                    torch.stack(x, -1)
                    for x in zip(*search.best(estimate, own, self.exponents), strict=True)
                )
                choice = risks.argmin(-1, keepdim=True)
                threshold = thresholds.gather(-1, choice)[..., 0]
                exponent = risks.new_tensor(self.exponents)[choice[..., 0]]
            if self.linear != "none":
                gain = Gain(search.norm, threshold[..., None], exponent[..., None])
                linear = linear + self._linear_step(
                    search, features, correlations, estimate, gain, bands
                )
            yield {"threshold": threshold, "exponent": exponent, "linear": linear}

    def identity(self, channels: Tensor, transform: Transform) -> Tensor:
        """(C, places, C or 1), like `channels`, (C,): the q that picks the coefficient itself."""
        places = self._places or place_count(self.neighbourhood, transform)
        ones = torch.ones_like(channels)
        own = torch.diag_embed(ones) if self.neighbourhood.channels else ones[:, None]
        return torch.nn.functional.pad(own[:, None], (0, 0, 0, places - 1))

    def _start(self, bands: Subbands) -> Tensor:
        identity = self.identity(bands.active[0, 0], bands.transform)
        return identity.expand(*bands.values.shape[:2], *identity.shape)

    def freedom(self, bands: Subbands, parameters: Parameters) -> Tensor | float:
        moved = parameters["linear"] - self._start(bands)
        return (moved.abs() > 1e-9).sum((-2, -1)) + float(self.thresholded)

    def linear_part(self, reference: Reference, parameters: Parameters) -> Tensor:
        features = torch.stack(reference.places()[: self._places], 2).flatten(-2)
        return torch.unflatten(
            self._combine(parameters["linear"], features), -1, reference.bands.grid
        )

    def linear_divergence(self, reference: Reference, parameters: Parameters) -> Tensor:
        return self._divergence_of(
            parameters["linear"], reference.correlations()[:, : self._places]
        )

    def _combine(self, linear: Tensor, features: Tensor) -> Tensor:
        """qᵀr, from features (B, bands, places, C, positions)."""
        if self.neighbourhood.channels:
            return linear.flatten(-2) @ features.flatten(2, 3)
        return (linear.transpose(2, 3) * features).sum(2)

    def _divergence_of(self, linear: Tensor, correlations: Tensor) -> Tensor:
        summed = (linear * correlations[:, None, :, None]).sum(-2)
        return summed if self.neighbourhood.channels else torch.diag_embed(summed[..., 0])

    def _linear_step(
        self,
        search: ThresholdSearch,
        features: Tensor,
        correlations: Tensor,
        estimate: Tensor,
        gain: Gain,
        bands: Subbands,
    ) -> Tensor:
        """The change of q towards (31); the ridge holds it near the last q, so SURE cannot rise."""
        residual = search.values - gain.value * estimate
        pull = gain.value * residual - gain.slope() * search.coupled
        places = features.shape[2]
        own = self._start(bands)[..., :1, :]
        level = (gain.value * search.weight).sum(-1)[..., None, None]
        own_divergence = (level * correlations[:, None, :, None] * own).flatten(-2)[..., None]
        ridge = self._ridge(((gain.value > 0) * search.weight).sum(-1), own, places, bands)
        steps = []
        for channel in range(estimate.shape[2]):
            read = features if self.neighbourhood.channels else features[:, :, :, channel, None]
            read = read.flatten(2, 3)
            target = read @ pull[:, :, channel, :, None] - own_divergence[:, :, channel]
            equations = NormalEquations.of(read * gain.value[:, :, channel, None], target)
            steps.append(equations.solve(ridge[:, :, channel]).weights[..., 0])
        return torch.unflatten(torch.stack(steps, 2), -1, (places, -1)).to(estimate.dtype)

    def _ridge(self, passing: Tensor, own: Tensor, places: int, bands: Subbands) -> Tensor:
        """Freeze the weights that too few `passing` coefficients would decide.

        They are freed in three groups: the coefficient itself, the channels at its place, and all.
        """
        channels = bands.active.sum(-1) if self.neighbourhood.channels else own.new_ones(1, 1)
        channels = channels[..., None, None, None]
        at_centre = torch.where(own > 0, 1, channels)
        elsewhere = (places * channels).expand_as(own).expand(-1, -1, -1, places - 1, -1)
        unknowns = torch.cat([at_centre, elsewhere], 3).flatten(-2)
        return torch.where(
            passing[..., None] >= _COEFFICIENTS_PER_WEIGHT * unknowns, _RIDGE, _FROZEN
        ).double()
