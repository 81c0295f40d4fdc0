"""What a shrinkage rule is."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchsure.shrinkage.subbands import Subbands
from torchsure.transforms import Transform

Parameters = dict[str, Tensor]
"""Each is (B, bands, ...), in units of the noise."""


class Rule(ABC):
    """A formula for one level's clean coefficients, and a way to find its parameters."""

    radius = 0
    """The largest lag at which the rule needs the correlation of the noise."""
    continuous = True
    """SURE does not hold for a rule that jumps."""
    bounded = True
    """Whether every gain lies between 0 and 1, whatever the data."""

    def check(self, transform: Transform) -> None:  # noqa: B027
        """Raise if `transform` cannot supply what the rule reads."""

    @abstractmethod
    def fit(self, bands: Subbands) -> Parameters:
        """The parameters for these coefficients."""

    @abstractmethod
    def shrink(self, bands: Subbands, parameters: Parameters) -> Tensor:
        """The estimate of the clean `bands.values`."""

    def divergence(self, bands: Subbands, parameters: Parameters) -> Tensor | None:
        """(B, bands, C, C), or None where there is no closed form.

        Entry [c, d] sums, over the positions that count, the derivative of channel c's estimate
        with respect to each coefficient of channel d that it reads, times that coefficient's
        correlation with the estimated position: (24) of Chaux et al. (2008).
        """
        return None

    def degrees_of_freedom(self, bands: Subbands, parameters: Parameters) -> Tensor | float:
        """How many parameters of each band and channel were chosen by minimising SURE."""
        return 0.0
