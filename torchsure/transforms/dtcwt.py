"""Kingsbury's dual-tree complex wavelet transform."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsure.support.filters import cut, pad_to_multiple
from torchsure.support.images import Array, Size, size_of
from torchsure.support.precision import Constant
from torchsure.transforms.banks import atom_width, round_trip_error
from torchsure.transforms.base import Transform
from torchsure.transforms.coefficients import Coefficients
from torchsure.transforms.kingsbury import first_level_filters, qshift_filters
from torchsure.transforms.polyphase import Polyphase, merge_plane, split_plane

# The two orientations that the horizontal, vertical and diagonal band each give.
_ORIENTATIONS = ((0, 5), (2, 3), (1, 4))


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
        self.tap_error = round_trip_error(trees[:, 0]) + 2 * float(np.abs(first_round_trip).sum())
        self.unweave = Constant(_quads_to_complex())

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        lowpass = pad_to_multiple(image, 2)
        lowpass, *bands = split_plane(self.first_analysis, lowpass, size_of(lowpass))
        details = [self._to_complex(bands)]
        for _ in range(1, levels):
            for axis in (-2, -1):
                extra = lowpass.shape[axis] % 4 // 2
                lowpass = cut(lowpass, -extra, lowpass.shape[axis] + extra, axis, "symmetric")
            height, width = size_of(lowpass)
            lowpass, *bands = split_plane(self.analysis, lowpass, (height // 2, width // 2))
            details.append(self._to_complex(bands))
        return Coefficients(lowpass, tuple(details), size_of(image))

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        image, details = coefficients.lowpass, coefficients.details
        for level in range(len(details) - 1, 0, -1):
            height, width = size_of(image)
            image = merge_plane(
                self.synthesis, [image, *self._to_quads(details[level])], (2 * height, 2 * width)
            )
            for axis in (-2, -1):
                length = 2 * details[level - 1].shape[axis]
                image = image.narrow(axis, (image.shape[axis] - length) // 2, length)
        return merge_plane(
            self.first_synthesis, [image, *self._to_quads(details[0])], coefficients.size
        )

    def support(self, level: int) -> int:
        return atom_width(self.length, 2, level) + 1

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

    def _to_complex(self, bands: Sequence[Tensor]) -> Tensor:
        corners = [
            band[..., row::2, column::2] for band in bands for row in (0, 1) for column in (0, 1)
        ]
        quads = torch.stack(corners, -3)
        return torch.unflatten(self.unweave.like(quads) @ quads.flatten(-2), -1, size_of(quads))

    def _to_quads(self, details: Tensor) -> Sequence[Tensor]:
        quads = (self.unweave.like(details).T @ details.flatten(-2)).unflatten(-1, size_of(details))
        return torch.nn.functional.pixel_shuffle(quads, 2).unbind(-3)


def _quads_to_complex() -> Array:
    """The orthogonal matrix from each band's 2×2 corners a, b, c, d to (a ∓ d) + i (b ± c)."""
    matrix = np.zeros((2, 6, 3, 4))
    for band, pair in enumerate(_ORIENTATIONS):
        for orientation, sign in zip(pair, (-1, 1), strict=True):
            matrix[:, orientation, band] = [[1, 0, 0, sign], [0, 1, -sign, 0]]
    return matrix.reshape(12, 12) / 2**0.5
