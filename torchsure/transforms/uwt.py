"""The undecimated wavelet transform."""

import torch
from torch import Tensor

from torchsure.support.filters import Border, correlate, cut, pad, trim
from torchsure.support.images import size_of
from torchsure.transforms.banks import Wavelet, atom_width, filter_bank, round_trip_error
from torchsure.transforms.base import Transform
from torchsure.transforms.coefficients import Coefficients


class UWT(Transform):
    """The shift-invariant wavelet transform: horizontal, vertical and diagonal bands by level.

    Every band keeps the variance of white noise. With periodic borders the bands have the image's
    size, and equal `pywt.swt2`. With symmetric borders the image is mirrored, and a band holds
    every coefficient whose atom touches the image, so it is larger by the atom's width less 1.

    Args:
        wavelet: a two-band wavelet, as for `DWT`.
        levels: the depth; by default 4, or as many as fit.
        border: "periodic" or "symmetric".
    """

    keeps_variance = True

    def __init__(
        self, wavelet: Wavelet = "haar", levels: int | None = None, *, border: Border = "symmetric"
    ) -> None:
        super().__init__(levels, border)
        taps = filter_bank(wavelet)
        if len(taps) != 2:
            raise ValueError(f"UWT takes a wavelet of two bands; got one of {len(taps)}")
        self.filters: list[list[float]] = taps.tolist()
        self.length = taps.shape[1]
        self.tap_error = round_trip_error(taps)

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        margin = self._margin(levels - 1)
        lowpass = pad(image, margin, self.border)
        details = []
        for level in range(levels):
            halves = self._split(lowpass, -1, 2**level)
            lowpass, *bands = (band for half in halves for band in self._split(half, -2, 2**level))
            details.append(torch.stack([trim(b, margin - self._margin(level)) for b in bands], -3))
        return Coefficients(lowpass, tuple(details), size_of(image))

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        image = coefficients.lowpass
        for level in reversed(range(len(coefficients.details))):
            horizontal, vertical, diagonal = coefficients.details[level].unbind(-3)
            low = self._merge(image, horizontal, -2, 2**level)
            high = self._merge(vertical, diagonal, -2, 2**level)
            image = self._merge(low, high, -1, 2**level)
        return image

    def support(self, level: int) -> int:
        return atom_width(self.length, 2, level)

    def stride(self, level: int) -> int:
        return 1

    def overhang(self, level: int) -> int:
        return self._margin(level) // 2

    def _margin(self, level: int) -> int:
        return self.support(level) - 1 if self.border == "symmetric" else 0

    def _wrap(self, signal: Tensor, lead: int, axis: int, step: int) -> Tensor:
        if self.border == "symmetric":
            return signal
        stop = signal.shape[axis] + (self.length - 1 - lead) * step
        return cut(signal, -lead * step, stop, axis, "periodic")

    def _split(self, signal: Tensor, axis: int, step: int) -> list[Tensor]:
        extended = self._wrap(signal, self.length // 2 - 1, axis, step)
        return [correlate(extended, taps, axis, step) for taps in self.filters]

    def _merge(self, low: Tensor, high: Tensor, axis: int, step: int) -> Tensor:
        parts = [
            correlate(
                self._wrap(band, self.length // 2, axis, step),
                [tap / 2 for tap in taps[::-1]],
                axis,
                step,
            )
            for band, taps in zip((low, high), self.filters, strict=True)
        ]
        return parts[0] + parts[1]
