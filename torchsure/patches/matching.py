"""Groups of similar patches, found by one matrix product for each small tile."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.support.chunks import is_eager_cpu
from torchsure.support.images import Size
from torchsure.support.tiles import Span, Tile

_MATCHED_TOGETHER = 20
_CANDIDATE_VALUES = 300_000


class Grouping(NamedTuple):
    """How patches are grouped."""

    patch: int  # the side of a patch
    members: int  # the patches in a group
    step: int  # the pixels between the groups' reference patches
    radius: int  # how far beyond a tile of references the members may lie

    @property
    def tile(self) -> int:
        """The side of a tile whose reference patches share their candidates."""
        return _MATCHED_TOGETHER // self.step * self.step

    def fitted(self, size: Size) -> "Grouping":
        """Reduced to what an image of `size` can supply."""
        patch = min(self.patch, *size)
        rows, columns = (min(side - patch, self.radius) + 1 for side in size)
        return Grouping(
            patch, min(self.members, rows * columns), min(self.step, patch), self.radius
        )


def patches_of(image: Tensor, side: int) -> Tensor:
    """(B, C, H, W) to (B, rows, columns, C, side, side): the patch that starts at each place."""
    return image.unfold(2, side, 1).unfold(3, side, 1).movedim(1, 3).contiguous()


def match(patches: Tensor, block: Tile, grouping: Grouping) -> Tensor:
    """(B, groups, members): by flat place, the `patches` nearest to references that cover `block`.

    A reference is a member of its own group, even where all patches tie.
    """
    # Distances are differences of large products, unless the patches are near 0.
    patches = (patches - patches[:, ::4, ::4].mean((1, 2, 4, 5), keepdim=True)).flatten(3)
    width = patches.shape[2]
    rows, columns = (
        _Axis.of(span, length, grouping, patches.device)
        for span, length in zip(block, patches.shape[1:3], strict=True)
    )

    def pairs(down: Tensor, across: Tensor, stride: int) -> Tensor:
        """(tiles, m · n) flat places, from (tile rows, m) and (tile columns, n)."""
        return (down[:, None, :, None] * stride + across[:, None]).flatten(2).flatten(0, 1)

    near = pairs(rows.candidates, columns.candidates, width)
    own = pairs(rows.references, columns.references, columns.candidates.shape[1])
    norms, patches = patches.square().sum(-1).flatten(1), patches.flatten(1, 2)

    def nearest(near: Tensor, own: Tensor) -> Tensor:
        def at(values: Tensor, places: Tensor) -> Tensor:
            picked = values.index_select(1, places.flatten())
            return torch.unflatten(picked, 1, places.shape).flatten(0, 1)

        # The reference's own norm is the same for all its candidates, so it is left out.
        references, candidates = at(patches, near.gather(1, own)), at(patches, near)
        distances = torch.baddbmm(at(norms, near)[:, None], references, candidates.mT, alpha=-2)
        distances = distances.unflatten(0, (-1, len(own)))
        distances[:, *_each(own), own] = distances.new_full((), -torch.inf)
        found = distances.topk(grouping.members, largest=False, sorted=False).indices
        return near[:, None].expand(*found.shape[:-1], -1).gather(-1, found).transpose(0, 1)

    per_tile = near.shape[1] * patches.shape[0] * patches.shape[2]
    # Only a CPU gains from small pieces; elsewhere the block's size bounds the memory.
    together = max(1, _CANDIDATE_VALUES // per_tile) if is_eager_cpu(patches) else len(near)
    members = torch.cat(list(map(nearest, near.split(together), own.split(together))))
    # The last tiles repeat their last references.
    (tile_rows, down), (tile_columns, across) = rows.references.shape, columns.references.shape
    grid = members.view(tile_rows, tile_columns, -1, down, across, grouping.members)
    grid = grid.permute(2, 0, 3, 1, 4, 5).flatten(3, 4).flatten(1, 2)
    return grid[:, : rows.count, : columns.count].flatten(1, 2)


class _Axis(NamedTuple):
    """The rows, or the columns, of the tiles of a block."""

    candidates: Tensor  # (tiles, n): places among the patches
    references: Tensor  # (tiles, m): places among the candidates
    count: int  # type: ignore[assignment]  # of the references that differ

    @classmethod
    def of(cls, span: Span, length: int, grouping: Grouping, device: torch.device) -> "_Axis":
        """References at every `step`-th place of `span`, and at the last of `length` patches."""
        step, last = grouping.step, span.stop - 1
        count = len(range(span.start, last + step if span.stop == length else span.stop, step))
        together = min(grouping.tile // step, count)
        starts = torch.arange(span.start, span.start + count * step, together * step, device=device)
        places = (starts[:, None] + step * torch.arange(together, device=device)).clamp(max=last)
        reach = min(grouping.tile + 2 * grouping.radius, length)
        first = (starts[:, None] - grouping.radius).clamp(0, length - reach)
        return cls(first + torch.arange(reach, device=device), places - first, count)


def _each(own: Tensor) -> tuple[Tensor, Tensor]:
    tiles, references = (torch.arange(count, device=own.device) for count in own.shape)
    return tiles[:, None], references
