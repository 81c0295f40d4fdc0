"""Orthonormal filter banks: by name, or as the user's own taps."""

from collections.abc import Sequence

import numpy as np
import pywt
from torch import Tensor

from torchsure.support.images import Array

Wavelet = str | Sequence[Sequence[float]] | Array | Tensor

_TOLERANCE = 1e-6

# The first halves of the two lowest filters of Alkin and Caglar, IEEE Trans. Signal Processing
# 43(7), 1995. Symmetry and modulation give the rest.
_ALKIN_CAGLAR = (
    (0.036796442259, -0.024067904384, -0.064951364125, -0.042483542576,
     -0.030838286810, 0.174767766545, 0.409804433561, 0.540933249858),
    (0.024067904384, -0.036796442259, -0.042483542576, -0.064951364125,
     -0.174767766545, 0.030838286810, 0.540933249858, 0.409804433561),
)  # fmt: skip


def filter_bank(wavelet: Wavelet) -> Array:
    """The bank's synthesis filters, (M, L) with the lowpass first and L a multiple of M."""
    if isinstance(wavelet, str):
        return _named_bank(wavelet)
    rows = wavelet.tolist() if isinstance(wavelet, Tensor) else wavelet
    try:
        taps = np.array(rows, dtype=np.float64)
    except (TypeError, ValueError):
        taps = np.empty(0)
    if taps.ndim != 2 or len(taps) < 2 or not taps.size:
        raise ValueError("a wavelet is a name, or two or more filters of equal length, (M, L)")
    taps = np.pad(taps, ((0, 0), (0, -taps.shape[1] % len(taps))))
    if not (error := orthonormality_error(taps)) <= _TOLERANCE:
        raise ValueError(
            f"the filter bank is not orthonormal: its filters, shifted by multiples of "
            f"{len(taps)}, miss that by {error:.2g}, and the limit is {_TOLERANCE:g}"
        )
    return taps


def orthonormality_error(taps: Array) -> float:
    """The largest summed deviation of one filter's inner products from orthonormality."""
    bands, length = taps.shape
    products = np.array([[np.correlate(one, other, "full") for other in taps] for one in taps])
    products[..., length - 1] -= np.eye(bands)
    return float(np.abs(products[..., (length - 1) % bands :: bands]).sum((1, 2)).max())


def round_trip_error(taps: Array) -> float:
    """A bound on what the rounding of `taps` does to a round trip over two axes and four levels."""
    return 8 * orthonormality_error(taps)


def atom_width(length: int, bands: int, level: int) -> int:
    """The pixels under an atom of an iterated bank; the finest level is 0."""
    return int((length - 1) * (bands ** (level + 1) - 1) // (bands - 1) + 1)


def _named_bank(name: str) -> Array:
    if name == "alkin-caglar":
        even, odd = np.array(_ALKIN_CAGLAR)
        first, second = np.r_[even, even[::-1]], np.r_[odd, -odd[::-1]]
        signs = (-1.0) ** np.arange(len(first))
        return np.stack([first, second, signs * second, signs * first])
    if name not in pywt.wavelist(kind="discrete") or not (wavelet := pywt.Wavelet(name)).orthogonal:
        raise ValueError(
            f"{name!r} is not an orthonormal wavelet; use 'haar', 'dbN', 'symN', 'coifN', "
            "'dmey', 'alkin-caglar', or an array of filters"
        )
    return np.array([wavelet.rec_lo, wavelet.rec_hi])
