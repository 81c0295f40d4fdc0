"""The undecimated wavelet transform."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsure.support.filters import Border, correlate, cut
from torchsure.transforms.banks import Wavelet, filter_bank
from torchsure.transforms.coefficients import Coefficients, Shape
from torchsure.transforms.folding import fold
from torchsure.transforms.wavelet import WaveletTransform


class UWT(WaveletTransform):
    """The shift-invariant wavelet transform of signals, images or volumes.

    Its bands, and the depth of each axis, are those of `DWT`. With an orthogonal wavelet, every
    band keeps the variance of white noise. With periodic borders the bands have the input's size,
    and equal `pywt.swtn`. With symmetric borders the input is mirrored, and a band holds every
    coefficient whose atom touches it, so the band is larger by the atom's width less 1.

    Args:
        wavelet: a two-band wavelet, as for `DWT`.
        levels: the depth; by default 4, or as many as fit.
        border: "periodic" or "symmetric".
        dims: how many of the last axes are transformed: 1, 2 or 3.

    Examples:
        >>> uwt = ts.transforms.UWT("haar", levels=2, border="periodic")
        >>> [tuple(level.shape) for level in uwt(torch.rand(32, 32)).details]
        [(3, 32, 32), (3, 32, 32)]
    """

    def __init__(
        self,
        wavelet: Wavelet = "haar",
        levels: int | None = None,
        *,
        border: Border = "symmetric",
        dims: int = 2,
    ) -> None:
        super().__init__(wavelet, levels, border, dims)
        if self.dilation != 2:
            raise ValueError(f"UWT takes a wavelet of two bands; got one of {self.dilation}")
        self.lead = self.length - 1 if border == "symmetric" else self.length // 2 - 1
        self.is_haar = self.length == 2 and bool(np.allclose(self.bank, filter_bank("haar")))

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        size, lowpass, details = self.size_of(image), image, []
        for axis, margin in self._margins(size, levels - 1).items():
            lowpass = cut(lowpass, -margin, size[axis] + margin, axis, self.border)
        for level in range(levels):
            bands = [lowpass]
            for axis in reversed(self.split_axes(size, level)):
                bands = [half for band in bands for half in self._split(band, axis, 2**level)]
            lowpass, *bands = bands
            for axis, spare in self._spare(size, level, levels).items():
                bands = [band.narrow(axis, spare, band.shape[axis] - 2 * spare) for band in bands]
            details.append(torch.stack(bands, -self.dims - 1))
        return Coefficients(lowpass, tuple(details), size)

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        halved = [[tap / 2 for tap in taps] for taps in self.synthesis_taps]
        image = coefficients.lowpass
        for level, details in reversed(list(enumerate(coefficients.details))):
            image = self._merge(image, details, halved, coefficients.size, level, 0)
        return image

    def transpose(self, coefficients: Coefficients) -> Tensor:
        image, size, levels = coefficients.lowpass, coefficients.size, len(coefficients.details)
        # `synthesise` keeps what the filters cover fully; their transposes also give the tails.
        tails = (self.length - 1) * (self.border == "symmetric")
        for level, details in reversed(list(enumerate(coefficients.details))):
            for axis, spare in self._spare(size, level, levels).items():
                details = _pad_axis(details, spare, axis)
            image = self._merge(image, details, self.analysis_taps, size, level, tails)
        for axis, margin in self._margins(size, levels - 1).items():
            image = fold(image, -margin, size[axis], axis, self.border)
        return image

    def stride(self, level: int) -> int:
        return 1

    def overhang(self, level: int) -> int:
        return self._margin(level) // 2

    def _margin(self, level: int) -> int:
        return self.support(level) - 1 if self.border == "symmetric" else 0

    def _margins(self, size: Shape, level: int) -> dict[int, int]:
        """For each axis, how far the atoms of `level` reach beyond the ends."""
        reached = enumerate(self.axis_levels(size, level), -self.dims)
        return {axis: self._margin(own) for axis, own in reached}

    def _spare(self, size: Shape, level: int, levels: int) -> dict[int, int]:
        """For each axis, the coefficients at either end that only coarser levels need."""
        own, most = self._margins(size, level), self._margins(size, levels - 1)
        return {axis: most[axis] - own[axis] for axis in own}

    def _wrap(self, signal: Tensor, lead: int, axis: int, step: int) -> Tensor:
        if self.border == "symmetric":
            return signal
        stop = signal.shape[axis] + (self.length - 1 - lead) * step
        return cut(signal, -lead * step, stop, axis, "periodic")

    def _split(self, signal: Tensor, axis: int, step: int) -> list[Tensor]:
        extended = self._wrap(signal, self.lead, axis, step)
        return [correlate(extended, taps, axis, step) for taps in self.analysis_taps]

    def _merge(
        self,
        lowpass: Tensor,
        details: Tensor,
        filters: list[list[float]],
        size: Shape,
        level: int,
        tails: int,
    ) -> Tensor:
        """Convolve each band with its `filters`, and add. `tails` more taps may leave the band."""
        bands, step = [lowpass, *details.unbind(-self.dims - 1)], 2**level

        def convolve(band: Tensor, taps: list[float], axis: int) -> Tensor:
            extended = self._wrap(_pad_axis(band, tails * step, axis), self.length // 2, axis, step)
            return correlate(extended, taps[::-1], axis, step)

        for axis in self.split_axes(size, level):
            bands = [
                convolve(low, filters[0], axis) + convolve(high, filters[1], axis)
                for low, high in zip(bands[::2], bands[1::2], strict=True)
            ]
        return bands[0]


def _pad_axis(signal: Tensor, zeros: int, axis: int) -> Tensor:
    return pad(signal, [0, 0] * (-axis - 1) + [zeros, zeros]) if zeros else signal
