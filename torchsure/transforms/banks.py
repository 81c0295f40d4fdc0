"""Filter banks: by name, or as the user's own taps."""

from collections.abc import Sequence
from typing import NamedTuple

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


class FilterBank(NamedTuple):
    """The atoms of one level, each (M, L), with the lowpass first and L a multiple of M.

    A coefficient is the inner product with an `analysis` atom, and weighs a `synthesis` atom.
    """

    analysis: Array
    synthesis: Array

    @property
    def orthonormal(self) -> bool:
        return bool(np.array_equal(self.analysis, self.synthesis))


def filter_bank(wavelet: Wavelet) -> FilterBank:
    """The bank of that name, or the orthonormal one with those taps."""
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
    if not (error := _duality_error(taps, taps)) <= _TOLERANCE:
        raise ValueError(
            f"the filter bank is not orthonormal: its filters, shifted by multiples of "
            f"{len(taps)}, miss that by {error:.2g}, and the limit is {_TOLERANCE:g}"
        )
    return FilterBank(taps, taps)


def round_trip_error(analysis: Array, synthesis: Array, dims: int = 2) -> float:
    """A bound on what the rounding of the taps does to a round trip over four levels."""
    return 4 * dims * _duality_error(analysis, synthesis)


def atom_width(length: int, bands: int, level: int) -> int:
    """The pixels under an atom of an iterated bank; the finest level is 0."""
    return int((length - 1) * (bands ** (level + 1) - 1) // (bands - 1) + 1)


def _duality_error(analysis: Array, synthesis: Array) -> float:
    """The largest summed deviation of one filter's inner products from biorthogonality."""
    bands, length = analysis.shape
    products = np.array([[np.correlate(one, two, "full") for two in synthesis] for one in analysis])
    products[..., length - 1] -= np.eye(bands)
    return float(np.abs(products[..., (length - 1) % bands :: bands]).sum((1, 2)).max())


def _named_bank(name: str) -> FilterBank:
    if name == "alkin-caglar":
        even, odd = np.array(_ALKIN_CAGLAR)
        first, second = np.r_[even, even[::-1]], np.r_[odd, -odd[::-1]]
        signs = (-1.0) ** np.arange(len(first))
        taps = np.stack([first, second, signs * second, signs * first])
        return FilterBank(taps, taps)
    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"{name!r} is not a discrete wavelet; use 'haar', 'dbN', 'symN', 'coifN', 'dmey', "
            "'biorN.M', 'rbioN.M', 'alkin-caglar', or an array of filters"
        )
    wavelet = pywt.Wavelet(name)
    return FilterBank(
        np.array([wavelet.dec_lo[::-1], wavelet.dec_hi[::-1]]),
        np.array([wavelet.rec_lo, wavelet.rec_hi]),
    )
