"""Spatially correlated noise: from a level in each wavelet band to a filter that whitens it."""

import math

import pywt
import torch
from torch import Tensor

from torchsure.support.filters import pad
from torchsure.support.images import Size, size_of

WAVELET = pywt.Wavelet("sym4")
FILTER_REACH = 48
"""The radius in pixels of the whitening filter and its inverse."""

_DESIGN_SIZE = (64, 64)
_DESIGN_STEPS = 8
_DYNAMIC_RANGE = 1e-3


def opponent_axes(channels: int, like: Tensor) -> Tensor:
    """(C, C), an axis a row: opponent colours for three channels, else the channels themselves."""
    if channels != 3:
        return torch.eye(channels, dtype=like.dtype, device=like.device)
    axes = like.new_tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]])
    return torch.nn.functional.normalize(axes, dim=1)


def shared_by_colours(bands: Tensor) -> Tensor:
    """(B,): whether levels (B, C, levels, 3) are those of a camera, whose colours share noise.

    Its opponent colours differ, where independent channels give equal rows, and gray rows of 0.
    """
    if bands.shape[1] != 3:
        return torch.zeros_like(bands[:, 0, 0, 0], dtype=torch.bool)
    return ((bands[:, 0] != bands[:, 1]) & (bands[:, 1] > 0)).any((1, 2))


def pixel_variance(bands: Tensor) -> Tensor:
    """(...): the variance of a pixel whose wavelet bands have the levels (..., levels, 3)."""
    variances = bands.square().mean(-1)
    depth = torch.arange(bands.shape[-2], device=bands.device)
    return torch.add(
        (variances * 0.75 / 4**depth).sum(-1), variances[..., -1], alpha=0.25 ** len(depth)
    )


def design_filter(bands: Tensor) -> Tensor:
    """Log gains, (..., levels, 3), whose smooth blend colours white noise to these band levels.

    Neighbouring bands overlap, so the gains differ a little more than the levels do.
    """
    floor = _DYNAMIC_RANGE * bands.amax((-2, -1), keepdim=True)
    target = torch.maximum(bands, torch.where(floor > 0, floor, 1)).log().flatten(-2)
    shares = _band_shares(_DESIGN_SIZE, bands.shape[-2], bands).flatten(1)
    gains = target
    for _ in range(_DESIGN_STEPS):
        gains = gains + target - ((2 * gains @ shares).exp() @ shares.T / shares.sum(1)).log() / 2
    return gains.reshape(bands.shape)


def apply_filter(image: Tensor, log_gains: Tensor) -> Tensor:
    """Filter (..., H, W), mirrored at its borders, with what `design_filter` gave."""
    extended = pad(image, FILTER_REACH, "symmetric")
    size, width = size_of(extended), 2 * FILTER_REACH + 1
    # Taps that do not depend on the image's size give a tile what they give the whole.
    shares = _band_shares((width, width), log_gains.shape[-2], image)[..., : FILTER_REACH + 1]
    gains = torch.tensordot(log_gains.to(image).flatten(-2), shares, 1).exp()
    taps = torch.fft.fftshift(torch.fft.irfft2(gains, (width, width)), (-2, -1))
    filtered: Tensor = torch.fft.irfft2(
        torch.fft.rfft2(extended) * torch.fft.rfft2(taps, size), size
    )
    return filtered[..., width - 1 :, width - 1 :]


def _band_shares(size: Size, levels: int, like: Tensor) -> Tensor:
    """(3 · levels, H, W): each band's share of each DFT bin. The shares sum to 1."""
    taps = like.new_tensor(WAVELET.rec_lo)
    delays = torch.arange(len(taps), device=like.device)

    def lowpass(length: int, level: int) -> Tensor:
        bins = torch.arange(length, device=like.device) << level
        phases = (bins[:, None] * delays % length).to(like) * (2 * math.pi / length)
        return ((phases.cos() @ taps).square() + (phases.sin() @ taps).square()) / 2

    shares, rest = [], like.new_ones(size)
    for level in range(levels):
        rows, columns = lowpass(size[0], level)[:, None], lowpass(size[1], level)
        shares += [rest * (1 - rows) * columns, rest * rows * (1 - columns)]
        shares.append(rest * (1 - rows) * (1 - columns))
        rest = rest * rows * columns
    return torch.stack([*shares[:-3], *(share + rest / 3 for share in shares[-3:])])
