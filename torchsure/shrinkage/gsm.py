"""Bayesian least squares under a Gaussian scale mixture (Portilla et al., 2003)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsure.noise.whitening import principal_axes
from torchsure.shrinkage.neighbourhood import (
    Neighbourhood,
    Reference,
    require_supplied,
    window_offsets,
)
from torchsure.shrinkage.rule import Parameters, Rule
from torchsure.shrinkage.subbands import Subbands
from torchsure.support.precision import safe_divide, to_float64
from torchsure.transforms import Transform

_LOG_SCALES = tuple(-20.5 + 2 * index for index in range(13))
"""ln z, evenly spaced: that is Jeffreys' prior."""
_JITTER = 1e-4
"""The neighbours in an oversampled band are nearly dependent."""


class GSMRule(Rule):
    """The mean over the hidden scale z of the Wiener estimates from a 3×3 neighbourhood.

    The neighbourhood is √z u + noise, with Gaussian u. In the basis "analysis" the noise is white
    and u has the independent variances "signal"; "centre" leads back to the middle coefficient.
    """

    radius = 2

    def __init__(self, parent: bool) -> None:
        self.neighbourhood = Neighbourhood(window=3, parent=parent)

    def check(self, transform: Transform) -> None:
        require_supplied(self.neighbourhood, transform)

    def fit(self, bands: Subbands) -> Parameters:
        root = torch.linalg.cholesky_ex(self._noise_covariance(bands)).L[:, None]
        whitening = torch.linalg.inv_ex(root).inverse
        weight = bands.weight.flatten(-2)[:, 0, :, None]
        scatter = torch.stack([(block * weight) @ block.mT for block in self._blocks(bands)], 1)
        covariance = safe_divide(to_float64(scatter), to_float64(bands.count[..., None, None]))
        variances, axes = principal_axes(
            whitening @ covariance @ whitening.mT, torch.ones_like(root[..., 0])
        )
        found = {
            "analysis": axes.mT @ whitening,
            "signal": (variances - 1).clamp(min=0),
            "centre": (root @ axes)[..., 0, :],
        }
        return {name: value.to(scatter) for name, value in found.items()}

    def shrink(self, bands: Subbands, parameters: Parameters) -> Tensor:
        variances = (
            bands.values.new_tensor(_LOG_SCALES).exp()[:, None] * parameters["signal"][..., None, :]
        )
        wiener = variances / (1 + variances)
        # Up to a term that all z share, −2 ln p(y | z) = Σ v² / (1 + z λ) + ln(1 + z λ).
        precision, volume = -0.5 / (1 + variances), -0.5 * variances.log1p().sum(-1, keepdim=True)
        estimators = wiener * parameters["centre"][..., None, :]
        estimates = []
        for band, block in enumerate(self._blocks(bands)):
            rotated = parameters["analysis"][:, band] @ block
            posterior = (precision[:, band] @ rotated.square() + volume[:, band]).softmax(-2)
            estimates.append((posterior * (estimators[:, band] @ rotated)).sum(-2))
        return torch.unflatten(torch.stack(estimates, 1), -1, bands.grid)

    def _blocks(self, bands: Subbands) -> Iterator[Tensor]:
        """Each band's neighbourhoods, (B, C, places, positions); all at once would be large."""
        by_place = [place.unbind(1) for place in Reference(self.neighbourhood, bands).places()]
        return (torch.stack(places, 2).flatten(-2) for places in zip(*by_place, strict=True))

    def _noise_covariance(self, bands: Subbands) -> Tensor:
        """(bands, places, places)."""
        noise = bands.correlations()
        rows, columns = torch.tensor(window_offsets(1), device=bands.values.device).unbind(1)
        covariance = noise.neighbours[:, rows[:, None] - rows + 2, columns[:, None] - columns + 2]
        if self.neighbourhood.parent:
            parent = noise.parent[:, rows + 2, columns + 2]
            last = torch.cat([parent, torch.ones_like(parent[:, :1])], 1)
            covariance = torch.cat(
                [torch.cat([covariance, parent[:, :, None]], 2), last[:, None]], 1
            )
        covariance = to_float64(covariance)
        return covariance + _JITTER * torch.eye(covariance.shape[-1], device=covariance.device)
