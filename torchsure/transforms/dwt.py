"""The decimated, orthonormal wavelet transform."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchsure.support.filters import cut
from torchsure.support.images import Size, size_of
from torchsure.transforms.banks import Wavelet, filter_bank, orthonormality_error
from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.coefficients import Coefficients
from torchsure.transforms.polyphase import Polyphase, merge_plane, split_plane


class DWT(Transform):
    """The separable M-band wavelet transform, with periodic borders.

    For M = 2 it equals `pywt.wavedec2(..., mode="periodization")`, with the bands in the same
    order: horizontal, vertical, diagonal. In general a level has M² − 1 bands, and band
    M·n + m − 1 has filter m down the columns and filter n along the rows.

    It is orthonormal where the sides are multiples of M^levels. Other sides are first extended by
    mirroring, a level at a time; the round trip stays exact.

    Args:
        wavelet: an orthogonal wavelet's name in PyWavelets, "alkin-caglar" (4 bands), or the
            synthesis filters (M, L) of an orthonormal bank, the lowpass first.
        levels: the depth; by default 4 for two bands and 2 for more, or as many as fit.
    """

    orthonormal = True

    def __init__(self, wavelet: Wavelet = "sym8", levels: int | None = None) -> None:
        super().__init__(levels)
        taps = filter_bank(wavelet)
        bands, self.length = taps.shape
        self.dilation = bands
        self.default_levels = 4 if bands == 2 else 2
        self.tap_error = 8 * orthonormality_error(taps)
        lead = (self.length - bands) // 2
        self.analysis = Polyphase(taps[:, None, None], bands, lead, "periodic")
        # Delay the filters until their lead is a whole number of coefficients.
        delay = -lead % bands
        phases = np.pad(taps, ((0, 0), (delay, -delay % bands))).reshape(bands, -1, bands)
        transposed = phases[:, ::-1].transpose(2, 0, 1)[None]
        synthesis_lead = phases.shape[1] - 1 - (lead + delay) // bands
        self.synthesis = Polyphase(transposed, 1, synthesis_lead, "periodic")

    def cascade(self, image: Tensor, levels: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The lowpass band and the details of each level, the finest first."""
        for _ in range(levels):
            for axis in (-2, -1):
                length = image.shape[axis]
                image = cut(image, 0, length + -length % self.dilation, axis, "symmetric")
            image, *details = split_plane(self.analysis, image)
            yield image, torch.stack(details, -3)

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        steps = list(self.cascade(image, levels))
        return Coefficients(steps[-1][0], tuple(details for _, details in steps), size_of(image))

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        image = coefficients.lowpass
        sizes = [coefficients.size, *(size_of(details) for details in coefficients.details[:-1])]
        for details, (height, width) in zip(coefficients.details[::-1], sizes[::-1], strict=True):
            image = merge_plane(self.synthesis, [image, *details.unbind(-3)], self.dilation)
            image = image[..., :height, :width]
        return image

    def support(self, level: int) -> int:
        return int((self.length - 1) * (self.stride(level) - 1) // (self.dilation - 1) + 1)

    def level_statistics(
        self, size: Size, levels: int, radius: int, like: Tensor
    ) -> tuple[BandNoise, ...]:
        ones = like.new_ones(self.dilation**2 - 1)
        white = torch.nn.functional.pad(ones[:, None, None], [radius] * 4)
        statistics = []
        for level in range(levels):
            # The coefficients that odd sides add share the pixels' degrees of freedom.
            height, width = (side / (side + -side % self.stride(level)) for side in size)
            statistics.append(BandNoise(ones, ones * height * width, white, 0 * white, 0 * white))
        return tuple(statistics)
