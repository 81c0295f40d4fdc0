"""The curvelet transform."""

import torch
from torch import Tensor

from torchsure.support.checks import require_count
from torchsure.support.filters import lags, pad_to_multiple
from torchsure.support.images import Size, size_of
from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.coefficients import Coefficients, Shape
from torchsure.transforms.folding import crop, fold_mirrored
from torchsure.transforms.wedges import FEWEST_ORIENTATIONS, Wedges, lowpass_disc

_STATISTICS_GRID = 64
"""On a band of this side, an atom no longer meets its periodic copies."""


class Curvelet(Transform):
    """A tight frame of needles whose width is the square of their length; 10 times redundant.

    Curvelets by wrapping, after Candès, Demanet, Donoho and Ying, "Fast discrete curvelet
    transforms", Multiscale Modeling and Simulation 5(3), 2006. The wedges here are polar, and those
    of a level are all sampled on one grid, 2^(level + 1) pixels apart.

    A level holds the real parts of its orientations, and then their imaginary parts. Of K
    orientations, number k passes the frequencies at (k + ½) π / K from the rows' direction, towards
    the columns'. K halves at every second level, down to 8.

    Borders are periodic, and sides are first mirrored to a multiple of 2^levels. Where they already
    are one, the coefficients have the image's energy, and `inverse` is `adjoint`.

    Args:
        orientations: K at the finest level: 8, 16, 32 or a higher power of 2. The redundancy is
            about two thirds of it.
        levels: the depth; by default 4, or as many as fit.
    """

    trees = 2

    def __init__(self, orientations: int = 16, levels: int | None = None) -> None:
        super().__init__(levels, "periodic")
        require_count("orientations", orientations)
        if orientations < FEWEST_ORIENTATIONS or orientations.bit_count() != 1:
            raise ValueError(
                f"orientations must be a power of 2, and {FEWEST_ORIENTATIONS} or more; "
                f"got {orientations}"
            )
        self.orientations, self.bands = orientations, 2 * orientations

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        spectrum = torch.fft.fft2(pad_to_multiple(image, 2**levels), norm="ortho")
        size, details = size_of(spectrum), []
        for level in range(levels):
            bands = self._wedges(size, level, image).wrapping().analyse(spectrum)
            details.append(torch.cat([bands.real, bands.imag], -3))
        lowpass = lowpass_disc(size, levels, image).analyse(spectrum).real.squeeze(-3)
        return Coefficients(lowpass.contiguous(), tuple(details), size_of(image))

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        return crop(self._extended(coefficients), coefficients.size)

    def transpose(self, coefficients: Coefficients) -> Tensor:
        return fold_mirrored(self._extended(coefficients), coefficients.size)

    def support(self, level: int) -> int:
        return 2 * self._orientations(level) * self.stride(level)

    def bands_at(self, size: Shape, level: int) -> list[int]:
        return list(range(0, self.bands, self.orientations // self._orientations(level)))

    def level_statistics(
        self, size: Shape, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        """From the windows: a band's covariance is the inverse DFT of its power spectrum."""

        def around(covariance: Tensor) -> Tensor:
            return lags(lags(covariance, radius, -2), radius, -1)

        statistics = []
        for level in range(levels):
            most = _STATISTICS_GRID * self.stride(level)
            height, width = (min(side + -side % 2**levels, most) for side in size)
            wedges = self._wedges((height, width), level, like)
            wrapping = wedges.wrapping()
            # Of complex coefficients c, half of E[c c̄] and half of E[c c].
            plain, pseudo = (
                around(torch.fft.ifft2(wrapping.window * other / 2))
                for other in (wrapping.window, wedges.opposite())
            )
            neighbours = torch.cat([(plain + pseudo).real, (plain - pseudo).real])
            partner = torch.cat([(pseudo + plain).imag, (pseudo - plain).imag])
            parent = torch.zeros_like(neighbours)
            if level + 1 < levels:
                coarser = wedges.parent_window(self._orientations(level + 1))
                by_child = torch.fft.ifft2(wrapping.window * coarser).real
                for axis in (-2, -1):
                    by_child = (by_child + by_child.roll(-1, axis)) / 2
                parent = around(by_child).repeat(2, 1, 1)
            variance = neighbours[:, radius, radius]
            statistics.append(BandNoise(variance, variance, neighbours, partner, parent))
        return statistics

    def extra_repr(self) -> str:
        return f"orientations={self.orientations}, levels={self.levels}"

    def _orientations(self, level: int) -> int:
        return max(self.orientations >> (level // 2), FEWEST_ORIENTATIONS)

    def _wedges(self, size: Size, level: int, like: Tensor) -> Wedges:
        return Wedges(size, level, self._orientations(level), like)

    def _extended(self, coefficients: Coefficients) -> Tensor:
        """The synthesis, with the mirrored margins still on."""
        lowpass, details = coefficients.lowpass, coefficients.details
        size = (2 * details[0].shape[-2], 2 * details[0].shape[-1])
        spectrum = lowpass_disc(size, len(details), lowpass).transpose(lowpass.unsqueeze(-3))
        for level, bands in enumerate(details):
            wrapping = self._wedges(size, level, lowpass).wrapping()
            spectrum = spectrum + wrapping.transpose(torch.complex(*bands.chunk(2, -3)))
        image: Tensor = torch.fft.ifft2(spectrum, norm="ortho").real
        return image
