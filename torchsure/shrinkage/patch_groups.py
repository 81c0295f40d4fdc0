"""Ridge estimates within groups of similar patches.

A group is a matrix with a patch in each row. The second step of NL-Ridge (Herbreteau and Kervrann,
ICIP 2022) combines its rows; NL-Bayes (Lebrun, Buades and Morel, SIAM J. Imaging Sciences 6(3),
2013) combines its columns. One inverse gives both, and their mean is better than either.
"""

from math import prod

import torch
from torch import Tensor

from torchsure.shrinkage.patch_matching import Grouping, match, patches_of
from torchsure.support.filters import box_sum, overlap_add
from torchsure.support.images import Size, size_of
from torchsure.support.tiles import Span, Tile

_BLOCK_PIXELS = 80**2
_RIDGE = 0.87
"""Times the geometric mean of a group's sides; theory gives 1 for a pilot with no error."""
_RELATIVE_RIDGE = 3e-6
"""Keeps a group of very high contrast invertible in float32."""
_SMALL_MATRIX = 24


def group_noise(noisy: Tensor, pilot: Tensor, grouping: Grouping) -> Tensor:
    """The noise, of variance 1, in (B, C, H, W), given a first estimate `pilot` of the image.

    The channels are filtered one by one, in groups that are matched on the first. The others hold
    less detail, and take only the nearer half of each group, at a quarter of the cost.
    """
    size = size_of(noisy)
    grouping = grouping.fitted(size)
    corners = (size[0] - grouping.patch + 1, size[1] - grouping.patch + 1)
    totals = torch.zeros_like(noisy.expand(2, *noisy.shape))
    for row in Tile.whole(corners).grid(_BLOCK_PIXELS, grouping.step):
        for block in row:
            searched = block.grown(grouping.radius, corners)
            covered = Tile(*(Span(start, stop + grouping.patch - 1) for start, stop in searched))
            members = match(covered.of(pilot)[:, 0].detach(), block.within(searched), grouping)
            planes = zip(covered.of(noisy).unbind(1), covered.of(pilot).unbind(1), strict=True)
            parts = []
            for channel, pair in enumerate(planes):
                if channel < 2:
                    nearest = members[..., : -(-grouping.members // (channel + 1))]
                    groups = _Groups(nearest, size_of(pair[0]), grouping.patch)
                    coverage = groups.coverage(noisy)
                parts.append(
                    torch.stack([groups.put(_noise_in(*map(groups.take, pair))), coverage])
                )
            covered.of(totals).add_(torch.stack(parts, 2))
    return totals[0] / totals[1]


def _noise_in(noisy: Tensor, pilot: Tensor) -> Tensor:
    """For groups Y and X, (groups, members, pixels): the mean of A Y and Y − Y Xᵀ A X / ridge.

    With A = (X Xᵀ / ridge + I)⁻¹, these are what the two Wiener filters remove.
    """
    mean = pilot.mean((1, 2), keepdim=True)
    noisy, pilot = noisy - mean, pilot - mean
    ridge, gram = _RIDGE * pilot.shape[1:].numel() ** 0.5, pilot @ pilot.mT
    raised = ridge + _RELATIVE_RIDGE * gram.diagonal(0, 1, 2).sum(1)[:, None, None]
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    factor = _inverse_factor(torch.addcmul(gram, raised, identity))
    inverse = factor.mT @ factor
    by_rows = torch.addcmul(identity, inverse, raised) @ noisy
    both = torch.baddbmm(by_rows, noisy @ pilot.mT @ inverse, pilot, alpha=-1)
    return both.mul_(ridge / 2 / raised)


def _inverse_factor(matrices: Tensor) -> Tensor:
    """L⁻¹, for matrices L Lᵀ, (B, n, n). By halves: on a CPU, products outrun LAPACK's loop."""
    side = matrices.shape[1]
    if side <= _SMALL_MATRIX:
        identity = torch.eye(side, dtype=matrices.dtype, device=matrices.device)
        factor = torch.linalg.cholesky_ex(matrices).L
        inverse: Tensor = torch.linalg.solve_triangular(factor, identity, upper=False)
        return inverse
    half = side // 2
    first = _inverse_factor(matrices[:, :half, :half])
    below = matrices[:, half:, :half] @ first.mT
    second = _inverse_factor(torch.baddbmm(matrices[:, half:, half:], below, below.mT, alpha=-1))
    upper = torch.nn.functional.pad(first, (0, side - half))
    return torch.cat([upper, torch.cat([-second @ below @ first, second], 2)], 1)


class _Groups:
    """Moves values between planes (B, H, W) and groups (B · groups, members, pixels)."""

    def __init__(self, members: Tensor, size: Size, patch: int) -> None:
        self.shape, self.patch = members.flatten(0, 1).shape, patch
        self.grid = (len(members), size[0] - patch + 1, size[1] - patch + 1)
        images = torch.arange(len(members), device=members.device)[:, None, None]
        self.rows = (members + images * self.grid[1] * self.grid[2]).flatten()

    def take(self, planes: Tensor) -> Tensor:
        patches = patches_of(planes, self.patch).flatten(0, 2)
        return patches.index_select(0, self.rows).view(*self.shape, -1)

    def put(self, groups: Tensor) -> Tensor:
        """The sum of all members, each at its place."""
        patches = self._by_place(groups).view(*self.grid, self.patch, self.patch)
        return overlap_add(patches.permute(0, 3, 4, 1, 2), 1)

    def coverage(self, like: Tensor) -> Tensor:
        """How many members hold each pixel."""
        counts = self._by_place(like.new_ones(*self.shape, 1)).view(self.grid)
        return box_sum(torch.nn.functional.pad(counts, [self.patch - 1] * 4), self.patch)

    def _by_place(self, groups: Tensor) -> Tensor:
        values = groups.flatten(0, 1)
        return values.new_zeros(prod(self.grid), values.shape[1]).index_add_(0, self.rows, values)
