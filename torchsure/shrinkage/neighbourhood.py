"""The coefficients that a rule reads in order to estimate one of them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsure.shrinkage.subbands import Subbands
from torchsure.support.checks import require_choice, require_count
from torchsure.support.filters import box_sum, pad, shifts
from torchsure.transforms import Transform


@dataclass(frozen=True, kw_only=True)
class Neighbourhood:
    """The reference observation vector (ROV) of Chaux et al. (2008), section II-B.

    Attributes:
        channels: read all channels, and not only the coefficient's own.
        window: the side of a square of neighbours in the band; odd.
        other_tree: also read that window in the twin band of a dual tree, unless the two are
            mixed to different orientations. None does so if the transform has two trees.
        parent: also read the coefficient at the same place in the next coarser level.
    """

    channels: bool = False
    window: int = 1
    other_tree: bool | None = False
    parent: bool = False

    def __post_init__(self) -> None:
        require_count("window", self.window, odd=True)


_PRESETS = {
    "rov1": Neighbourhood(channels=True, other_tree=None),
    "rov2": Neighbourhood(channels=True, window=3, other_tree=None),
}


def as_neighbourhood(neighbourhood: Neighbourhood | str) -> Neighbourhood:
    """The neighbourhood itself, or the preset of that name."""
    if isinstance(neighbourhood, Neighbourhood):
        return neighbourhood
    require_choice("neighbourhood", neighbourhood, tuple(_PRESETS))
    return _PRESETS[neighbourhood]


def place_count(neighbourhood: Neighbourhood, transform: Transform) -> int:
    """How many coefficients of one channel the neighbourhood holds."""
    trees = transform.trees if neighbourhood.other_tree is not False else 1
    return trees * neighbourhood.window**2 + neighbourhood.parent


def require_supplied(neighbourhood: Neighbourhood, transform: Transform) -> None:
    """Raise if `transform` lacks a part of the neighbourhood."""
    name = type(transform).__name__
    if neighbourhood.other_tree and transform.trees < 2:
        raise ValueError(f"{name} cannot supply the other tree; use DualTree or DTCWT")
    if neighbourhood.parent and transform.most_levels == 1:
        raise ValueError(f"{name} with one level cannot supply a parent")


def window_offsets(radius: int) -> list[tuple[int, int]]:
    """The row and column offsets of a square window, from its centre outwards."""
    steps = range(-radius, radius + 1)
    return sorted(
        ((row, column) for row in steps for column in steps), key=lambda at: abs(at[0]) + abs(at[1])
    )


class Reference:
    """A neighbourhood at every position of one level.

    Its places are, in order: the centre, its four nearest neighbours, the rest of the window, the
    twin's window, and the parent.
    """

    def __init__(self, neighbourhood: Neighbourhood, bands: Subbands) -> None:
        self.neighbourhood, self.bands = neighbourhood, bands
        radius = neighbourhood.window // 2
        sources = [bands.values]
        if neighbourhood.other_tree is not False and bands.transform.trees == 2:
            sources.append(bands.partner())
        self._windows = [pad(source, radius, bands.transform.border) for source in sources]
        self._parent = [bands.parent()] if neighbourhood.parent else []
        self._offsets = window_offsets(radius)

    def energy(self) -> Tensor:
        """The squared norm: (B, bands, 1, h, w) across channels, else (B, bands, C, h, w)."""

        def squares(values: Tensor) -> Tensor:
            return (
                values.square().sum(2, keepdim=True)
                if self.neighbourhood.channels
                else values.square()
            )

        windows = [squares(window) for window in self._windows]
        energy = box_sum(sum(windows[1:], windows[0]), self.neighbourhood.window)
        return sum((squares(parent) for parent in self._parent), energy)

    def places(self) -> list[Tensor]:
        """The values at each place, (B, bands, C, h, w)."""
        width, places = self.neighbourhood.window, []
        for window in self._windows:
            views = [shifts(rows, width, -1) for rows in shifts(window, width, -2)]
            places += [
                views[row + width // 2][column + width // 2] for row, column in self._offsets
            ]
        return places + self._parent

    def correlations(self) -> Tensor:
        """(bands, places): of the noise at each place with that at the centre."""
        noise, centre = self.bands.correlations(), self.bands.source.radius
        columns = [
            table[:, centre + row, centre + column]
            for table in (noise.neighbours, noise.partner)[: len(self._windows)]
            for row, column in self._offsets
        ]
        columns += [noise.parent[:, centre, centre]] * len(self._parent)
        return torch.stack(columns, 1)

    def coupled(self) -> Tensor:
        """(B, bands, C, h, w): the sum over the places of value times correlation."""
        total, *others = self.places()
        if not others or self.bands.transform.keeps_white(self.bands.source.size):
            return total
        for place, correlation in zip(others, self.correlations().unbind(1)[1:], strict=True):
            total = torch.addcmul(total, place, correlation[:, None, None, None])
        return total

    def channel_noise(self) -> Tensor | None:
        """(B, 1, C, C): the covariance of each channel's noise with that of those it reads.

        None where the channels' noise is white.
        """
        covariance = self.bands.source.covariance
        if covariance is None:
            return None
        own = torch.diag_embed(covariance.diagonal(dim1=-2, dim2=-1))
        return (covariance if self.neighbourhood.channels else own)[:, None]
