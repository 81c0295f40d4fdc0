"""ProbShrink (Pižurica and Philips, 2006)."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchsure.shrinkage.laplacian_prior import (
    context_log_ratio,
    fit_laplacian,
    log_densities,
    look_up,
)
from torchsure.shrinkage.rule import Parameters, Rule
from torchsure.shrinkage.subbands import Subbands
from torchsure.support.filters import box_sum, pad
from torchsure.support.precision import to_float64

Context = Literal["subband", "spatial", "multiband"]

# The paper takes a window's coefficients for independent witnesses. In a redundant band only the
# share diag(D R) of them is, and neighbours need not share a hypothesis. At full weight, noise
# passes for signal, and an undecimated transform loses up to 3 dB.
_SPATIAL_TRUST = 0.55
_SMALLEST_SHARE = 0.12
# A probability is not the gain of least error: a gentler rise gains about 0.1 dB.
_OWN_TRUST = 0.75


class _LocalActivity(NamedTuple):
    """The indicator z of (13) or (14)."""

    activity: Tensor
    size: Tensor  # how many magnitudes are in its mean
    trust: Tensor  # the weight of its log likelihood ratio


class ProbShrinkRule(Rule):
    """Each coefficient times the probability that it holds more signal than σ, (11).

    The parameters are the prior's "scale" λ and "shape" ν.

    Args:
        context: None is multiband, but spatial for an image with only one channel.
        spatial_window: the side of δ in (13).
        multiband_window: the side of δ in (14).
        published: take the likelihood ratios at full weight, and z as the paper prints it.
            Otherwise z leaves out the coefficient, which η has counted.
    """

    def __init__(
        self, context: Context | None, spatial_window: int, multiband_window: int, published: bool
    ) -> None:
        self.context, self.published = context, published
        self.spatial_window, self.multiband_window = spatial_window, multiband_window

    def fit(self, bands: Subbands) -> Parameters:
        squares = bands.values.square()
        moments = (to_float64(bands.mean(x)) for x in (squares, squares.square()))
        return dict(zip(("scale", "shape"), fit_laplacian(*moments), strict=True))

    def shrink(self, bands: Subbands, parameters: Parameters) -> Tensor:
        densities, prior_odds = log_densities(parameters["scale"], parameters["shape"])
        magnitude = bands.values.abs()
        own = densities[..., 1, :] - densities[..., 0, :] + prior_odds[..., None]
        log_odds = look_up((1 if self.published else _OWN_TRUST) * own.to(magnitude), magnitude)
        if self.context != "subband":
            activity, count, trust = self._context(bands, magnitude)
            table = context_log_ratio(densities, to_float64(count)) * to_float64(trust)[..., None]
            log_odds = log_odds + look_up(table.to(magnitude), activity)
        return torch.sigmoid(log_odds) * bands.values

    def _context(self, bands: Subbands, magnitude: Tensor) -> _LocalActivity:
        if self.context == "spatial" or (self.context is None and magnitude.shape[2] == 1):
            return self._activity(bands, magnitude, self.spatial_window, across_channels=False)
        multiband = self._activity(bands, magnitude, self.multiband_window, across_channels=True)
        if self.context == "multiband" or self.spatial_window == self.multiband_window:
            return multiband
        # Of several channels only one may have noise of its own, as in gray saved as RGB.
        spatial = self._activity(bands, magnitude, self.spatial_window, across_channels=True)
        alone = bands.active.sum(-1, keepdim=True) < 2
        return _LocalActivity(
            torch.where(alone[..., None, None], spatial.activity, multiband.activity),
            torch.where(alone, spatial.size, multiband.size),
            torch.where(alone, spatial.trust, multiband.trust),
        )

    def _activity(
        self, bands: Subbands, magnitude: Tensor, window: int, *, across_channels: bool
    ) -> _LocalActivity:
        total, channels = magnitude, torch.ones_like(bands.active[..., :1])
        if across_channels:
            total, channels = magnitude.sum(2, keepdim=True), bands.active.sum(-1, keepdim=True)
        total = box_sum(pad(total, window // 2, bands.transform.border), window)
        size = channels * window**2
        if not self.published:
            total, size = (total - magnitude).clamp(min=0), size - 1
        trust, size = (size > 0).to(size), size.clamp(min=1)
        if window > 1 and not self.published:
            trust = trust * _SPATIAL_TRUST * bands.diagonal().clamp(min=_SMALLEST_SHARE)[:, None]
        return _LocalActivity((total / size[..., None, None]).expand_as(magnitude), size, trust)
