"""Classic thresholds and blocks, as cases of `GeneralRule`."""

import math

import torch
from torch import Tensor

from torchsure.shrinkage.general import Gain, norm_of
from torchsure.shrinkage.neighbourhood import Reference
from torchsure.shrinkage.rule import Parameters, Rule
from torchsure.shrinkage.subbands import Subbands
from torchsure.shrinkage.threshold_search import sure_threshold
from torchsure.support.filters import box_sum, cut, local_mean

_SMALLEST_SIGNAL = 1e-6


def universal_threshold(reference: Reference, exponent: float) -> Tensor:
    """√(2 ln N) for N pixels, which pure noise is unlikely to exceed anywhere."""
    return _universal(reference.bands.pixels)


def hybrid_threshold(reference: Reference, exponent: float) -> Tensor:
    """SURE's threshold, up to the band's universal one; that one alone in a weak band."""
    bands = reference.bands
    universal = _universal(bands.count)
    weak = is_weak(bands.mean(bands.values.square()), bands.count)
    return torch.where(
        weak, universal, torch.minimum(sure_threshold(reference, exponent), universal)
    )


def bayes_threshold(reference: Reference, exponent: float) -> Tensor:
    """σ² over the standard deviation of the band's signal."""
    bands = reference.bands
    return 1 / _signal_std(bands.mean(bands.values.square()))


def is_weak(energy: Tensor, count: Tensor) -> Tensor:
    """Whether a mean `energy` is too near the noise's for SURE (Donoho and Johnstone, 1995)."""
    count = count.clamp(min=2)
    return energy - 1 <= count.log2() ** 1.5 / count.sqrt()


def _universal(count: Tensor) -> Tensor:
    return (2 * count.clamp(min=2).log()).sqrt()


def _signal_std(energy: Tensor) -> Tensor:
    return (energy - 1).clamp(min=_SMALLEST_SIGNAL).sqrt()


class BlockRule(Rule):
    """(11) of Chaux et al. (2008): blocks of 2×2 share the garrote gain of the 4×4 around them."""

    # λ̄ solves λ − ln λ = 3, and d = 16 is near the ln N that Cai and Silverman (2001) ask for.
    _THRESHOLD = math.sqrt(4.50524 * 16)

    def fit(self, bands: Subbands) -> Parameters:
        return {"threshold": bands.values.new_full(bands.values.shape[:3], self._THRESHOLD)}

    def shrink(self, bands: Subbands, parameters: Parameters) -> Tensor:
        squares = bands.values.square()
        for axis, length in zip((-2, -1), bands.grid, strict=True):
            squares = cut(squares, -1, length + length % 2 + 1, axis, bands.transform.border)
        norm = norm_of(box_sum(squares, 4)[..., ::2, ::2])
        gain = Gain(norm, parameters["threshold"][..., None, None], 2.0).value
        gain = gain.repeat_interleave(2, -2).repeat_interleave(2, -1)
        return gain[..., : bands.grid[0], : bands.grid[1]] * bands.values


class BivariateRule(Rule):
    """(14) of Chaux et al. (2008), with the signal's level from a window around each coefficient.

    With two trees, a coefficient and its twin count as one complex number.
    """

    def __init__(self, window: int) -> None:
        self.window = window

    def fit(self, bands: Subbands) -> Parameters:
        return {}

    def shrink(self, bands: Subbands, parameters: Parameters) -> Tensor:
        own, parent = bands.values.square(), bands.parent().square()
        parts = bands.values.new_ones(())
        if bands.transform.trees == 2:
            twinned = bands.transform.twinned(own)[:, None, None, None]
            own, parent = (x + twinned * x.roll(x.shape[1] // 2, 1) for x in (own, parent))
            parts = parts + twinned
        local = local_mean(own, self.window, bands.transform.border) / parts
        return (
            Gain(norm_of(own + parent), math.sqrt(3) / _signal_std(local), 1.0).value * bands.values
        )
