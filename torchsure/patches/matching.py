"""Groups of similar patches, found by one matrix product for each small tile."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.support.images import Size
from torchsure.support.tiles import Span, Tile

_MATCHED_TOGETHER = 20
"""The side of a tile whose reference patches share their candidates."""


class Grouping(NamedTuple):
    """How patches are grouped."""

    patch: int  # the side of a patch
    members: int  # the patches in a group
    step: int  # the pixels between the groups' reference patches
    radius: int  # how far beyond a tile of references the members may lie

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
    norms = patches.square().sum(-1)
    corners = (patches.shape[1], patches.shape[2])
    places = torch.arange(corners[0] * corners[1], device=patches.device).view(corners)
    groups = []
    for rows in block.rows.split(_MATCHED_TOGETHER, grouping.step):
        for columns in block.columns.split(_MATCHED_TOGETHER, grouping.step):
            near = Tile(rows, columns).grown(grouping.radius, corners)
            own_rows, own_columns = (
                _references(*axis, grouping.step, patches.device)
                for axis in zip((rows, columns), near, strict=True)
            )
            own = (own_rows[:, None] * near.columns.length + own_columns).flatten()
            candidates = patches[:, slice(*near.rows), slice(*near.columns)].flatten(1, 2)
            # The reference's own norm is the same for all its candidates, so it is left out.
            distances = torch.baddbmm(
                near.of(norms).flatten(1)[:, None], candidates[:, own], candidates.mT, alpha=-2
            )
            distances[:, torch.arange(len(own), device=patches.device), own] = -torch.inf
            nearest = distances.topk(grouping.members, largest=False, sorted=False).indices
            groups.append(near.of(places).flatten()[nearest])
    return torch.cat(groups, 1)


def _references(span: Span, near: Span, step: int, device: torch.device) -> Tensor:
    """Every `step`-th place of `span`, and the image's last; counted from the start of `near`."""
    last = span.stop - 1
    stop = last + step if span.stop == near.stop else span.stop
    return torch.arange(span.start, stop, step, device=device).clamp(max=last) - near.start
