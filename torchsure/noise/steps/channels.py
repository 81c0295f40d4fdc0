"""White noise, with a level for each channel and a correlation between them."""

import torch
from torch import Tensor

from torchsure.noise.steps.base import Attributes, Step, by_channel
from torchsure.support.precision import safe_divide, safe_sqrt

ROUNDING = 2e-6
"""How far a correlation matrix, perhaps made in float32, may be from a valid one."""
_DEPENDENT = 1e-4
"""A channel has no noise of its own if the earlier ones explain all but this share of it."""


class Channels(Step):
    """The last step of every chain. Each method whitens it in a basis of its own choice."""

    std: Tensor  # (..., C)
    correlation: Tensor | None = None  # (..., C, C); None for independent channels

    @classmethod
    def of(cls, covariance: Tensor) -> "Channels":
        """From (..., C, C). A channel without noise is correlated with no other."""
        std = safe_sqrt(covariance.diagonal(dim1=-2, dim2=-1))
        correlation = safe_divide(covariance, std[..., :, None] * std[..., None, :])
        return cls(std, correlation + torch.diag_embed((std == 0).to(std.dtype)))

    @property
    def covariance(self) -> Tensor:
        if self.correlation is None:
            return torch.diag_embed(self.std.square())
        return self.std[..., :, None] * self.correlation * self.std[..., None, :]

    def draw(self, image: Tensor, noise: Tensor) -> Tensor:
        if self.correlation is None:
            return self.std.to(image)[..., None, None] * noise
        return mix(factorise(self.covariance)[1], noise)

    def variance(self, image: Tensor, variance: Tensor) -> Tensor:
        return self.std.square().to(image)[..., None, None]

    def channel_count(self, wanted: int) -> int:
        return super().channel_count(wanted) if self.correlation is None else self.std.shape[1]

    def attributes(self, after: Attributes) -> Attributes:
        between = {} if self.correlation is None else {"correlation": self.correlation}
        return {"std": self.std, **between}

    def words(self, after: list[str]) -> list[str]:
        return [f"sigma {by_channel(self.std)}"]


def mix(matrix: Tensor, image: Tensor) -> Tensor:
    """Multiply every pixel of (..., C, H, W) by `matrix`, (..., K, C)."""
    return torch.unflatten(matrix.to(image) @ image.flatten(-2), -1, image.shape[-2:])


def factorise(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whitening and colouring matrices, by Cholesky, and which components have noise.

    Independent channels stay apart, and a singular covariance needs no special case.
    """
    channels = Channels.of(covariance)
    std, correlation = channels.std, channels.correlation
    assert correlation is not None
    identity = torch.eye(std.shape[-1], device=std.device, dtype=std.dtype)
    factor = torch.linalg.cholesky_ex(torch.lerp(correlation, identity, 2 * ROUNDING)).L
    active = (factor.diagonal(dim1=-2, dim2=-1).square() > _DEPENDENT) & (std > 0)
    factor = torch.where(active[..., None, :], factor, identity)
    analysis = torch.linalg.solve_triangular(
        factor, torch.diag_embed(safe_divide(1, std)), upper=False
    )
    synthesis = std[..., :, None] * factor
    return analysis * active[..., :, None], synthesis * active[..., None, :], active.to(std.dtype)
