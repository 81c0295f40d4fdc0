"""SURE-LET in the image domain, for gated coefficients of redundant transforms."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsure.denoisers.let import ClosedFormLET
from torchsure.denoisers.tiling import merge_all
from torchsure.denoisers.whitened_images import ImageInfo, LETWeights, RemovedNoise, WhitenedImages
from torchsure.risk.normal_equations import NormalEquations, Solution
from torchsure.shrinkage.gated_terms import GatedFrames, GatedTerms, is_haar
from torchsure.shrinkage.gates import Gate
from torchsure.shrinkage.kept_terms import MOST_KEPT_VALUES, KeptTerms
from torchsure.support.images import Size, size_of
from torchsure.support.tiles import Reach, Tile
from torchsure.transforms import BlockDCT, Transform


class GatedLET(ClosedFormLET):
    """Weights for each component, group of bands and term, by (5) of Blu and Luisier (2007).

    The weights are (B, K, terms, groups), and give the estimate of the noise. The first term is
    the coefficient itself, and the others follow the `gates`.
    """

    gates: Sequence[Gate]
    prior: Sequence[float]
    """The weight of each term that the ridge pulls towards."""
    ridge: float
    published = False
    """Whether to solve (5) as it stands, with no ridge and no restraint."""

    def __init__(self, transforms: Sequence[Transform]) -> None:
        super().__init__()
        self.transforms = torch.nn.ModuleList(transforms)
        self.has_closed_form = all(
            is_haar(each) or isinstance(each, BlockDCT) or each.border == "periodic"
            for each in transforms
        )

    def margin(self, transform: Transform, level: int) -> int:
        """The radius of the gates' window."""
        return 0

    @property
    def frames(self) -> GatedFrames:
        """The terms that this method weighs."""
        transforms = [module for module in self.transforms if isinstance(module, Transform)]
        return GatedFrames(transforms, self.gates, self.margin)

    def terms(
        self, white: WhitenedImages, region: Tile, kind: type[GatedTerms] = GatedTerms
    ) -> GatedTerms:
        """The terms of `region`."""
        return kind(self.frames, white.pixels, white.valid, white.active, white.size, region)

    def reach(self, size: Size) -> Reach:
        return self.frames.reach(size)

    def gather(self, white: WhitenedImages, region: Tile) -> NormalEquations:
        return self.equations(self.terms(white, region))

    def equations(self, terms: GatedTerms) -> NormalEquations:
        """The normal equations of all tiles of `terms`."""
        return merge_all(terms.equations(tile) for tile in terms.tiles)

    def fit(self, equations: NormalEquations, info: ImageInfo) -> LETWeights:
        weights, degrees_of_freedom = (
            equations.solve_exactly() if self.published else self._steadied(equations, info)
        )
        weights = weights[..., 0].unflatten(-1, (len(self.prior), -1))
        # Weights fitted to this very noise keep a little more of it than fixed ones would.
        return LETWeights(
            weights,
            self.divergence(equations, weights, info) - torch.diag_embed(degrees_of_freedom),
        )

    def divergence(self, equations: NormalEquations, weights: Tensor, info: ImageInfo) -> Tensor:
        by_term = equations.divergence[..., 0].unflatten(-1, (len(self.prior), -1))
        return torch.diag_embed((weights[..., : by_term.shape[-1]] * by_term).sum((-2, -1)))

    def prior_weights(self, channels: int) -> Tensor:
        by_term = torch.tensor(self.prior) / len(self.transforms)
        return by_term[:, None].repeat(channels, 1, self.frames.groups())

    def remove(self, white: WhitenedImages, region: Tile, weights: Tensor) -> Tensor:
        return self.terms(white, region).weighted_sum(weights)

    def linear_weights(self, unknowns: int, like: Tensor) -> Tensor:
        """(unknowns, 1): the weights that remove all detail."""
        places = torch.arange(unknowns, device=like.device)[:, None]
        return (places < unknowns // len(self.prior)).to(like) / len(self.transforms)

    def terms_in_memory(self, white: WhitenedImages) -> GatedTerms:
        """The terms of whole images, which are kept once they are made if they are small enough."""
        values = white.pixels.numel() * len(self.prior) * self.frames.groups()
        kind = GatedTerms if values > MOST_KEPT_VALUES else KeptTerms
        return self.terms(white, Tile.whole(size_of(white.pixels)), kind)

    def solve_in_memory(self, white: WhitenedImages) -> RemovedNoise:
        terms = self.terms_in_memory(white)
        weights, divergence = self.fit(self.equations(terms), white.info)
        return RemovedNoise(terms.weighted_sum(weights), divergence, self.named(weights))

    def _steadied(self, equations: NormalEquations, info: ImageInfo) -> Solution:
        unknowns = equations.gram.shape[-1]
        by_term = equations.gram.new_tensor(self.prior)[:, None] / len(self.transforms)
        prior = by_term.repeat_interleave(unknowns // len(self.prior), 0)
        weights, degrees_of_freedom = equations.solve(self.ridge, prior, info.ridge_scale)
        everything = self.linear_weights(unknowns, weights)
        return Solution(equations.restrained(weights, everything), degrees_of_freedom)
