"""ProbShrink (Pižurica and Philips, 2006)."""

from typing import Literal

import torch
from torch import Tensor

from torchsure.shrinkage.laplacian_prior import context_log_ratio, fit_prior, log_densities, look_up
from torchsure.shrinkage.rule import Parameters, Rule
from torchsure.shrinkage.subbands import Subbands
from torchsure.support.filters import box_sum, pad

Context = Literal["subband", "spatial", "multiband"]


class ProbShrinkRule(Rule):
    """Each coefficient times the probability that it holds more signal than σ, (11).

    The parameters are the prior's "scale" λ and "shape" ν. A `context` of None is spatial for
    one channel and multiband for several.
    """

    def __init__(self, context: Context | None, window: int) -> None:
        self.context, self.window = context, window

    def fit(self, bands: Subbands) -> Parameters:
        squares = bands.values.square()
        moments = (bands.mean(x).double() for x in (squares, squares.square()))
        return dict(zip(("scale", "shape"), fit_prior(*moments), strict=True))

    def shrink(self, bands: Subbands, parameters: Parameters) -> Tensor:
        densities, prior_odds = log_densities(parameters["scale"], parameters["shape"])
        magnitude = bands.values.abs()
        own = densities[..., 1, :] - densities[..., 0, :] + prior_odds[..., None]
        log_odds = look_up(own.to(magnitude), magnitude)
        if self.context != "subband":
            activity, count = self._activity(bands, magnitude)
            table = context_log_ratio(densities, count.double()).to(magnitude)
            log_odds = log_odds + look_up(table, activity.expand_as(magnitude))
        return torch.sigmoid(log_odds) * bands.values

    def _activity(self, bands: Subbands, magnitude: Tensor) -> tuple[Tensor, Tensor]:
        """The indicator z, (13) or (14), and the number (B, 1, 1) of magnitudes in its mean."""
        channels = bands.active.sum(-1, keepdim=True).clamp(min=1)
        neighbours = torch.full_like(channels, self.window**2 - 1)

        def spatial(own: Tensor) -> Tensor:
            window = box_sum(pad(own, self.window // 2, bands.transform.border), self.window)
            return (window - own).clamp(min=0) / (self.window**2 - 1)

        if self.context == "spatial" or (self.context is None and magnitude.shape[2] == 1):
            return spatial(magnitude), neighbours
        across = magnitude.sum(2, keepdim=True) / channels[..., None, None]
        if self.context == "multiband":
            return across, channels
        # Of several channels only one may have noise of its own, as in gray saved as RGB.
        single = channels == 1
        return torch.where(single[..., None, None], spatial(across), across), torch.where(
            single, neighbours, channels
        )
