"""The interscale-interchannel thresholding function of Luisier and Blu (2008)."""

import torch
from torch import Tensor

ZONES = 4


class Zones:
    """The four terms of (13): small or large coefficients, under small or large parents.

    Args:
        values: (B, bands, C, positions).
        width: what (12) divides a squared norm by.
        parents: (B, bands, 1, positions), the predictor's squared norm, divided by its width.
        others: the same for parents that count with the coefficient, and not with `parents`.
    """

    def __init__(
        self, values: Tensor, width: Tensor, parents: Tensor, others: Tensor | float = 0.0
    ) -> None:
        self.values, self._width = values, width
        own = values.square().sum(-2, keepdim=True) / width + others
        self._small, quiet = ((-energy).clamp(min=-40).exp() for energy in (own, parents))
        self._parents = torch.cat([quiet, 1 - quiet], -2)
        self._shares = torch.cat(
            [self._parents * self._small, self._parents * (1 - self._small)], -2
        )

    def terms(self) -> Tensor:
        """Θ of (7): (B, bands, 4 C, positions)."""
        return (self._shares[..., None, :] * self.values[:, :, None]).flatten(2, 3)

    def divergences(self, weight: Tensor | float) -> Tensor:
        """(B, bands, 4 C, C): ∂Θ/∂values, summed over the positions with a `weight`."""
        values, channels = self.values, self.values.shape[2]
        slopes = self._parents * (self._small * (-2 * weight / self._width))
        bends = (slopes[..., None, :] * values[:, :, None]).flatten(2, 3) @ values.mT
        identity = torch.eye(channels, dtype=values.dtype, device=values.device)
        levels = (self._shares * weight).sum(-1)[..., None, None] * identity
        return levels.flatten(2, 3) + torch.cat([bends, -bends], -2)


def zone_prior(channels: Tensor) -> Tensor:
    """(4 C, C), like `channels`, (C,): takes small coefficients under small parents for noise."""
    return torch.eye(
        ZONES * len(channels), len(channels), dtype=channels.dtype, device=channels.device
    )
