"""Wiener filtering of wavelet coefficients."""

import torch
from torch import Tensor

from torchsure.noise.steps.channels import mix
from torchsure.noise.whitening import principal_axes
from torchsure.shrinkage.general import Gain, norm_of
from torchsure.shrinkage.rule import Parameters, Rule
from torchsure.shrinkage.subbands import Subbands
from torchsure.support.filters import local_mean
from torchsure.support.precision import safe_divide, to_float64


def band_axes(bands: Subbands) -> tuple[Tensor, Tensor]:
    """The channels' falling variances (B, bands, C), and principal axes as rows, in each band."""
    covariance = safe_divide(bands.inner(bands.values, bands.values), bands.count[..., None])
    variances, axes = principal_axes(to_float64(covariance), to_float64(bands.active))
    return variances.to(covariance), axes.mT.to(covariance)


class WienerRule(Rule):
    """The gain (1 − 1 / e)₊, where e is the mean square in a window, or in the whole band."""

    def __init__(self, window: int | None, across_channels: bool) -> None:
        self.window, self.across_channels = window, across_channels

    def fit(self, bands: Subbands) -> Parameters:
        if self.across_channels:
            variance, axes = band_axes(bands)
            return {"variance": variance, "axes": axes}
        return {"variance": bands.mean(bands.values.square())}

    def shrink(self, bands: Subbands, parameters: Parameters) -> Tensor:
        axes = parameters.get("axes")
        values = bands.values if axes is None else mix(axes, bands.values)
        energy = parameters["variance"][..., None, None]
        if self.window is not None:
            energy = local_mean(values.square(), self.window, bands.transform.border)
        shrunk = Gain(norm_of(energy), torch.ones_like(energy[..., :1, :1]), 2.0).value * values
        return shrunk if axes is None else mix(axes.mT, shrunk)
