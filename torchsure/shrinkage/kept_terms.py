"""Terms that are small enough to keep between the solve and the weighted sum."""

from typing import Any

import torch
from torch import Tensor

from torchsure.shrinkage.gated_terms import GatedTerms
from torchsure.support.tiles import Tile

MOST_KEPT_VALUES = 45 * 2**20


class KeptTerms(GatedTerms):
    """Every tile's terms are made once. Ask for all of them before the `weighted_sum`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._kept: dict[Tile, Tensor] = {}

    def of(self, tile: Tile) -> tuple[Tensor, Tensor]:
        self._kept[tile], divergences = super().of(tile)
        return self._kept[tile], divergences

    def _weighted_tile(self, tile: Tile, weights: Tensor) -> Tensor:
        row = weights.flatten(-2)[..., None, :].to(self._kept[tile])
        return torch.unflatten((row @ self._kept[tile])[:, :, 0], -1, (tile.rows.length, -1))
