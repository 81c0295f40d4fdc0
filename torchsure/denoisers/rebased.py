"""A rule that works on channels of the method's choice, in place of the whitened components."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchsure.denoisers.banded import BandDenoiser
from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.results import BatchResult
from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.noise.steps.channels import mix
from torchsure.support.precision import safe_divide, safe_sqrt

_SILENT = 1e-8
"""A channel with less than this share of the strongest one's noise variance has only rounding."""


class RebasedDenoiser(BandDenoiser):
    """If `rebased`, the rule sees the channels of `basis`, whose noise may be correlated."""

    rebased = False

    @abstractmethod
    def basis(self, white: WhitenedImages, colouring: Tensor) -> Tensor:
        """(B, K, K): from the components to the channels that the rule works on.

        `colouring`, (B, C, K), leads from the components to the image's own channels.
        """

    def solve_whole(
        self, prepared: PreparedNoise, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> BatchResult:
        if not self.rebased:
            return super().solve_whole(prepared, noisy, mask, with_mse=with_mse)
        window = NoisyWindow(prepared, noisy, mask)
        colouring = self.components(window.survey(), window).synthesis
        return _InBasis(self, colouring).solve_whole(prepared, noisy, mask, with_mse=with_mse)


class _InBasis(WhitenedDenoiser):
    """`method`, for the one batch whose components have this `colouring`."""

    def __init__(self, method: RebasedDenoiser, colouring: Tensor) -> None:
        super().__init__()
        self.method, self.colouring = method, colouring
        self.mixing, self.has_mse = method.mixing, method.has_mse

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        basis = self.method.basis(white, self.colouring) * white.active[:, None]
        back = torch.linalg.solve_ex(
            basis.mT @ basis + torch.diag_embed(1 - white.active), basis.mT
        )
        active = basis.ne(0).any(-1).to(white.active)
        channels = white._replace(
            pixels=mix(basis, white.pixels), info=white.info._replace(active=active)
        )
        removed, divergence, parameters = self.method.estimate_channels(
            channels, basis @ basis.mT, with_divergence=with_divergence
        )
        if divergence is not None:
            divergence = back.result @ divergence @ basis
        return RemovedNoise(mix(back.result, removed), divergence, parameters)


def at_unit_noise(basis: Tensor) -> Tensor:
    """`basis` with each channel scaled to noise of variance 1, or to 0 if it has none."""
    variance = basis.square().sum(-1, keepdim=True)
    heard = variance > _SILENT * variance.amax(-2, keepdim=True)
    return basis * safe_divide(1, safe_sqrt(variance * heard))


def at_mean_unit_noise(basis: Tensor) -> Tensor:
    """`basis` with all channels scaled alike, to a mean noise variance of 1 where there is any."""
    variance = basis.square().sum(-1, keepdim=True)
    count = (variance > 0).sum(-2, keepdim=True)
    return basis * safe_sqrt(safe_divide(count, variance.sum(-2, keepdim=True)))
