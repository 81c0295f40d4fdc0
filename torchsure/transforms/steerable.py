"""The steerable pyramid."""

import math

import torch
from torch import Tensor

from torchsure.support.checks import require_count
from torchsure.support.filters import Border, lags, pad_to_multiple
from torchsure.support.images import Size, size_of
from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.coefficients import Coefficients, Shape
from torchsure.transforms.folding import crop, fold_mirrored

_MIRRORED = 16
_STATISTICS_GRID = (128, 128)


class SteerablePyramid(Transform):
    """A tight frame of oriented bands without aliasing; with 8 orientations, 19 times redundant.

    Level 0 is the highpass residual, split by orientation as in Portilla, Strela, Wainwright and
    Simoncelli, IEEE Trans. Image Processing 12(11), 2003. With periodic borders, levels 1 and up
    equal scales 0 and up of `pyrtools.pyramids.SteerablePyramidFreq`. Sides are first mirrored to a
    multiple of the coarsest stride.

    Args:
        orientations: the number of bands in a level.
        levels: the depth, with level 0; by default 5, or as many as fit.
        border: "symmetric" mirrors the image by 16 pixels; "periodic" does not.
    """

    default_levels = 5

    def __init__(
        self, orientations: int = 8, levels: int | None = None, *, border: Border = "symmetric"
    ) -> None:
        super().__init__(levels, border)
        require_count("orientations", orientations)
        self.bands = orientations
        self.margin = _MIRRORED * (border == "symmetric")

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        extended = pad_to_multiple(image, 2 ** (levels - 1), self.margin)
        spectrum, size = _spectrum(extended), size_of(extended)
        details = []
        for level in range(levels):
            bands, lowpass = self._responses(size, level, image)
            details.append(torch.fft.irfft2(spectrum[..., None, :, :] * bands, size))
            spectrum = spectrum * lowpass
            if level:
                size = (size[0] // 2, size[1] // 2)
                low = spectrum[..., : size[1] // 2 + 1]
                negative = low[..., low.shape[-2] - size[0] // 2 :, :]
                spectrum = torch.cat([low[..., : (size[0] + 1) // 2, :], negative], -2)
        return Coefficients(torch.fft.irfft2(spectrum, size), tuple(details), size_of(image))

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        return crop(self._extended(coefficients), coefficients.size, self.margin)

    def transpose(self, coefficients: Coefficients) -> Tensor:
        # The frame is tight once each band is weighed by the pixels that a coefficient stands for.
        leaves = [*coefficients.details, coefficients.lowpass]
        *details, lowpass = (leaf * self.stride(level) ** 2 for level, leaf in enumerate(leaves))
        extended = self._extended(Coefficients(lowpass, tuple(details), coefficients.size))
        return fold_mirrored(extended, coefficients.size, self.margin)

    def _extended(self, coefficients: Coefficients) -> Tensor:
        """The synthesis, with the mirrored margins still on."""
        spectrum = _spectrum(coefficients.lowpass)
        for level, details in reversed(list(enumerate(coefficients.details))):
            size = size_of(details)
            if level:
                rows = spectrum.shape[-2]
                positive, negative = spectrum.split([(rows + 1) // 2, rows // 2], -2)
                spectrum = torch.cat([positive, torch.zeros_like(spectrum), negative], -2)
                spectrum = torch.nn.functional.pad(
                    spectrum, (0, size[1] // 2 + 1 - spectrum.shape[-1])
                )
            bands, lowpass = self._responses(size, level, details)
            spectrum = spectrum * lowpass + (_spectrum(details) * bands.conj()).sum(-3)
        image: Tensor = torch.fft.irfft2(spectrum, size)
        return image

    def support(self, level: int) -> int:
        return 16 * self.stride(level)

    def stride(self, level: int) -> int:
        return int(2 ** max(level - 1, 0))

    def overhang(self, level: int) -> int:
        return self.margin // self.stride(level)

    def level_statistics(
        self, size: Shape, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        """From the bands' spectra, which are the same on every level's own grid."""

        def covariance(spectrum: Tensor) -> Tensor:
            return lags(lags(torch.fft.irfft2(spectrum, _STATISTICS_GRID), radius, -2), radius, -1)

        statistics = []
        for level in range(levels):
            bands, lowpass = self._responses(_STATISTICS_GRID, level, like)
            passed = self._responses(_STATISTICS_GRID, 0, like)[1].square() if level else 1
            own = covariance(passed * bands.abs().square())
            ratio = self.stride(level + 1) // self.stride(level)
            coarser = self._responses(_STATISTICS_GRID, level + 1, like, ratio)[0] * lowpass
            by_child = torch.fft.irfft2(passed * bands * coarser.conj(), _STATISTICS_GRID)
            children = [
                by_child.roll((-down, -right), (-2, -1))
                for down in range(ratio)
                for right in range(ratio)
            ]
            # Decimation keeps the spectrum's values, which multiplies the coefficients.
            power = self.stride(level) ** 2
            parent = (
                covariance(torch.fft.rfft2(sum(children[1:], children[0])))
                * power
                * (level + 1 < levels)
            )
            diagonal = own[:, radius, radius]
            statistics.append(BandNoise(diagonal * power, diagonal, own * power, 0 * own, parent))
        return statistics

    def _responses(
        self, size: Size, level: int, like: Tensor, zoom: int = 1
    ) -> tuple[Tensor, Tensor]:
        """The bands' and the lowpass responses on a real DFT. Their squares sum to 1."""
        rows = torch.fft.fftfreq(size[0], 0.5, dtype=like.dtype, device=like.device)[:, None]
        columns = torch.fft.rfftfreq(size[1], 0.5, dtype=like.dtype, device=like.device)
        radius = torch.hypot(rows, columns).clamp(min=1e-9)
        turn = ((zoom * radius).log2() + (2 if level else 1)).clamp(0, 1) * (math.pi / 2)
        order = self.bands - 1
        angles = torch.arange(self.bands, dtype=like.dtype, device=like.device) * (
            math.pi / self.bands
        )
        along, across = angles.cos()[:, None, None] * columns, angles.sin()[:, None, None] * rows
        gain = turn.sin() * 2**order / math.sqrt(self.bands * math.comb(2 * order, order))
        steered = ((along + across) / radius) ** order
        if level:
            return steered * gain * complex((-1j) ** order), turn.cos()
        # The Nyquist bins stand for two directions at once; a real band needs their mean.
        nyquist = (rows.abs() > 1 - 0.5 / size[0]) | (columns > 1 - 0.5 / size[1])
        mirrored = ((along - across) / radius) ** order
        return torch.where(
            nyquist, torch.hypot(steered, mirrored) * 0.5**0.5, steered.abs()
        ) * gain, turn.cos()


def _spectrum(planes: Tensor) -> Tensor:
    """The real DFT. That of torch 2.7 refuses an expanded tensor."""
    spectrum: Tensor = torch.fft.rfft2(planes.contiguous())
    return spectrum
