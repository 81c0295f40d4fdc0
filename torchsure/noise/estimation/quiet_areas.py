"""Spatially correlated noise, from the quietest areas of each wavelet band."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.noise.steps.channels import mix
from torchsure.noise.steps.spectrum import WAVELET, Spectrum, opponent_axes
from torchsure.support.filters import box_sum, correlate
from torchsure.support.precision import safe_divide, safe_sqrt, to_float64
from torchsure.support.statistics import nan_quantile

MIN_SIDE = 64
_WINDOW = 7
_SPREAD = 0.065
"""The relative standard deviation of a window's level in pure noise."""


class _Expectation(NamedTuple):
    """What is assumed of each level, the finest first."""

    quiet_share: tuple[float, ...]  # of the area that is free of signal
    # Noise levels off at coarse scales and signal does not: from the third level on, the rise from
    # one level to the next is at most this power of the rise before it.
    flattening: tuple[float, ...]


_BRIGHTNESS = _Expectation((0.5, 0.25, 0.08, 0.03), (0.5, 0.5))
# Colour differences hold far less fine detail, and demosaicing spreads their noise wider.
_COLOUR = _Expectation((0.65, 0.55, 0.4, 0.25), (1.1, 0.6))


def correlated_noise(image: Tensor, valid: Tensor) -> Spectrum:
    """From images (B, C, H, W) of at least `MIN_SIDE`, and their `valid` pixels, (B, 1, H, W)."""
    brightness, colour = _planes(image)
    parts = [_levels(brightness, valid, _BRIGHTNESS)]
    if colour is not None:
        parts.append(_levels(colour, valid, _COLOUR))
    return Spectrum(to_float64(torch.cat(parts, 1)))


def _planes(image: Tensor) -> tuple[Tensor, Tensor | None]:
    """The brightness and the colour differences of three channels, or else all channels."""
    planes = mix(opponent_axes(image.shape[1], image), image - image.mean((-2, -1), keepdim=True))
    return (planes[:, :1], planes[:, 1:]) if image.shape[1] == 3 else (planes, None)


def _levels(planes: Tensor, valid: Tensor, expected: _Expectation) -> Tensor:
    pairs = zip(expected.quiet_share, _window_energies(planes, valid), strict=False)
    return _levelled_off(
        [_quiet_levels(energies, share) for share, energies in pairs], expected.flattening
    )


def _window_energies(lowpass: Tensor, valid: Tensor) -> Iterator[Tensor]:
    """For each level that fits, (B, C, 3, windows): mean squares, or NaN where unusable."""
    missing = (~valid).to(lowpass.dtype)
    while min(lowpass.shape[-2:]) >= WAVELET.dec_len + 2 * _WINDOW:
        lowpass, *details = _split(lowpass, WAVELET.rec_lo, WAVELET.rec_hi)
        (missing,) = _split(missing, [1] * WAVELET.dec_len)
        energies = box_sum(torch.stack(details, 2).square(), _WINDOW).flatten(-2) / _WINDOW**2
        total = energies.mean(2, keepdim=True)
        clipped = total <= 1e-6 * total.mean(-1, keepdim=True)
        incomplete = box_sum(missing, _WINDOW).flatten(-2)[:, :, None] > 0
        yield torch.where(clipped | incomplete, torch.nan, energies)


def _quiet_levels(energies: Tensor, share: float) -> Tensor:
    """(B, C, 3): a quantile of the windows' level, split among the bands as in the quiet ones."""
    total = energies.mean(2, keepdim=True)
    quiet = nan_quantile(total, share)
    split = torch.where(total <= quiet, energies, 0).sum(-1)
    variances = quiet[..., 0] * safe_divide(split, split.mean(-1, keepdim=True))
    return safe_sqrt(variances) / (1 + _SPREAD * NormalDist().inv_cdf(share))


def _split(image: Tensor, *filters: list[float]) -> list[Tensor]:
    """One decimated level, from the pixels alone: a border's extension has other noise."""
    halves = [correlate(image, taps, -1)[..., ::2] for taps in filters]
    return [correlate(half, taps, -2)[..., ::2, :] for half in halves for taps in filters]


def _levelled_off(levels: list[Tensor], flattening: tuple[float, ...]) -> Tensor:
    levels[1:2] = [level.where(level > 0, levels[0]) for level in levels[1:2]]
    for index, power in zip(range(2, len(levels)), flattening, strict=False):
        older, last, this = (
            level.mean(-1, keepdim=True) for level in levels[index - 2 : index + 1]
        )
        limit = last * safe_divide(last, older).clamp(min=1) ** power
        # A level with no usable window continues the last.
        capped = levels[index] * safe_divide(limit, this).clamp(max=1)
        levels[index] = torch.where(this > 0, capped, last)
    return torch.stack(levels, 2)
