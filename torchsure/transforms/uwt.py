"""The undecimated wavelet transform."""

import numpy as np
import torch
from torch import Tensor

from torchsure.support.filters import Border, correlate, cut, pad, trim
from torchsure.support.images import Size, size_of
from torchsure.transforms.banks import Wavelet, atom_width, filter_bank, round_trip_error
from torchsure.transforms.base import BandNoise, Transform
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
        self.is_haar = self.length == 2 and bool(np.allclose(taps, filter_bank("haar")))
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

    def level_statistics(
        self, size: Size, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        """Exact, as products of the atoms' correlations along each axis."""
        lowpass, atoms = like.new_ones(1), []
        for level in range(levels):
            extended = torch.nn.functional.pad(lowpass, [(self.length - 1) * 2**level] * 2)
            atoms.append(
                torch.stack(
                    [correlate(extended, taps[::-1], -1, 2**level) for taps in self.filters]
                )
            )
            lowpass = atoms[-1][0]

        def covariance(level: int, other: int) -> Tensor:
            shift = self._first_pixel(level) - self._first_pixel(other) - radius
            padding = (-shift, atoms[level].shape[-1] + 2 * radius + shift - atoms[other].shape[-1])
            windows = torch.nn.functional.pad(atoms[other], padding).unfold(
                -1, atoms[level].shape[-1], 1
            )
            low, high = (windows * atoms[level][:, None]).sum(-1).unbind()
            return torch.stack(
                [torch.outer(*pair) for pair in ((high, low), (low, high), (high, high))]
            )

        statistics, ones = [], like.new_ones(3)
        for level in range(levels):
            own = covariance(level, level)
            parent = covariance(level, level + 1) if level + 1 < levels else 0 * own
            statistics.append(BandNoise(ones, ones / 4 ** (level + 1), own, 0 * own, parent))
        return statistics

    def _first_pixel(self, level: int) -> int:
        """Where the atom of the coefficient at pixel 0 begins."""
        if self.border == "symmetric":
            return self.overhang(level) - self._margin(level)
        return int((1 - self.length // 2) * (2 ** (level + 1) - 1))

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
