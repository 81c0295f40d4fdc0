"""The multichannel SURE-LET of Luisier and Blu (2008)."""

import torch
from torch import Tensor

from torchsure.denoisers.let import ClosedFormLET
from torchsure.denoisers.options import choose_transform
from torchsure.denoisers.whitened_images import ImageInfo, LETWeights, WhitenedImages
from torchsure.risk.normal_equations import NormalEquations
from torchsure.shrinkage.interscale import PREDICTOR_RADIUS, ZONES, Zones, zone_prior
from torchsure.shrinkage.subbands import Decomposition, Subbands, band_statistics
from torchsure.support.images import Size
from torchsure.support.tiles import Reach, Tile
from torchsure.transforms import DWT, Transform

_RIDGE = 2.0


class InterscaleLET(ClosedFormLET):
    """Orthonormal wavelets with all channels jointly; light on memory, and good for colour.

    Luisier and Blu, "SURE-LET multichannel image denoising: interscale orthonormal wavelet
    thresholding", IEEE Trans. Image Processing 17(4), 2008. Each band has the four C×C matrices
    of (13), solved by (9). The weights are (B, bands, 4 C, C), and give the estimate of the noise.

    Args:
        transform: by default `DWT("sym8")`, to 5 levels. An orthonormal two-band transform has the
            paper's predictor, which assumes a nearly symmetric wavelet. Any other has the coarser
            band as its predictor, and is solved in each band on its own.
        levels: the transform's depth.
    """

    mixing = "joint"

    def __init__(self, *, transform: Transform | None = None, levels: int | None = None) -> None:
        super().__init__()
        self.transform = choose_transform(transform, levels, lambda: DWT("sym8").deepened(5))
        # In any other transform, the predictor is not independent of the coefficient.
        self.has_closed_form = self.transform.orthonormal

    def reach(self, size: Size) -> Reach:
        return self.transform.reach(size, PREDICTOR_RADIUS)

    def gather(self, white: WhitenedImages, region: Tile) -> NormalEquations:
        counted = region.indicator(white.pixels)[None, None]
        counted = counted if white.valid is None else counted * white.valid
        levels = []
        for bands in self._decompose(white, counted).levels():
            zones, weight = Zones(bands), bands.weight.flatten(-2)
            levels.append(NormalEquations.of(zones.terms() * weight, zones.divergences(weight)))
        return NormalEquations(*(torch.cat(parts, 1) for parts in zip(*levels, strict=True)))

    def fit(self, equations: NormalEquations, info: ImageInfo) -> LETWeights:
        active = info.active
        weights, freedom = equations.solve(_RIDGE, zone_prior(active[0]), info.ridge_scale)
        weights = equations.restrained(
            weights, torch.diag_embed(torch.ones_like(active[0])).repeat(ZONES, 1)
        )
        optimism = (freedom * self._shares(info)).sum(1, keepdim=True) * active
        return LETWeights(
            weights, self.divergence(equations, weights, info) - torch.diag_embed(optimism)
        )

    def divergence(self, equations: NormalEquations, weights: Tensor, info: ImageInfo) -> Tensor:
        shares = self._shares(info)
        return (weights[:, : len(shares)].mT @ equations.divergence * shares[:, None, None]).sum(1)

    def prior_weights(self, channels: int) -> Tensor:
        return zone_prior(torch.ones(channels)).repeat(
            self.transform.most_levels * self.transform.bands, 1, 1
        )

    def remove(self, white: WhitenedImages, region: Tile, weights: Tensor) -> Tensor:
        by_level = weights.to(white.pixels).split(self.transform.bands, 1)

        def noise_of(bands: Subbands) -> Tensor:
            return torch.unflatten(by_level[bands.level].mT @ Zones(bands).terms(), -1, bands.grid)

        return region.of(self._decompose(white, None).synthesise(noise_of))

    def _decompose(self, white: WhitenedImages, counted: Tensor | None) -> Decomposition:
        return Decomposition(self.transform, white.pixels, counted, white.active, white.size, 0)

    def _shares(self, info: ImageInfo) -> Tensor:
        statistics = band_statistics(self.transform, info.size, 0, info.active)
        return torch.cat([level.diagonal for level in statistics])
