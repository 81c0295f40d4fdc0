"""The real M-band dual-tree transform."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsure.support.filters import lags, pad_to_multiple
from torchsure.support.images import size_of
from torchsure.support.precision import Constant
from torchsure.transforms.banks import Wavelet, atom_width, filter_bank, round_trip_error
from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.coefficients import Coefficients, Shape
from torchsure.transforms.folding import crop, fold_mirrored


class DualTree(Transform):
    """Two orthonormal trees whose wavelets are Hilbert pairs: a tight frame, twice redundant.

    Section IV-B of Chaux, Duval, Benazza-Benyahia and Pesquet, "A nonlinear Stein based estimator
    for multichannel image denoising", IEEE Trans. Signal Processing 56(8), 2008.

    A level holds the bands of `DWT`, and then those of the dual tree. Bands that are highpass along
    both axes are mixed by (42): the sum of the trees takes the first place and their difference the
    second, and they see opposite diagonals. `lowpass` is (..., 2, h, w). The inverse is the one of
    least squares, the mean of both trees' images.

    The dual filters have no finite length, so the work is done on the DFT, with periodic borders.
    Sides are first mirrored to a multiple of M^levels.

    Args:
        wavelet: an orthonormal one, as for `DWT`.
        levels: as for `DWT`.
    """

    trees = 2

    def __init__(self, wavelet: Wavelet = "sym8", levels: int | None = None) -> None:
        super().__init__(levels, "periodic")
        bank = filter_bank(wavelet)
        if not bank.orthonormal:
            raise ValueError(f"DualTree needs an orthonormal wavelet; {wavelet!r} is biorthogonal")
        taps = bank.analysis
        bands, self.length = taps.shape
        self.dilation, self.bands = bands, 2 * (bands**2 - 1)
        self.default_levels = 4 if bands == 2 else 2
        self.tap_error = round_trip_error(*bank)
        self.taps = Constant(taps)
        highpass = np.arange(bands) > 0
        self.mixed = Constant(np.outer(highpass, highpass).ravel()[1:, None, None])

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        bands = self.dilation
        spectrum = torch.fft.fft2(pad_to_multiple(image, bands**levels))[..., None, :, :]
        spectrum = spectrum * _shift_plane(spectrum)
        details = []
        for _ in range(levels):
            rows, columns = (self._responses(length, image) for length in size_of(spectrum))
            # Decimation adds up the M aliases of each frequency.
            aliases = spectrum.unflatten(-1, (bands, -1))[..., None, :, :, :]
            split = (aliases * columns[:, :, None]).sum(-2)
            aliases = split.unflatten(-2, (bands, -1))[..., None, :, :, :]
            split = (aliases * rows[:, None, ..., None]).sum(-3).flatten(-4, -3) / bands**2
            spectrum = split[..., 0, :, :]
            details.append(self._mix(torch.fft.ifft2(split[..., 1:, :, :]).real).flatten(-4, -3))
        return Coefficients(
            torch.fft.ifft2(spectrum).real.contiguous(), tuple(details), size_of(image)
        )

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        return crop(self._extended(coefficients), coefficients.size)

    def transpose(self, coefficients: Coefficients) -> Tensor:
        return fold_mirrored(self.trees * self._extended(coefficients), coefficients.size)

    def _extended(self, coefficients: Coefficients) -> Tensor:
        """The synthesis, with the mirrored margins still on."""
        bands = self.dilation
        spectrum = torch.fft.fft2(coefficients.lowpass)
        for details in coefficients.details[::-1]:
            rows, columns = (
                self._responses(bands * length, details).conj() for length in size_of(details)
            )
            highpass = torch.fft.fft2(self._mix(details.unflatten(-3, (2, -1))))
            split = torch.cat([spectrum[..., None, :, :], highpass], -3).unflatten(
                -3, (bands, bands)
            )
            merged = (split[..., None, :, :] * rows[:, None, ..., None]).sum(-4).flatten(-3, -2)
            spectrum = (merged[..., None, :] * columns[:, :, None]).sum(-4).flatten(-2)
        spectrum = (spectrum * _shift_plane(spectrum).conj()).mean(-3)
        image: Tensor = torch.fft.ifft2(spectrum).real
        return image

    def support(self, level: int) -> int:
        # A Hilbert transform has tails, which matter for short filters.
        return atom_width(max(self.length, 8 * self.dilation), self.dilation, level)

    def twinned(self, like: Tensor) -> Tensor:
        return 1 - self.mixed.like(like).flatten().repeat(2)

    def level_statistics(
        self, size: Shape, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        """Exact: noise is white within a tree, and (44) to (47) give the rest."""
        lengths = [side + -side % self.dilation**levels for side in size]
        rows, columns = (self._between_trees(length, levels, radius, like) for length in lengths)
        mixed = self.mixed.like(like)
        white = torch.nn.functional.pad(torch.ones_like(mixed), [radius] * 4).repeat(2, 1, 1)
        statistics = []
        for down, along in zip(rows, columns, strict=True):
            plane = (along[:, :, None, None, :] * down[:, None, :, :, None]).flatten(1, 2)[:, 1:]
            ahead, behind = plane[0], plane[0].flip(-2, -1)
            even, odd = mixed * (ahead + behind) / 2, (behind - ahead) / 2
            partner = torch.cat([torch.lerp(ahead, odd, mixed), torch.lerp(behind, -odd, mixed)])
            parent = mixed * (plane[1] + plane[2]) / 2
            neighbours = white + torch.cat([even, -even])
            variance = neighbours[:, radius, radius]
            statistics.append(
                BandNoise(variance, variance / 2, neighbours, partner, torch.cat([parent, -parent]))
            )
        return statistics

    def _between_trees(self, length: int, levels: int, radius: int, like: Tensor) -> list[Tensor]:
        """For each level, (3, filter, lag) along one axis.

        The three are the covariances of the dual band with the primal one, of the dual band with
        the primal parent, and of the primal band with the dual parent.
        """
        bands, results = self.dilation, []
        spectrum = _half_sample_shift(length, like)[1]
        for level in range(levels):
            primal, dual = self._responses(len(spectrum), like)
            cross = (spectrum.unflatten(0, (bands, -1)) * dual[:, None] * primal.conj()).mean(-2)
            spectrum = cross[0, 0]
            parents = cross.new_zeros(2, bands, len(spectrum))
            if level + 1 < levels:
                coarser = self._responses(len(spectrum), like).flatten(-2).conj()
                parents = torch.stack([cross[:, 0], cross[0].conj()]) * coarser
            same, by_child = torch.fft.ifft(cross.diagonal().T).real, torch.fft.ifft(parents).real
            children = torch.stack([by_child.roll(-child, -1) for child in range(bands)]).mean(0)
            results.append(lags(torch.cat([same[None], children]), radius, -1))
        return results

    def _mix(self, trees: Tensor) -> Tensor:
        """(42) on (..., tree, band, h, w), which is its own inverse."""
        primal, dual = trees.unbind(-4)
        rotated = torch.stack([primal + dual, primal - dual], -4) * 0.5**0.5
        return torch.where(self.mixed.like(trees) > 0, rotated, trees)

    def _responses(self, length: int, like: Tensor) -> Tensor:
        """(tree, filter, alias, frequency): the analysis filters on a DFT of `length`."""
        bands = self.dilation
        bins, frequencies = _frequencies(length, like)
        delays = torch.arange(self.length, device=like.device) - (self.length - bands) // 2
        # Whole turns are taken off as integers, so that float32 keeps its precision.
        turns = (delays[:, None] * bins % length).to(frequencies) / length
        waves = torch.exp(2j * math.pi * turns)
        primal = (self.taps.like(frequencies)[:, :, None] * waves).sum(1)
        highpass = frequencies.sign() * math.pi / 2 - frequencies / 2
        alias = (bins.sign() * (bands * bins.abs() // length)).to(frequencies)
        lowpass = (bands - 1) * frequencies / 2 - math.pi * alias
        # A bank whose filters do not vanish at these bins stays orthonormal only with one phase.
        lowpass = torch.where(bands * bins % length == 0, highpass, lowpass)
        dual = primal * torch.exp(1j * torch.stack([lowpass, *[highpass] * (bands - 1)]))
        return torch.unflatten(torch.stack([primal, dual]), -1, (bands, -1))


def _shift_plane(spectrum: Tensor) -> Tensor:
    rows, columns = (_half_sample_shift(length, spectrum) for length in size_of(spectrum))
    return rows[:, :, None] * columns[:, None, :]


def _half_sample_shift(length: int, like: Tensor) -> Tensor:
    """(tree, frequency): 1, and the shift that makes the finest dual wavelets Hilbert pairs."""
    bins, frequencies = _frequencies(length, like)
    phase = frequencies / 2 * (2 * bins.abs() != length)
    return torch.exp(1j * torch.stack([0 * phase, phase]))


def _frequencies(length: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The signed bins of a DFT, and their frequencies in [−π, π), at the precision of `like`."""
    bins = (torch.arange(length, device=like.device) + length // 2) % length - length // 2
    return bins, bins.to(like.real.dtype) * (2 * math.pi / length)
