"""The threshold of least SURE, exactly: section III-F of Chaux et al. (2008)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsure.shrinkage.general import norm_of
from torchsure.shrinkage.neighbourhood import Reference
from torchsure.support.statistics import cumulative_sum


class Best(NamedTuple):
    """(B, bands, C): a threshold, and its SURE summed over the positions."""

    threshold: Tensor
    risk: Tensor


class ThresholdSearch:
    """One level's positions in falling order of their norm, which all channels and rounds share.

    Between two neighbouring norms, the risk is a parabola in λ, (35). Cumulative sums give all the
    parabolas at once.
    """

    def __init__(self, reference: Reference) -> None:
        bands = reference.bands
        self.norm, self._order = norm_of(reference.energy()).flatten(-2).sort(descending=True)
        self.weight = self.arrange(bands.weight)
        self.values = self.arrange(bands.values) * self.weight
        self.coupled = self.arrange(reference.coupled())
        if (covariance := reference.channel_noise()) is not None:
            self.coupled = covariance @ self.coupled
        # Summed from the small end, so that large coefficients do not swamp them in float32.
        killed = cumulative_sum(self.values.square().flip(-1)).flip(-1)
        self._killed = pad(killed, (0, 1)) - bands.count[..., None]

    def arrange(self, per_position: Tensor) -> Tensor:
        """(B, bands, n, h, w) to (B, bands, n, positions), in the order of the norms."""
        flat, order = torch.broadcast_tensors(per_position.flatten(-2), self._order)
        return torch.gather(flat, -1, order)

    def best(
        self, linear: Tensor, linear_divergence: Tensor | float, exponents: tuple[float, ...]
    ) -> list[Best]:
        """For each exponent, with the estimate η · `linear`; that is arranged and weighted."""
        residual, slope = self.values - linear, linear_divergence * self.weight
        constant = pad(cumulative_sum(residual.square() + 2 * slope), (1, 0)) + self._killed
        pull, bend = residual * linear - slope, linear * self.coupled / self.norm.square()
        energy, results = linear.square(), []
        # Stay inside the interval, so that rounding cannot move a coefficient across the threshold.
        inset = 64 * torch.finfo(linear.dtype).eps
        for exponent in exponents:
            power = self.norm**exponent
            first = pad(cumulative_sum(torch.add(pull, bend, alpha=exponent) / power), (1, 0))
            second = pad(cumulative_sum(energy / power.square()), (1, 0))
            lowest = pad(power, (0, 1), value=1e-12) * (1 + inset)
            highest = torch.cat([2 * power[..., :1], power], -1) * (1 - inset)
            vertex = (-first / second.clamp(min=1e-12)).clamp(lowest, highest)
            risk = torch.addcmul(
                constant, vertex, torch.addcmul(first, vertex, second, value=0.5), value=2
            )
            least, place = torch.where(lowest < highest, risk, torch.inf).min(-1, keepdim=True)
            results.append(Best(vertex.gather(-1, place)[..., 0] ** (1 / exponent), least[..., 0]))
        return results


def sure_threshold(reference: Reference, exponent: float) -> Tensor:
    """(B, bands, C): the threshold of least SURE for `GeneralRule`."""
    search = ThresholdSearch(reference)
    return search.best(search.values, 1.0, (exponent,))[0].threshold
