"""What frames do not have in common: brief events stay, and only their own noise can go."""

from math import comb

import torch
from torch import Tensor

from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.support.filters import correlate, finest_detail, local_mean, pad
from torchsure.support.precision import safe_divide, to_float64

_SCALES = ((7, 1), (1, 0))
"""For wide and for sharp events: the radii of the blur that finds them, and that returns them."""
_CHANCE, _CERTAIN = 3.6, 4.6
"""In standard deviations of the blurred noise."""
NOTABLE_SHARE = 0.25
"""Frames that share more of their noise gain nothing from each other."""
_ROUGH_LEVEL = 0.9
"""The share of an estimated variance that the frames' differences show if nothing is shared."""


def without_events(removed: Tensor) -> Tensor:
    """`removed`, (Z, K, H, W) at unit noise, less what stands far above that noise in any place.

    Weights that suit a whole stack spread a spot that lasts one frame over its neighbours.
    Each scale searches `removed` itself, since an event that is half returned is hard to find.
    """
    rest = removed
    for finding, returning in _SCALES:
        score = _blurred(removed, finding).abs() / _blurred_level(finding)
        found = ((score - _CHANCE) / (_CERTAIN - _CHANCE)).clamp(0, 1)
        width = 2 * (finding // 2) + 3
        gate = (local_mean(found, width, "symmetric") * width**2 / (1 + finding) * 2).clamp(max=1)
        rest = rest - gate * _blurred(rest, returning)
    return rest


def shared_noise_share(window: NoisyWindow) -> Tensor:
    """(1,): the share of the noise's variance that does not change from one frame to the next.

    Motion only adds to the frames' differences, so this errs low.
    """
    left = window.prepared.remainder
    variance = (left.std / left.margin).square()
    if len(window.stable) < 2 or min(window.stable.shape[2:]) < 3:
        return torch.zeros_like(variance[:, 0])
    detail = finest_detail(window.stable.detach()).square()
    change = finest_detail(window.stable.detach().diff(dim=0)).square() / 2
    own, seen = (to_float64(x.mean((0, 2, 3))) for x in (change, detail))
    # Masked and clipped areas have less detail than the noise would give them.
    expected = _ROUGH_LEVEL * variance.minimum(seen)
    return safe_divide((expected - own).sum(1), expected.sum(1)).clamp(min=0)


def _blurred(image: Tensor, radius: int) -> Tensor:
    taps = _taps(radius)
    return correlate(correlate(pad(image, radius, "symmetric"), taps, -2), taps, -1)


def _blurred_level(radius: int) -> float:
    return sum(tap**2 for tap in _taps(radius))


def _taps(radius: int) -> list[float]:
    """A binomial filter, which is a Gaussian with a variance of half the `radius`."""
    return [comb(2 * radius, index) / 4**radius for index in range(2 * radius + 1)]
