"""The decimated, orthonormal wavelet transform."""

import torch
from torch import Tensor

from torchsure.support.filters import Border, pad_to_multiple
from torchsure.support.images import Size, size_of
from torchsure.transforms.banks import Wavelet, atom_width, filter_bank, round_trip_error
from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.coefficients import Coefficients
from torchsure.transforms.dwt_steps import Butterfly, SeparableStep


class DWT(Transform):
    """The separable M-band wavelet transform.

    For M = 2 it equals `pywt.wavedec2`, with the bands in the same order: horizontal, vertical,
    diagonal. In general a level has M² − 1 bands, and band M·n + m − 1 has filter m down the
    columns and filter n along the rows.

    With periodic borders (PyWavelets' "periodization") it is orthonormal where the sides are
    multiples of M^levels. Other sides are first extended by mirroring, a level at a time. Symmetric
    borders give a few more coefficients than pixels. The round trip is exact in every case.

    Args:
        wavelet: an orthogonal wavelet's name in PyWavelets, "alkin-caglar" (4 bands), or the
            synthesis filters (M, L) of an orthonormal bank, the lowpass first.
        levels: the depth; by default 4 for two bands and 2 for more, or as many as fit.
        border: "periodic" or "symmetric".
    """

    keeps_variance = True

    def __init__(
        self, wavelet: Wavelet = "sym8", levels: int | None = None, *, border: Border = "periodic"
    ) -> None:
        super().__init__(levels, border)
        taps = filter_bank(wavelet)
        bands, self.length = taps.shape
        self.dilation, self.bands = bands, bands**2 - 1
        self.default_levels = 4 if bands == 2 else 2
        self.orthonormal = border == "periodic"
        self.tap_error = round_trip_error(taps)
        self.extra = 0 if self.orthonormal else self.length - bands
        lead = (self.length - bands) // 2 if self.orthonormal else self.extra
        self.step = Butterfly(taps) if self.length == bands else SeparableStep(taps, lead, border)

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        lowpass, details = image, []
        for _ in range(levels):
            height, width = (-(-(side + self.extra) // self.dilation) for side in size_of(lowpass))
            if not self.extra:
                lowpass = pad_to_multiple(lowpass, self.dilation)
            lowpass, bands = self.step.split(lowpass, (height, width))
            details.append(bands)
        return Coefficients(lowpass, tuple(details), size_of(image))

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        return self.lowpass_of(coefficients, -1)

    def lowpass_of(self, coefficients: Coefficients, level: int) -> Tensor:
        """The lowpass band beside the details of `level`; that of level -1 is the image."""
        image, details = coefficients.lowpass, coefficients.details
        for coarser in range(len(details) - 1, level, -1):
            size = size_of(details[coarser - 1]) if coarser else coefficients.size
            image = self.step.merge(image, details[coarser], size)
        return image

    def support(self, level: int) -> int:
        return atom_width(self.length, self.dilation, level)

    def overhang(self, level: int) -> int:
        return (
            (self.support(level) - self.stride(level))
            // (2 * self.stride(level))
            * bool(self.extra)
        )

    def level_statistics(
        self, size: Size, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        ones = like.new_ones(self.bands)
        white = torch.nn.functional.pad(ones[:, None, None], [radius] * 4)
        return [BandNoise(ones, ones, white, 0 * white, 0 * white)] * levels
