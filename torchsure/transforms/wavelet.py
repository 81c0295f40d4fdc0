"""What the DWT and the UWT share: a filter bank along each axis, as deep as that axis allows."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsure.support.checks import require_choice, require_count
from torchsure.support.filters import Border, correlate
from torchsure.transforms.banks import Wavelet, atom_width, filter_bank, round_trip_error
from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.coefficients import Shape

_Atoms = dict[int, Tensor]
"""For each level, the atoms (filter, sample) along one axis. Level −1 holds a single sample."""


class WaveletTransform(Transform):
    """A separable transform of the last `dims` axes, by a bank of M filters.

    Band b has filter (b + 1) // M^a % M along the a-th of those axes. A level leaves alone each
    axis that is too short for it, and lacks the bands that would be highpass along that axis.
    """

    lead: int
    """How many samples before its own place a filter begins to read."""

    def __init__(self, wavelet: Wavelet, levels: int | None, border: Border, dims: int) -> None:
        super().__init__(levels, border)
        require_count("dims", dims)
        require_choice("dims", dims, (1, 2, 3))
        self.dims, self.bank = dims, filter_bank(wavelet)
        self.dilation, self.length = self.bank.analysis.shape
        self.bands = self.dilation**dims - 1
        self.biorthogonal = not self.bank.orthonormal
        self.keeps_variance = self.bank.orthonormal
        self.tap_error = round_trip_error(*self.bank, dims=dims)
        self.analysis_taps: list[list[float]] = self.bank.analysis.tolist()
        self.synthesis_taps: list[list[float]] = self.bank.synthesis.tolist()

    def usable_levels(self, size: Shape) -> int:
        return max(self.levels_along(max(size)), 1)

    def axis_levels(self, size: Shape, level: int) -> Shape:
        depths = [self.levels_along(side) for side in size]
        return tuple(level if depth == max(depths) else min(level, depth - 1) for depth in depths)

    def split_axes(self, size: Shape, level: int) -> list[int]:
        """The axes that `level` filters, counted from the end."""
        reached = enumerate(self.axis_levels(size, level), -self.dims)
        return [axis for axis, own in reached if own == level]

    def bands_at(self, size: Shape, level: int) -> list[int]:
        left = [axis for axis, own in enumerate(self.axis_levels(size, level)) if own < level]
        return [
            band for band in range(self.bands) if not any(self._filter(band, axis) for axis in left)
        ]

    def support(self, level: int) -> int:
        return atom_width(self.length, self.dilation, level)

    def level_statistics(
        self, size: Shape, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        """Exact, as products of the atoms' correlations along each axis."""
        atoms, statistics = self._atoms(self.analysis_taps, levels, like), []
        for level in range(levels):
            own = self._overlaps(atoms, atoms, size, (level, level), radius)
            parent = none = torch.zeros_like(own)
            if level + 1 < levels:
                parent = self._overlaps(atoms, atoms, size, (level, level + 1), radius)
            variance = own.flatten(1)[:, own[0].numel() // 2]
            share = math.prod(
                self.stride(last) / self.dilation ** (last + 1)
                for last in self.axis_levels(size, level)
            )
            diagonal = torch.full_like(variance, share)
            statistics.append(BandNoise(variance, diagonal, own, none, parent))
        return statistics

    def couplings(self, size: Shape, radius: int, like: Tensor) -> list[Tensor]:
        levels = self.depth(size)
        atoms = self._atoms(self.analysis_taps, levels, like)
        duals = self._atoms(self.synthesis_taps, levels, like)
        return [
            self._overlaps(atoms, duals, size, (level, level), radius) for level in range(levels)
        ]

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, dims={self.dims}"

    def _filter(self, band: int, axis: int) -> int:
        return int((band + 1) // self.dilation**axis % self.dilation)

    def _atoms(self, filters: list[list[float]], levels: int, like: Tensor) -> _Atoms:
        atoms = {-1: like.new_ones(1, 1)}
        for level in range(levels):
            step = self.dilation**level
            lowpass = pad(atoms[level - 1][0], [(self.length - 1) * step] * 2)
            atoms[level] = torch.stack(
                [correlate(lowpass, taps[::-1], -1, step) for taps in filters]
            )
        return atoms

    def _overlaps(
        self, atoms: _Atoms, others: _Atoms, size: Shape, levels: tuple[int, int], radius: int
    ) -> Tensor:
        """(bands, *lags): each band's `atoms` around one of the `others`, at the second level."""
        bands, theirs = (self.bands_at(size, level) for level in levels)
        stand_ins = self.stand_ins(size, levels[1])
        pairs = [(band, theirs[stand_ins[band]]) for band in bands]
        product = atoms[-1].new_ones(len(bands))
        by_axis = zip(*(self.axis_levels(size, level) for level in levels), strict=True)
        for axis, (own, other) in enumerate(by_axis):
            period = self._period(size, axis, own)
            reach = radius + (others[other].shape[-1] // self.stride(own) + 1 if period else 0)
            table = self._axis_overlaps(atoms[own], others[other], (own, other), reach)
            table = _wrapped(table, period, radius) if period else table
            lags = [table[self._filter(one, axis), self._filter(two, axis)] for one, two in pairs]
            product = product[..., None] * torch.stack(lags).view(len(bands), *[1] * axis, -1)
        return product

    def _axis_overlaps(
        self, atoms: Tensor, others: Tensor, levels: tuple[int, int], radius: int
    ) -> Tensor:
        """(filter, other filter, lag), as a mean over the children of the other atom."""
        stride, width = self.stride(levels[0]), atoms.shape[-1]
        children = self.stride(levels[1]) // stride
        start = self._first_sample(levels[0]) - self._first_sample(levels[1]) - radius * stride
        stop = start + (2 * radius + children - 1) * stride + width
        windows = pad(others, (-start, stop - others.shape[-1])).unfold(-1, width, stride)
        return (atoms[:, None, None] * windows).sum(-1).unfold(-1, children, 1).mean(-1)

    def _period(self, size: Shape, axis: int, level: int) -> int | None:
        """After how many coefficients a band repeats, along an axis that is too short to go on."""
        repeats = self.border == "periodic" or size[axis] == 1
        if repeats and self.axis_levels(size, self.depth(size) - 1)[axis] < self.depth(size) - 1:
            return -(-size[axis] // self.stride(level))
        return None

    def _first_sample(self, level: int) -> int:
        """Where the atom of the coefficient at sample 0 begins."""
        before = atom_width(self.lead + 1, self.dilation, level) - 1
        return self.overhang(level) * self.stride(level) - before


def _wrapped(table: Tensor, period: int, radius: int) -> Tensor:
    """Lags −radius to radius of a centred `table`, each summed with those a `period` away."""
    reach = table.shape[-1] // 2
    lags = torch.arange(-reach, reach + 1, device=table.device)
    same = (lags - lags[reach - radius : reach + radius + 1, None]) % period == 0
    return (table[..., None, :] * same).sum(-1)
