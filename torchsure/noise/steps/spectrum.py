"""Noise that is correlated in space, and the filter that whitens it."""

import math

import pywt
import torch
from torch import Tensor

from torchsure.noise.steps.base import Attributes, Remainder, Step
from torchsure.noise.steps.channels import Channels, mix
from torchsure.support.filters import Border, pad, trim
from torchsure.support.images import Size, size_of

WAVELET = pywt.Wavelet("sym4")
FILTER_REACH = 48
"""The radius in pixels of the whitening filter and its inverse."""

_DESIGN_SIZE = (64, 64)
_DESIGN_STEPS = 8
_DYNAMIC_RANGE = 1e-3
_SILENT = 1e-4
"""A plane with less than this share of the strongest one's level has only rounding."""


class Spectrum(Step):
    """Filters each of the `opponent_axes` by the inverse of its noise's spectrum."""

    bands: Tensor  # (..., C, levels, 3): the level in each wavelet band; see `Noise.per_band`
    margin: float = 1.0  # see `Remainder`

    kind = "correlated"
    reach = FILTER_REACH
    is_filter = True
    is_isotropic = False

    def there(self, image: Tensor) -> Tensor:
        return _filtered(mix(opponent_axes(image.shape[1], image), image), -self._log_gains())

    def back(self, image: Tensor, removed: Tensor) -> Tensor:
        return self._coloured(removed, "symmetric")

    def draw(self, image: Tensor, noise: Tensor) -> Tensor:
        """Mirrored draws would be too strong at the borders."""
        return self._coloured(noise * (self.bands > 0).any((-2, -1), True).to(image), "periodic")

    def variance(self, image: Tensor, variance: Tensor) -> Tensor:
        return self._of_pixels().variance(image, variance)

    def remainder(self, sample: Tensor, valid: Tensor, after: Remainder) -> Remainder:
        largest = self.bands.amax((-2, -1))
        noisy = largest > _SILENT * largest.amax(-1, True)
        std = self.margin * after.std * noisy
        return after.rough()._replace(std=std, margin=self.margin)

    def attributes(self, after: Attributes) -> Attributes:
        return self._of_pixels().attributes({}) | {"bands": self.bands}

    def words(self, after: list[str]) -> list[str]:
        return self._of_pixels().words([])

    def _coloured(self, white: Tensor, border: Border) -> Tensor:
        coloured = _filtered(white, self._log_gains(), border)
        return mix(opponent_axes(white.shape[1], white).mT, coloured)

    def _of_pixels(self) -> Channels:
        axes = opponent_axes(self.bands.shape[-3], self.bands)
        return Channels.of(axes.mT * pixel_variance(self.bands)[..., None, :] @ axes)

    def _log_gains(self) -> Tensor:
        """(..., levels, 3), whose smooth blend colours white noise to the levels of the `bands`.

        Neighbouring bands overlap, so the gains differ a little more than the levels do.
        """
        bands = self.bands
        floor = _DYNAMIC_RANGE * bands.amax((-2, -1), keepdim=True)
        target = torch.maximum(bands, torch.where(floor > 0, floor, 1)).log().flatten(-2)
        shares = _band_shares(_DESIGN_SIZE, bands.shape[-2], bands).flatten(1)
        gains = target
        for _ in range(_DESIGN_STEPS):
            reached = (2 * gains @ shares).exp() @ shares.T / shares.sum(1)
            gains = gains + target - reached.log() / 2
        return gains.reshape(bands.shape)


def opponent_axes(channels: int, like: Tensor) -> Tensor:
    """(C, C), an axis a row: opponent colours for three channels, else the channels themselves."""
    if channels != 3:
        return torch.eye(channels, dtype=like.dtype, device=like.device)
    axes = like.new_tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]])
    return torch.nn.functional.normalize(axes, dim=1)


def pixel_variance(bands: Tensor) -> Tensor:
    """(...): the variance of a pixel whose wavelet bands have the levels (..., levels, 3)."""
    variances = bands.square().mean(-1)
    depth = torch.arange(bands.shape[-2], device=bands.device)
    return torch.add(
        (variances * 0.75 / 4**depth).sum(-1), variances[..., -1], alpha=0.25 ** len(depth)
    )


def _filtered(image: Tensor, log_gains: Tensor, border: Border = "symmetric") -> Tensor:
    extended = pad(image, FILTER_REACH, border)
    size, width = [_fast_length(side) for side in size_of(extended)], 2 * FILTER_REACH + 1
    # Taps that do not depend on the image's size give a tile what they give the whole.
    shares = _band_shares((width, width), log_gains.shape[-2], image)[..., : FILTER_REACH + 1]
    gains = torch.tensordot(log_gains.to(image).flatten(-2), shares, 1).exp()
    taps = torch.fft.fftshift(torch.fft.irfft2(gains, (width, width)), (-2, -1))
    # The taps are even, so their transform is real, and two small products give it.
    down, across = (_cosines(length, image) for length in size)
    response = down @ taps @ across[: size[1] // 2 + 1].T
    filtered: Tensor = torch.fft.irfft2(torch.fft.rfft2(extended, size) * response, size)
    return trim(filtered[..., : extended.shape[-2], : extended.shape[-1]], FILTER_REACH)


def _fast_length(length: int) -> int:
    """Rounded up to four binary digits, since a large prime factor triples the time of an FFT."""
    return length + -length % (1 << (length.bit_length() - 4))


def _cosines(length: int, like: Tensor) -> Tensor:
    """(length, taps): the real part of the DFT of each tap."""
    lags = torch.arange(-FILTER_REACH, FILTER_REACH + 1, device=like.device)
    return _phases(torch.arange(length, device=like.device), lags, length, like).cos()


def _phases(bins: Tensor, delays: Tensor, length: int, like: Tensor) -> Tensor:
    return (bins[:, None] * delays % length).to(like) * (2 * math.pi / length)


def _band_shares(size: Size, levels: int, like: Tensor) -> Tensor:
    """(3 · levels, H, W): each band's share of each DFT bin. The shares sum to 1."""
    taps = like.new_tensor(WAVELET.rec_lo)
    delays = torch.arange(len(taps), device=like.device)

    def lowpass(length: int, level: int) -> Tensor:
        phases = _phases(torch.arange(length, device=like.device) << level, delays, length, like)
        return ((phases.cos() @ taps).square() + (phases.sin() @ taps).square()) / 2

    shares, rest = [], like.new_ones(size)
    for level in range(levels):
        rows, columns = lowpass(size[0], level)[:, None], lowpass(size[1], level)
        shares += [rest * (1 - rows) * columns, rest * rows * (1 - columns)]
        shares.append(rest * (1 - rows) * (1 - columns))
        rest = rest * rows * columns
    return torch.stack([*shares[:-3], *(share + rest / 3 for share in shares[-3:])])
