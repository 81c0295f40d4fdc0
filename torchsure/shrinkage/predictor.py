"""The interscale predictor of Luisier and Blu (2008), section III-A."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsure.shrinkage.subbands import Subbands
from torchsure.support.filters import correlate, cut, pad
from torchsure.support.images import Array
from torchsure.transforms import DWT, Transform

_BELL = [math.exp(-(offset**2) / 2) for offset in range(-3, 4)]
_SMOOTHING = [tap / sum(_BELL) for tap in _BELL]
_NEARLY_SYMMETRIC = 0.06
"""The energy by which the two flanks of a scaling filter may differ; sym4's differ by 0.05."""


class Compensation(NamedTuple):
    """A filter Σ taps[t] · lowpass[k + start + t] that has the group delay of the highpass band."""

    taps: list[float]
    start: int

    @classmethod
    def of(cls, lowpass: Array, highpass: Array, *, published: bool) -> "Compensation":
        """The gradient (11), delayed to the scaling filter's peak.

        The paper has that only for a nearly symmetric filter, and else (10). That aligns every
        frequency, but passes so few that it does about 0.1 dB worse.
        """
        length = len(lowpass)
        peak = length - 1 - int(np.abs(lowpass[::-1]).argmax())
        centred = np.pad(lowpass, (length - 1 - peak, peak))
        if not published or np.square(centred - centred[::-1]).sum() / 2 < _NEARLY_SYMMETRIC:
            return cls([-(0.5**0.5), 0.5**0.5], length // 2 - peak - 1)
        # G(z) G(−z) has only even powers. The rest of (10) is taken with λ = 1 and R = 1.
        product = np.convolve(highpass, highpass * (-1) ** np.arange(length))[::2]
        taps = np.convolve(product, [1, 1])
        return cls((taps / np.linalg.norm(taps)).tolist(), -(length // 2))

    def along(self, lowpass: Tensor, axis: int) -> Tensor:
        """Filter one axis, with periodic borders."""
        # `cut` needs a range that overlaps the band, however short that is.
        first, last = self.start, self.start + len(self.taps) - 1
        extended = cut(lowpass, min(first, 0), lowpass.shape[axis] + max(last, 0), axis, "periodic")
        return correlate(extended, self.taps, axis).narrow(axis, max(first, 0), lowpass.shape[axis])


class Predictor:
    """The parents' magnitudes, smoothed by a Gaussian.

    In an orthonormal two-band transform, the parents are made from the level's own lowpass band.
    In any other, they are the next coarser bands.
    """

    def __init__(self, transform: Transform, *, published: bool) -> None:
        self.compensation, self.radius = None, len(_SMOOTHING) // 2 + 1
        if isinstance(transform, DWT) and transform.orthonormal and transform.dilation == 2:
            self.compensation = Compensation.of(*transform.bank.analysis, published=published)
            taps, start = self.compensation
            self.radius += max(-start, start + len(taps) - 1) - 1

    def magnitudes(self, bands: Subbands) -> Tensor:
        """(B, bands, C, h, w)."""
        magnitude = pad(self._parents(bands).abs(), len(_SMOOTHING) // 2, bands.transform.border)
        return correlate(correlate(magnitude, _SMOOTHING, -2), _SMOOTHING, -1)

    def _parents(self, bands: Subbands) -> Tensor:
        if self.compensation is None:
            return bands.parent()
        assert isinstance(bands.transform, DWT)
        lowpass = bands.transform.lowpass_of(bands.source.coefficients, bands.level)
        horizontal, vertical = (self.compensation.along(lowpass, axis) for axis in (-2, -1))
        return torch.stack([horizontal, vertical, self.compensation.along(horizontal, -1)], 1)
