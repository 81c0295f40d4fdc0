"""SURE-LET in the image domain, for gated coefficients of redundant transforms."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsure.denoisers.let import LETDenoiser
from torchsure.denoisers.pipeline import Estimate, Fit, Setting, White
from torchsure.denoisers.tiling import merge_all
from torchsure.risk.normal_equations import NormalEquations
from torchsure.shrinkage.gates import Expansion, Gate, channel_shares
from torchsure.support.chunks import budget, join
from torchsure.support.images import Size, size_of
from torchsure.support.tiles import Reach, Tile, mosaic
from torchsure.transforms import UWT, BlockDCT, Transform
from torchsure.transforms.frames import Frame
from torchsure.transforms.general_frame import GeneralFrame
from torchsure.transforms.haar_frame import HaarFrame

_TILE_HALOS = 3.5
"""A tile is at least so many halos wide, or its surroundings would cost more than it does."""
_KEPT_VALUES = 45 * 2**20
"""Terms of up to so many values are kept for the second pass, and not computed again."""


class GatedLET(LETDenoiser):
    """Weights for each component, group of bands and term, by (5) of Blu and Luisier (2007).

    The weights are (B, K, terms, groups), and give the estimate of the noise. The first term is
    the coefficient itself, and the others follow the `gates`.
    """

    gates: Sequence[Gate]
    prior: Sequence[float]
    """The weight of each term that the ridge pulls towards."""
    ridge: float

    def __init__(self, transforms: Sequence[Transform]) -> None:
        super().__init__()
        self.transforms = torch.nn.ModuleList(transforms)
        self.has_closed_form = all(
            _is_haar(each) or isinstance(each, BlockDCT) or each.border == "periodic"
            for each in transforms
        )

    def margin(self, transform: Transform, level: int) -> int:
        """The radius of the gates' window."""
        return 0

    def reach(self, size: Size) -> Reach:
        reaches = [each.reach(size, max(self._margins(each, size))) for each in self._transforms()]
        halos, blocks, periodic = zip(*reaches, strict=True)
        return Reach(max(halos), math.lcm(*blocks), any(periodic))

    def gather(self, white: White, region: Tile) -> NormalEquations:
        return merge_all(_equations(white, *parts) for parts in self.terms(white, region))

    def fit(self, equations: NormalEquations, setting: Setting) -> Fit:
        terms = len(self.prior)
        by_term = equations.gram.new_tensor([self.prior, [1] + [0] * (terms - 1)])[..., None]
        groups = equations.gram.shape[-1] // terms
        prior, everything = by_term.repeat_interleave(groups, 1) / len(self.transforms)
        weights, freedom = equations.solve(self.ridge, prior, setting.doubt)
        weights = equations.restrained(weights, everything)
        weights = weights[..., 0].unflatten(-1, (terms, -1))
        # Weights fitted to this very noise keep a little more of it than fixed ones would.
        return Fit(
            weights, self.divergence(equations, weights, setting) - torch.diag_embed(freedom)
        )

    def divergence(self, equations: NormalEquations, weights: Tensor, setting: Setting) -> Tensor:
        by_term = equations.divergence[..., 0].unflatten(-1, (len(self.prior), -1))
        return torch.diag_embed((weights[..., : by_term.shape[-1]] * by_term).sum((-2, -1)))

    def prior_weights(self, channels: int) -> Tensor:
        by_term = torch.tensor(self.prior) / len(self.transforms)
        return by_term[:, None].repeat(channels, 1, self._groups())

    def remove(self, white: White, region: Tile, weights: Tensor) -> Tensor:
        expansions_of = dict(self.tiles(white, region))

        def render(tile: Tile) -> Tensor:
            parts, start = [], 0
            for expansion in expansions_of[tile]:
                parts.append(expansion.combine(weights.narrow(-1, start, expansion.bands.groups)))
                start += expansion.bands.groups
            return sum(parts[1:], parts[0])

        return mosaic(self._grid(white, region), render)

    def solve_in_memory(self, white: White) -> Estimate:
        if white.pixels.numel() * len(self.prior) * self._groups() > _KEPT_VALUES:
            return super().solve_in_memory(white)
        whole, kept, parts = Tile.whole(size_of(white.pixels)), {}, []
        for tile, terms, divergences in self.terms(white, whole):
            kept[tile] = terms
            parts.append(_equations(white, tile, terms, divergences))
        weights, divergence = self.fit(merge_all(parts), white.setting)
        row = weights.flatten(-2)[..., None, :].to(white.pixels)
        removed = mosaic(
            self._grid(white, whole),
            lambda tile: (row @ kept[tile])[:, :, 0].unflatten(-1, (tile.rows.length, -1)),
        )
        return Estimate(removed, divergence, {"weights": weights})

    def tiles(self, white: White, region: Tile) -> list[tuple[Tile, Iterator[Expansion]]]:
        """Cache-sized tiles of `region`, each with its expansions, which are made on demand."""
        frames = self._frames(white)
        shares = channel_shares(self.gates, white.active.to(white.pixels))

        def expansions(tile: Tile) -> Iterator[Expansion]:
            for frame in frames:
                for bands in frame.bands(tile):
                    yield Expansion(bands, self.gates, shares)

        return [(tile, expansions(tile)) for row in self._grid(white, region) for tile in row]

    def terms(self, white: White, region: Tile) -> Iterator[tuple[Tile, Tensor, Tensor]]:
        """Each tile, its terms (B, K, unknowns, pixels), and their divergences as a column."""
        for tile, expansions in self.tiles(white, region):
            # Joined as they come, the levels' terms need not all be held twice.
            levels = ((torch.stack(e.terms(), 2), e.divergences()) for e in expansions)
            terms, divergences = join(levels, self._groups(white.size), 3)
            yield tile, terms.flatten(2, 3).flatten(-2), divergences.flatten(-2)[..., None]

    def _frames(self, white: White) -> list[Frame]:
        frames: list[Frame] = []
        for transform in self._transforms():
            margins = self._margins(transform, white.size)
            if _is_haar(transform):
                frames.append(HaarFrame(white.pixels, white.valid, margins, transform.border))
            else:
                frames.append(
                    GeneralFrame(transform, white.pixels, white.valid, margins, white.size)
                )
        return frames

    def _groups(self, size: Size | None = None) -> int:
        """On an image of `size`, or at the greatest depth."""
        return sum(
            (each.depth(size) if size else each.most_levels) * len(each.groups())
            for each in self._transforms()
        )

    def _margins(self, transform: Transform, size: Size) -> list[int]:
        return [self.margin(transform, level) for level in range(transform.depth(size))]

    def _grid(self, white: White, region: Tile) -> list[list[Tile]]:
        pixels = budget(white.pixels) // white.pixels.shape[:2].numel()
        return region.grid(max(pixels, int(_TILE_HALOS * self.reach(white.size).halo) ** 2))

    def _transforms(self) -> list[Transform]:
        return [module for module in self.transforms if isinstance(module, Transform)]


def _is_haar(transform: Transform) -> bool:
    return isinstance(transform, UWT) and transform.is_haar


def _equations(white: White, tile: Tile, terms: Tensor, divergences: Tensor) -> NormalEquations:
    if white.valid is not None:
        terms = terms * tile.of(white.valid).flatten(-2)[:, :, None]
    return NormalEquations.of(terms, divergences)
