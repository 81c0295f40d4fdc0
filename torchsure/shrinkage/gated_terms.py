"""The terms of a gated expansion as images, made a cache-sized tile at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.risk.normal_equations import NormalEquations
from torchsure.shrinkage.gates import Expansion, Gate, channel_shares
from torchsure.support.chunks import budget, join
from torchsure.support.images import Size
from torchsure.support.precision import to_float64
from torchsure.support.tiles import Reach, Tile, mosaic
from torchsure.transforms import UWT, Transform
from torchsure.transforms.frames import Frame
from torchsure.transforms.general_frame import GeneralFrame
from torchsure.transforms.haar_frame import HaarFrame

_LONGEST_SIDE = 1024
"""The divergence along a side takes a matrix of its length squared."""
_TILE_HALOS = 3.5
"""A tile is at least so many halos wide, or its surroundings would cost more than it does."""


class GatedFrames(NamedTuple):
    """Which terms there are: each group of bands, alone and under each gate."""

    transforms: Sequence[Transform]
    gates: Sequence[Gate]
    margin: Callable[[Transform, int], int]  # the radius of the gates' window at a level

    def groups(self, size: Size | None = None) -> int:
        """How many groups of bands an image of `size` has, or one of the greatest depth."""
        return sum(
            (each.depth(size) if size else each.most_levels) * len(each.groups())
            for each in self.transforms
        )

    def margins(self, transform: Transform, size: Size) -> list[int]:
        """For each level."""
        return [self.margin(transform, level) for level in range(transform.depth(size))]

    def reach(self, size: Size) -> Reach:
        """What a pixel of the terms depends on."""
        return Reach.of_all(t.reach(size, max(self.margins(t, size))) for t in self.transforms)


class GatedTerms:
    """The terms in a `region` of `pixels`, (B, K, H, W), which are a window of an image of `size`.

    `valid`, (B, 1, H, W), is 0 at pixels that do not count, and `active`, (B, K), for components.
    """

    def __init__(
        self,
        frames: GatedFrames,
        pixels: Tensor,
        valid: Tensor | None,
        active: Tensor,
        size: Size,
        region: Tile,
    ) -> None:
        self.valid, self._gates, self._groups = valid, frames.gates, frames.groups(size)
        self._shares = channel_shares(frames.gates, active.to(pixels))
        self._frames: list[Frame] = [
            HaarFrame(pixels, valid, frames.margins(each, size), each.border)
            if is_haar(each)
            else GeneralFrame(each, pixels, valid, frames.margins(each, size), size)
            for each in frames.transforms
        ]
        cached = budget(pixels) // pixels.shape[:2].numel()
        area = max(cached, int(_TILE_HALOS * frames.reach(size).halo) ** 2)
        self.grid = region.grid(min(area, _LONGEST_SIDE * min(span.length for span in region)))
        self.tiles = [tile for row in self.grid for tile in row]

    def expansions(self, tile: Tile) -> Iterator[Expansion]:
        """One for each level of each transform, made on demand."""
        for frame in self._frames:
            for level in frame.levels(tile):
                yield Expansion(level, self._gates, self._shares)

    def of(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """The terms (B, K, unknowns, pixels), and their divergences (B, K, unknowns, 1)."""
        # Joined as they come, the levels' terms need not all be held twice.
        levels = ((torch.stack(e.terms(), 2), e.divergences()) for e in self.expansions(tile))
        terms, divergences = join(levels, self._groups, 3)
        return terms.flatten(2, 3).flatten(-2), divergences.flatten(-2)[..., None]

    def equations(self, tile: Tile, before: Tensor | None = None) -> NormalEquations:
        """Of the valid pixels. A term `before` these, (B, K, h, w), joins the Gram matrix."""
        terms, divergences = self.of(tile)
        valid = None if self.valid is None else tile.of(self.valid).flatten(-2)[:, :, None]
        terms = terms if valid is None else terms * valid
        equations = NormalEquations.of(terms, divergences)
        if before is None:
            return equations
        before = before.flatten(-2)[:, :, None]
        before = before if valid is None else before * valid
        row = to_float64(torch.cat([before @ before.mT, before @ terms.mT], -1))
        below = torch.cat([row[..., 1:].mT, equations.gram], -1)
        return equations._replace(gram=torch.cat([row, below], -2))

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """(B, K, h, w): the region's terms with `weights`, (B, K, terms, groups)."""
        return mosaic(self.grid, lambda tile: self._weighted_tile(tile, weights))

    def _weighted_tile(self, tile: Tile, weights: Tensor) -> Tensor:
        parts, start = [], 0
        for expansion in self.expansions(tile):
            parts.append(expansion.combine(weights.narrow(-1, start, expansion.bands.groups)))
            start += expansion.bands.groups
        return sum(parts[1:], parts[0])


def is_haar(transform: Transform) -> bool:
    """Whether `transform` is the undecimated Haar transform, which has a faster frame."""
    return isinstance(transform, UWT) and transform.is_haar
