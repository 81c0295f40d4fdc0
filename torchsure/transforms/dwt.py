"""The decimated wavelet transform."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsure.support.filters import Border
from torchsure.transforms.banks import Wavelet
from torchsure.transforms.base import BandNoise
from torchsure.transforms.coefficients import Coefficients, Shape
from torchsure.transforms.dwt_steps import Butterfly, SeparableStep
from torchsure.transforms.polyphase import Lengths
from torchsure.transforms.wavelet import WaveletTransform


class DWT(WaveletTransform):
    """The separable M-band wavelet transform of signals, images or volumes.

    For M = 2 it equals `pywt.wavedecn`. Images have the bands of `pywt.wavedec2` in its order:
    horizontal, vertical, diagonal. In general a level has M^dims − 1 bands, in which the first
    axis's filter changes fastest: "daa", "ada", "dda", "aad" and so on for volumes.

    An axis of n samples gets at most log_M n levels. Later levels leave it alone, and lack the
    bands that would be highpass along it: 5×64×64 has 7, 7, 3 and 3 bands.

    With periodic borders (PyWavelets' "periodization") and an orthogonal wavelet it is orthonormal
    where the sides are multiples of M^levels. Other sides are first extended by mirroring, a level
    at a time. Symmetric borders give a few more coefficients than samples. The round trip is exact
    in every case.

    Args:
        wavelet: the name of an orthogonal or biorthogonal wavelet in PyWavelets, "alkin-caglar"
            (4 bands), or the synthesis filters (M, L) of an orthonormal bank, the lowpass first.
        levels: the depth; by default 4 for two bands and 2 for more, or as many as fit.
        border: "periodic" or "symmetric".
        dims: how many of the last axes are transformed: 1, 2 or 3.

    Examples:
        >>> dwt, image = ts.transforms.DWT("db2", levels=2), torch.rand(3, 32, 32)
        >>> coefficients = dwt(image)
        >>> [tuple(level.shape) for level in coefficients.details]
        [(3, 3, 16, 16), (3, 3, 8, 8)]
        >>> torch.allclose(dwt.inverse(coefficients), image, atol=1e-5)
        True
    """

    def __init__(
        self,
        wavelet: Wavelet = "sym8",
        levels: int | None = None,
        *,
        border: Border = "periodic",
        dims: int = 2,
    ) -> None:
        super().__init__(wavelet, levels, border, dims)
        self.default_levels = 4 if self.dilation == 2 else 2
        self.orthonormal = border == "periodic" and not self.biorthogonal
        overlap = self.length - self.dilation
        self.lead = overlap // 2 if border == "periodic" else overlap
        self.step = (
            SeparableStep(self.bank, self.lead, border, dims)
            if overlap
            else Butterfly(self.bank.analysis, dims)
        )

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        size, lowpass, details = self.size_of(image), image, []
        for level in range(levels):
            lengths = {axis: lowpass.shape[axis] for axis in self.split_axes(size, level)}
            lowpass, bands = self.step.split(lowpass, lengths)
            details.append(bands)
        return Coefficients(lowpass, tuple(details), size)

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        return self.lowpass_of(coefficients, -1)

    def transpose(self, coefficients: Coefficients) -> Tensor:
        return self._ascend(self.step.transpose, coefficients, -1)

    def lowpass_of(self, coefficients: Coefficients, level: int) -> Tensor:
        """The lowpass band beside the details of `level`; that of level -1 is the image."""
        return self._ascend(self.step.merge, coefficients, level)

    def overhang(self, level: int) -> int:
        if self.border == "periodic":
            return 0
        return (self.support(level) - self.stride(level)) // (2 * self.stride(level))

    def level_statistics(
        self, size: Shape, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        if self.biorthogonal or len(self.split_axes(size, levels - 1)) < self.dims:
            return super().level_statistics(size, levels, radius, like)
        ones = like.new_ones(self.bands)
        white = torch.nn.functional.pad(ones.view(-1, *[1] * self.dims), [radius] * 2 * self.dims)
        return [BandNoise(ones, ones, white, 0 * white, 0 * white)] * levels

    def _ascend(
        self,
        merge: Callable[[Tensor, Tensor, Lengths], Tensor],
        coefficients: Coefficients,
        level: int,
    ) -> Tensor:
        lowpass, details, size = coefficients.lowpass, coefficients.details, coefficients.size
        for coarser in range(len(details) - 1, level, -1):
            finer = details[coarser - 1].shape if coarser else size
            lengths = {axis: finer[axis] for axis in self.split_axes(size, coarser)}
            lowpass = merge(lowpass, details[coarser], lengths)
        return lowpass
