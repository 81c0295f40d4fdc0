"""Kingsbury's dual-tree complex wavelet transform."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsure.support.filters import cut
from torchsure.support.images import Array, Size, size_of
from torchsure.support.precision import Constant
from torchsure.transforms.banks import atom_width, round_trip_error
from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.coefficients import Coefficients, Shape
from torchsure.transforms.folding import fold
from torchsure.transforms.kingsbury import first_level_filters, qshift_filters
from torchsure.transforms.polyphase import Lengths, Polyphase, merge_axes, split_axes

# The two orientations that the horizontal, vertical and diagonal band each give.
_ORIENTATIONS = ((0, 5), (2, 3), (1, 4))
# Those three bands' filters, down the columns and along the rows.
_FILTERS = ((1, 0, 1), (0, 1, 1))

_Merge = Callable[[Sequence[Tensor], int, Lengths], Tensor]


class DTCWT(Transform):
    """Complex wavelets at 15°, 45°, 75°, 105°, 135° and 165°, four times redundant.

    Kingsbury, "Complex wavelets for shift invariant analysis and filtering of signals", Applied and
    Computational Harmonic Analysis 10(3), 2001. The coefficients equal those of
    `pytorch_wavelets.DTCWTForward`. A level holds 12 real bands: the real parts of the six
    orientations, then their imaginary parts. Borders are symmetric.

    Args:
        levels: the depth; by default 4, or as many as fit.
        biort: the first level's filters: "near_sym_a", "near_sym_b", "antonini" or "legall".
        qshift: the later levels' filters: "qshift_a" to "qshift_d", or "qshift_06".
    """

    trees = 2
    bands = 12

    def __init__(
        self, levels: int | None = None, *, biort: str = "near_sym_a", qshift: str = "qshift_a"
    ) -> None:
        super().__init__(levels, "symmetric")
        analysis, synthesis = first_level_filters(biort)
        lead = analysis.shape[1] // 2
        self.first_analysis = Polyphase(analysis[:, None, None], 1, lead, "symmetric")
        self.first_synthesis = Polyphase(synthesis[None, None], 1, lead, "symmetric")

        trees = qshift_filters(qshift)
        self.length = max(trees.shape[-1], analysis.shape[1])
        # The trees' samples alternate, and so do their outputs.
        woven = np.zeros((2, 2, 1, 2 * trees.shape[-1]))
        for band, pair in enumerate(trees):
            swapped = int(pair[0] @ pair[1] < 0)
            for tree, taps in enumerate(pair):
                woven[band, tree ^ swapped, 0, tree::2] = taps[::-1]
        self.analysis = Polyphase(woven, 4, trees.shape[-1] - 2, "symmetric")
        self.synthesis = self.analysis.transposed()

        first_round_trip = (
            sum(map(np.convolve, analysis, synthesis)) - np.eye(4 * lead + 1)[2 * lead]
        )
        self.tap_error = round_trip_error(trees[:, 0], trees[:, 0])
        self.tap_error += 2 * float(np.abs(first_round_trip).sum())
        self.unweave = Constant(_quads_to_complex())

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        lowpass, details = image, []
        for level in range(levels):
            lowpass, *bands = self._split(lowpass, level, (-2, -1))
            details.append(self._to_complex(bands))
        return Coefficients(lowpass, tuple(details), size_of(image))

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        return self._ascend(self._merge, coefficients)

    def transpose(self, coefficients: Coefficients) -> Tensor:
        return self._ascend(self._split_transposed, coefficients)

    def support(self, level: int) -> int:
        return atom_width(self.length, 2, level) + 1

    def level_statistics(
        self, size: Shape, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        """From the atoms along each axis: until they are mixed, the 2×2 corners are separable."""
        by_length = {n: self._axis_overlaps(n, levels, radius, like) for n in dict.fromkeys(size)}
        rows, columns = (
            torch.stack([by_length[length][:, :, which] for which in filters], 2)
            for length, filters in zip(size, _FILTERS, strict=True)
        )
        mixing = self.unweave.like(like).view(self.bands, 3, 2, 2)
        corners = torch.einsum("klbpqu,klbrsv->klbprqsuv", rows, columns)
        (own, parent, dual), (partner, _, _) = (
            torch.einsum("ibpr,ibqs,klbprqsuv->kliuv", mixing, other, corners)
            for other in (mixing, mixing.roll(self.bands // 2, 0))
        )
        fields = own[..., radius, radius], dual[..., radius, radius], own, partner, parent
        return [BandNoise(*(field[level] for field in fields)) for level in range(levels)]

    @staticmethod
    def to_pytorch_wavelets(coefficients: Coefficients) -> tuple[Tensor, list[Tensor]]:
        """`(lowpass, highpasses)`, with each highpass (..., 6, h, w, real or imaginary)."""
        highpasses = [bands.unflatten(-3, (2, 6)).movedim(-4, -1) for bands in coefficients.details]
        return coefficients.lowpass, highpasses

    @staticmethod
    def from_pytorch_wavelets(
        lowpass: Tensor, highpasses: Sequence[Tensor], size: Size | None = None
    ) -> Coefficients:
        """The reverse. That layout implies even sides, so give the image's `size` if it is odd."""
        details = tuple(bands.movedim(-1, -4).flatten(-4, -3) for bands in highpasses)
        return Coefficients(
            lowpass, details, size or (2 * details[0].shape[-2], 2 * details[0].shape[-1])
        )

    def _split(self, lowpass: Tensor, level: int, axes: Sequence[int]) -> list[Tensor]:
        """One level's bands, in which the trees alternate along each of the `axes`."""
        for axis in axes:
            length = lowpass.shape[axis]
            before, padded = _padding(length, level)
            lowpass = cut(lowpass, -before, padded - before, axis, "symmetric")
        lengths = {axis: lowpass.shape[axis] // (2 if level else 1) for axis in axes}
        return split_axes(self.analysis if level else self.first_analysis, lowpass, lengths)

    def _merge(self, bands: Sequence[Tensor], level: int, lengths: Lengths) -> Tensor:
        synthesis = self.synthesis if level else self.first_synthesis
        padded = {axis: _padding(length, level)[1] for axis, length in lengths.items()}
        lowpass = merge_axes(synthesis.merge, bands, padded)
        for axis, length in lengths.items():
            lowpass = lowpass.narrow(axis, _padding(length, level)[0], length)
        return lowpass

    def _split_transposed(self, bands: Sequence[Tensor], level: int, lengths: Lengths) -> Tensor:
        analysis = self.analysis if level else self.first_analysis
        padded = {axis: _padding(length, level)[1] for axis, length in lengths.items()}
        lowpass = merge_axes(analysis.adjoint, bands, padded)
        for axis, length in lengths.items():
            lowpass = fold(lowpass, -_padding(length, level)[0], length, axis, "symmetric")
        return lowpass

    def _ascend(self, merge: _Merge, coefficients: Coefficients) -> Tensor:
        lowpass, details = coefficients.lowpass, coefficients.details
        for level in reversed(range(len(details))):
            size = [2 * n for n in size_of(details[level - 1])] if level else coefficients.size
            bands = [lowpass, *self._to_quads(details[level])]
            lowpass = merge(bands, level, {-2: size[0], -1: size[1]})
        return lowpass

    def _axis_overlaps(self, length: int, levels: int, radius: int, like: Tensor) -> Tensor:
        """(3, level, filter, tree, tree, lag): inner products with the atoms around a central one.

        That one is in turn the level's own atom, the parent's, and the atom of the synthesis.
        """
        lengths = [length]
        for level in range(levels):
            lengths.append(_padding(lengths[-1], level)[1] // (2 if level else 1))
        centres = [woven // 4 for woven in lengths[1:]]
        units = torch.eye(4 * levels, dtype=like.dtype, device=like.device).view(-1, levels, 2, 2)

        def central_atoms(merge: _Merge) -> Tensor:
            lowpass = like.new_zeros(4 * levels, lengths[-1])
            for level in reversed(range(levels)):
                padding = (2 * centres[level], lengths[level + 1] - 2 * centres[level] - 2)
                low, high = torch.nn.functional.pad(units[:, level], padding).unbind(1)
                lowpass = merge([lowpass + low, high], level, {-1: lengths[level]})
            return torch.unflatten(lowpass, 0, (levels, 2, 2))

        def around(echoes: Tensor, centre: int) -> Tensor:
            centre = min(centre, echoes.shape[-1] - 1)
            return cut(echoes, centre - radius, centre + radius + 1, -1, "symmetric")

        lowpass = torch.stack([central_atoms(self._split_transposed), central_atoms(self._merge)])
        overlaps = []
        for level in range(levels):
            lowpass, highpass = self._split(lowpass, level, (-1,))
            echoes = torch.stack([lowpass[:, :, 0], highpass[:, :, 1]], 2).unflatten(-1, (-1, 2)).mT
            own, dual = around(echoes[:, level], centres[level]).unbind()
            parent = torch.zeros_like(own)
            if level + 1 < levels:
                first = 2 * centres[level + 1]
                left, right = (around(echoes[0, level + 1], first + child) for child in (0, 1))
                parent = (left + right) / 2
            overlaps.append(torch.stack([own, parent, dual]))
        return torch.stack(overlaps, 1)

    def _to_complex(self, bands: Sequence[Tensor]) -> Tensor:
        corners = [
            band[..., row::2, column::2] for band in bands for row in (0, 1) for column in (0, 1)
        ]
        quads = torch.stack(corners, -3)
        return torch.unflatten(self.unweave.like(quads) @ quads.flatten(-2), -1, size_of(quads))

    def _to_quads(self, details: Tensor) -> Sequence[Tensor]:
        quads = (self.unweave.like(details).T @ details.flatten(-2)).unflatten(-1, size_of(details))
        return torch.nn.functional.pixel_shuffle(quads, 2).unbind(-3)


def _padding(length: int, level: int) -> tuple[int, int]:
    """How many samples a level mirrors before its input, and the length that it extends it to."""
    return (length % 4 // 2, length + length % 4) if level else (0, length + length % 2)


def _quads_to_complex() -> Array:
    """The orthogonal matrix from each band's 2×2 corners a, b, c, d to (a ∓ d) + i (b ± c)."""
    matrix = np.zeros((2, 6, 3, 4))
    for band, pair in enumerate(_ORIENTATIONS):
        for orientation, sign in zip(pair, (-1, 1), strict=True):
            matrix[:, orientation, band] = [[1, 0, 0, sign], [0, 1, -sign, 0]]
    return matrix.reshape(12, 12) / 2**0.5
