"""The multichannel SURE-LET of Luisier and Blu (2008)."""

from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor

from torchsure.denoisers.let import ClosedFormLET
from torchsure.denoisers.options import choose_transform, to_five_levels
from torchsure.denoisers.whitened_images import ImageInfo, LETWeights, WhitenedImages
from torchsure.risk.normal_equations import NormalEquations, Solution
from torchsure.shrinkage.interscale import ZONES, Zones, zone_prior
from torchsure.shrinkage.predictor import Predictor
from torchsure.shrinkage.subbands import Decomposition, Subbands, band_statistics
from torchsure.support.checks import require_choice
from torchsure.support.images import Size
from torchsure.support.tiles import Reach, Tile
from torchsure.transforms import DWT, Transform

_RIDGE = 2.0
_WIDTH = 12.0
"""Of the trigger (12), for one channel."""


class InterscaleLET(ClosedFormLET):
    r"""Orthonormal wavelets with all channels jointly; light on memory, and good for colour.

    Luisier and Blu, "SURE-LET multichannel image denoising: interscale orthonormal wavelet
    thresholding", IEEE Trans. Image Processing 17(4), 2008. The vector $y$ of all channels'
    coefficients at one place is shrunk by four C×C matrices a band, (13):

    $$\theta(y, p) = \left(u v A_1 + (1 - u) v A_2 + u (1 - v) A_3 + (1 - u)(1 - v) A_4\right)^T y$$

    $$u = \gamma(p^T R^{-1} p), \quad v = \gamma(y^T R^{-1} y), \quad \gamma(x) = e^{-x / d}$$

    Here $p$ predicts the size of $y$ from the coarser scale, $R$ is the noise's covariance, and
    $d = 12 \sqrt{C}$, where (12) prints $12 C$. The matrices of least SURE solve the linear system
    (9). The stored weights are (B, bands, 4 C, C), and give the estimate of the noise.

    Args:
        transform: by default `DWT("sym8")`, to 5 levels. An orthonormal two-band transform has the
            paper's predictor (11), delayed to suit the wavelet. Any other has the coarser band as
            its predictor, and is solved in each band on its own.
        levels: the transform's depth.
        zones: "shared" has the four zones of (13) for all channels. "per-channel" has 4 C, as at
            the end of section III-B: each channel's four tell its own parent from the others'.
            That takes as many weights, and up to C times as long.
        published: the paper's own form: 12 C in (12), (9) with no ridge or restraint, 4 levels at
            256 pixels, and the general predictor (10) unless the wavelet is nearly symmetric.
    """

    mixing = "joint"

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        zones: Literal["shared", "per-channel"] = "shared",
        published: bool = False,
    ) -> None:
        super().__init__()
        require_choice("zones", zones, ("shared", "per-channel"))
        self.transform = choose_transform(
            transform, levels, lambda: to_five_levels(DWT("sym8"), published=published)
        )
        self.predictor = Predictor(self.transform, published=published)
        self.zones, self.published = zones, published
        # In any other transform, the predictor is not independent of the coefficient.
        self.has_closed_form = self.transform.orthonormal

    def reach(self, size: Size) -> Reach:
        return self.transform.reach(size, self.predictor.radius)

    def gather(self, white: WhitenedImages, region: Tile) -> NormalEquations:
        """Equations (B, bands · sets, ...): a band has one set of zones, or one a channel."""
        counted = region.indicator(white.pixels)[None, None]
        counted = counted if white.valid is None else counted * white.valid
        levels = []
        for bands in self._decompose(white, counted).levels():
            weight = bands.weight.flatten(-2)
            sets = [
                NormalEquations.of(zones.terms() * weight, zones.divergences(weight))
                for zones in self._zones(bands)
            ]
            levels.append(
                [torch.stack(parts, 2).flatten(1, 2) for parts in zip(*sets, strict=True)]
            )
        return NormalEquations(*(torch.cat(parts, 1) for parts in zip(*levels, strict=True)))

    def fit(self, equations: NormalEquations, info: ImageInfo) -> LETWeights:
        weights, degrees_of_freedom = (
            equations.solve_exactly() if self.published else self._steadied(equations, info)
        )
        shares = self._shares(info)
        weights, degrees_of_freedom = (
            x.unflatten(1, (len(shares), -1)) for x in (weights, degrees_of_freedom)
        )
        # Each channel takes its column of the solution for its own zones.
        weights = weights.expand(-1, -1, weights.shape[-1], -1, -1).diagonal(dim1=2, dim2=-1)
        optimism = (degrees_of_freedom * shares[:, None]).sum(1) * info.active
        return LETWeights(
            weights, self.divergence(equations, weights, info) - torch.diag_embed(optimism)
        )

    def divergence(self, equations: NormalEquations, weights: Tensor, info: ImageInfo) -> Tensor:
        shares = self._shares(info)
        by_set = torch.unflatten(equations.divergence, 1, (len(shares), -1))
        by_band = (weights[:, : len(shares)].mT[..., None] * by_set).sum(-2)
        return (by_band * shares[:, None, None]).sum(1)

    def prior_weights(self, channels: int) -> Tensor:
        return zone_prior(torch.ones(channels)).repeat(
            self.transform.most_levels * self.transform.bands, 1, 1
        )

    def remove(self, white: WhitenedImages, region: Tile, weights: Tensor) -> Tensor:
        by_level = weights.to(white.pixels).split(self.transform.bands, 1)

        def noise_of(bands: Subbands) -> Tensor:
            rows = by_level[bands.level].mT
            by_set = rows.split(1, 2) if self.zones == "per-channel" else [rows]
            parts = [
                own @ zones.terms() for own, zones in zip(by_set, self._zones(bands), strict=True)
            ]
            return torch.unflatten(torch.cat(parts, 2), -1, bands.grid)

        return region.of(self._decompose(white, None).synthesise(noise_of))

    def _zones(self, bands: Subbands) -> Iterator[Zones]:
        """The one set of zones, or each channel's in turn."""
        values = bands.values.flatten(-2)
        parents = self.predictor.magnitudes(bands).flatten(-2).square()
        channels = bands.active.sum(-1).clamp(min=1)[..., None, None]
        # The paper prints 12 C in (12); its authors' program has 12 √C.
        width = _WIDTH * (channels if self.published else channels.sqrt())
        total = parents.sum(-2, keepdim=True)
        if self.zones == "shared":
            yield Zones(values, width, total / width)
        else:
            for own in parents.split(1, -2):
                yield Zones(values, width, own / _WIDTH, (total - own) / width)

    def _steadied(self, equations: NormalEquations, info: ImageInfo) -> Solution:
        channels = info.active[0]
        weights, degrees_of_freedom = equations.solve(
            _RIDGE, zone_prior(channels), info.ridge_scale
        )
        everything = torch.diag_embed(torch.ones_like(channels)).repeat(ZONES, 1)
        return Solution(equations.restrained(weights, everything), degrees_of_freedom)

    def _decompose(self, white: WhitenedImages, counted: Tensor | None) -> Decomposition:
        return Decomposition(self.transform, white.pixels, counted, white.active, white.size, 0)

    def _shares(self, info: ImageInfo) -> Tensor:
        statistics = band_statistics(self.transform, info.size, 0, info.active)
        return torch.cat([level.diagonal for level in statistics])
