"""The generalised Laplacian prior of ProbShrink, and its densities under noise, as tables.

Equations are those of Pižurica and Philips (2006). Everything is in float64 and in units of σ,
which is also the threshold T of a signal of interest.
"""

import torch
from torch import Tensor

STEP = 1 / 16
"""The spacing of a table's entries, from 0."""
_ENTRIES = 257
_SHAPES = (0.2, 2.0)
_SMALLEST_SIGNAL = 0.01
_TINY = 1e-300


def fit_laplacian(second: Tensor, fourth: Tensor) -> tuple[Tensor, Tensor]:
    """The scale λ and the shape ν of (2), from the moments of noisy coefficients.

    A kurtosis that no shape from 0.2 to 2 has gives the nearer of the two.
    """
    variance = (second - 1).clamp(min=_SMALLEST_SIGNAL)
    kurtosis = ((fourth - 6 * second + 3) / variance.square()).clamp(min=1)
    shapes = torch.linspace(_SHAPES[1], _SHAPES[0], 361, dtype=second.dtype, device=second.device)
    log_kurtoses = (1 / shapes).lgamma() + (5 / shapes).lgamma() - 2 * (3 / shapes).lgamma()
    shape = interpolate(log_kurtoses, shapes, kurtosis.log().flatten()).view_as(second)
    return (((3 / shape).lgamma() - (1 / shape).lgamma()).exp() / variance).sqrt(), shape


def log_densities(scale: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    """ln f(y | H), (5), as (..., hypothesis, entry); and ln P(H1) / P(H0), (10)."""
    magnitudes = _counting(_ENTRIES, scale) * STEP
    # Midpoint sums; below T, the grid narrows towards the prior's peak.
    below = (_counting(128, scale) + 0.5) / 128
    above = 1 + (_counting(2 * _ENTRIES + 64, scale) + 0.5) * STEP / 2
    normaliser = ((scale * shape / 2).log() - (1 / shape).lgamma())[..., None]
    joint, masses = [], []
    for signal, width in ((below**4, 4 * below**3 / 128), (above, STEP / 2)):
        prior = (normaliser - (scale[..., None] * signal) ** shape[..., None]).exp() * width
        blur = sum((-((magnitudes + side * signal[:, None]) ** 2) / 2).exp() for side in (1, -1))
        joint.append(prior @ (blur / (2 * torch.pi) ** 0.5))
        masses.append(2 * prior.sum(-1))
    # The prior's tail may go on beyond the grid.
    masses[1] = torch.maximum(masses[1], 1 - masses[0])
    chances = torch.stack(masses, -1).clamp(min=_TINY).log()
    densities = torch.stack(joint, -2).clamp(min=_TINY).log() - chances[..., None]
    return densities, chances[..., 1] - chances[..., 0]


def context_log_ratio(densities: Tensor, count: Tensor) -> Tensor:
    """ln ξ of (12) as a table over z, the mean of `count` independent magnitudes.

    A sum's density is the `count`-fold convolution of one magnitude's. Its far tails decide here,
    and the saddle-point approximation gives them where an FFT gives only rounding errors.
    """
    magnitudes = _counting(_ENTRIES, densities) * STEP
    masses = (densities + _log_trapezoid(magnitudes))[..., None, :]
    tilts = torch.linspace(-3.5, 3.0, 64, dtype=densities.dtype, device=densities.device).sinh()
    powers = torch.stack([torch.ones_like(magnitudes), magnitudes, magnitudes.square()])
    moments = masses.exp() * powers @ (magnitudes[:, None] * tilts).exp()
    total, first, second = moments.unbind(-2)
    means = first / total
    variances = (second / total - means.square()).clamp(min=1e-9)
    tilted = count[..., None, None] * (total.log() - tilts * means) - variances.log() / 2
    entries = magnitudes.expand(*means.shape[:-1], -1)
    absent, present = interpolate(means, tilted, entries).unbind(-2)
    return present - absent


def look_up(table: Tensor, magnitude: Tensor) -> Tensor:
    """Interpolate `table`, (..., entry), at (..., h, w); the last entry holds beyond."""
    place = (magnitude.flatten(-2) * (1 / STEP)).clamp(max=_ENTRIES - 1.001)
    index = place.long()
    return torch.addcmul(
        table.gather(-1, index), place.frac(), table.diff().gather(-1, index)
    ).view_as(magnitude)


def interpolate(rising: Tensor, values: Tensor, at: Tensor) -> Tensor:
    """The line through the points (`rising`, `values`), level beyond its ends; on the last axis."""
    right = (rising[..., None, :] < at[..., None]).sum(-1).clamp(1, rising.shape[-1] - 1)
    x0, x1, y0, y1 = (x.gather(-1, i) for x in (rising, values) for i in (right - 1, right))
    return torch.lerp(y0, y1, ((at - x0) / (x1 - x0).clamp(min=1e-12)).clamp(0, 1))


def _counting(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)


def _log_trapezoid(magnitudes: Tensor) -> Tensor:
    """The weights that turn f(y) at the entries into the probabilities of |y|."""
    return torch.where(magnitudes > 0, 2 * STEP, STEP).to(magnitudes).log()
