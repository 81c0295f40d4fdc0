"""The decimated, orthonormal wavelet transform."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsure.support.filters import Border, pad_to_multiple
from torchsure.support.images import Size, size_of
from torchsure.transforms.banks import Wavelet, atom_width, filter_bank, round_trip_error
from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.coefficients import Coefficients
from torchsure.transforms.polyphase import Polyphase, merge_plane, split_plane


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
        self.dilation = bands
        self.default_levels = 4 if bands == 2 else 2
        self.orthonormal = border == "periodic"
        self.tap_error = round_trip_error(taps)
        self.extra = 0 if self.orthonormal else self.length - bands
        lead = (self.length - bands) // 2 if self.orthonormal else self.extra
        self.analysis = Polyphase(taps[:, None, None], bands, lead, border)
        self.synthesis = self.analysis.transposed()

    def cascade(self, image: Tensor, levels: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The lowpass band and the details of each level, the finest first."""
        for _ in range(levels):
            height, width = (-(-(side + self.extra) // self.dilation) for side in size_of(image))
            if self.border == "periodic":
                image = pad_to_multiple(image, self.dilation)
            image, *details = split_plane(self.analysis, image, (height, width))
            yield image, torch.stack(details, -3)

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        steps = list(self.cascade(image, levels))
        return Coefficients(steps[-1][0], tuple(details for _, details in steps), size_of(image))

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        image = coefficients.lowpass
        sizes = [coefficients.size, *(size_of(details) for details in coefficients.details[:-1])]
        for details, size in zip(coefficients.details[::-1], sizes[::-1], strict=True):
            image = merge_plane(self.synthesis, [image, *details.unbind(-3)], size)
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
        ones = like.new_ones(self.dilation**2 - 1)
        white = torch.nn.functional.pad(ones[:, None, None], [radius] * 4)
        return [BandNoise(ones, ones, white, 0 * white, 0 * white)] * levels
