"""A tile's bands as an image-domain solver needs them: one at a time, with their part of D R."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from torch import Tensor

from torchsure.support.filters import trim, weighted_sum
from torchsure.support.tiles import Tile


class FrameLevel(ABC):
    """Equally shaped bands of the coefficients that one tile of an image is synthesised from.

    The bands fall into groups, each of which is synthesised to an image of its own. A `gain`
    multiplies the coefficients. R, the synthesis, gives only the tile's valid pixels.

    Attributes:
        surround: (B, C, bands, h + 2m, w + 2m), with a margin m for windows.
        variance: what white noise of variance 1 has in every band.
        values: `surround` without the margin.
    """

    def __init__(self, surround: Tensor, margin: int, variance: float) -> None:
        self.surround, self.margin, self.variance = surround, margin, variance
        self.values = trim(surround, margin)
        self.groups = surround.shape[2]

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The diagonal of D R, in a shape that broadcasts to `values`."""

    @abstractmethod
    def coupled(self) -> Tensor:
        """Σ (D R)[m, l] · values[m] over the neighbours m within the margin, for every l."""

    @abstractmethod
    def images(self, gain: Tensor | None) -> Tensor:
        """(B, C, groups, H, W): the tile as each group alone gives it; None is a gain of 1."""

    @abstractmethod
    def image(self, gain: Tensor) -> Tensor:
        """(B, C, H, W): the sum of `images`."""

    def by_group(self, per_band: Tensor) -> Tensor:
        """Sum (..., bands) to (..., groups)."""
        return per_band

    def by_band(self, per_group: Tensor) -> Tensor:
        """Repeat (..., groups) to (..., bands)."""
        return per_group


class SeparableLevel(FrameLevel):
    """A level whose D R is a product of one matrix for each axis, which is known exactly."""

    @abstractmethod
    def couplings(self) -> list[Tensor]:
        """For the rows and the columns, D R at [l + k, l] as (band, lag k, position l)."""

    @abstractmethod
    def coverage(self) -> Tensor | None:
        """The valid share of each atom's pixels, or None if all are valid."""

    def diagonal(self) -> Tensor:
        rows, columns = (taps[:, self.margin] for taps in self.couplings())
        return self._where_valid(rows[:, :, None] * columns[:, None, :])

    def coupled(self) -> Tensor:
        rows, columns = self.couplings()
        total = self.surround
        for axis, taps in ((-2, rows[..., None]), (-1, columns[..., None, :])):
            total = weighted_sum(total, taps.unbind(1), axis)
        return self._where_valid(total)

    def _where_valid(self, per_coefficient: Tensor) -> Tensor:
        coverage = self.coverage()
        return per_coefficient if coverage is None else per_coefficient * coverage


class Frame(ABC):
    """A transform of one batch of images, which gives the bands of any tile on demand."""

    @abstractmethod
    def levels(self, tile: Tile) -> Iterator[FrameLevel]:
        """The bands of each level, the finest first."""
