"""The multichannel SURE-LET of Luisier and Blu (2008)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsure.denoisers.let import LETDenoiser
from torchsure.denoisers.pipeline import Fit, Setting, White
from torchsure.risk.normal_equations import NormalEquations
from torchsure.shrinkage.interscale import (
    PREDICTOR_RADIUS,
    ZONES,
    Zones,
    group_delay_parents,
    predictor,
    zone_prior,
)
from torchsure.support.images import Size, size_of
from torchsure.support.tiles import Reach, Tile
from torchsure.transforms import DWT, Coefficients
from torchsure.transforms.banks import Wavelet

_RIDGE = 2.0


class InterscaleLET(LETDenoiser):
    """Orthonormal wavelets with all channels jointly; the fastest good choice for colour.

    Luisier and Blu, "SURE-LET multichannel image denoising: interscale orthonormal wavelet
    thresholding", IEEE Trans. Image Processing 17(4), 2008. Each band has the four C×C matrices
    of (13), solved by (9). The weights are (B, bands, 4 C, C), and give the estimate of the noise.

    Args:
        wavelet: a two-band wavelet. The predictor assumes a nearly symmetric one.
        levels: the depth; by default 5, or as many as fit.
    """

    mixing = "joint"

    def __init__(self, *, wavelet: Wavelet = "sym8", levels: int | None = None) -> None:
        super().__init__()
        self.transform = DWT(wavelet, levels).deepened(5)
        if self.transform.dilation != 2:
            raise ValueError("interscale-let takes a wavelet of two bands")

    def reach(self, size: Size) -> Reach:
        return self.transform.reach(size, PREDICTOR_RADIUS)

    def gather(self, white: White, region: Tile) -> NormalEquations:
        counted = region.indicator(white.pixels)[None, None]
        counted = counted if white.valid is None else counted * white.valid
        levels = []
        for level, (zones, _) in enumerate(self._zones(white)):
            weight = self.transform.on_grid(counted, level).flatten(-2)[:, :, None]
            levels.append(NormalEquations.of(zones.terms() * weight, zones.divergences(weight)))
        return NormalEquations(*(torch.cat(parts, 1) for parts in zip(*levels, strict=True)))

    def fit(self, equations: NormalEquations, setting: Setting) -> Fit:
        active, size, doubt = setting
        weights, freedom = equations.solve(_RIDGE, zone_prior(active.shape[-1], active), doubt)
        identity = torch.diag_embed(torch.ones_like(active[0]))
        weights = equations.restrained(weights, identity.repeat(ZONES, 1))
        shares = torch.cat(
            [level.diagonal for level in self.transform.noise_statistics(size, like=active)]
        )
        by_band = weights.mT @ equations.divergence - torch.diag_embed(
            freedom[..., None] * active[:, None]
        )
        return Fit(weights, (by_band * shares[:, None, None]).sum(1))

    def remove(self, white: White, region: Tile, weights: Tensor) -> Tensor:
        by_level = weights.to(white.pixels).split(3, 1)
        details = tuple(
            (matrices.mT @ zones.terms()).transpose(1, 2).unflatten(-1, grid)
            for (zones, grid), matrices in zip(self._zones(white), by_level, strict=True)
        )
        noise = Coefficients(torch.zeros_like(details[-1][:, :, 0]), details, size_of(white.pixels))
        return region.of(self.transform.synthesise(noise))

    def _zones(self, white: White) -> Iterator[tuple[Zones, Size]]:
        levels = self.transform.depth(white.size)
        for lowpass, details in self.transform.cascade(white.pixels, levels):
            values, predicted = (
                bands.transpose(1, 2).flatten(-2)
                for bands in (details, predictor(group_delay_parents(lowpass)))
            )
            yield Zones(values, predicted, white.active), size_of(details)
