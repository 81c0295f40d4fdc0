"""Ridge estimates within groups of similar patches.

A group is a matrix with a patch in each row: Y from the noisy image, X from a pilot. The second
step of NL-Ridge (Herbreteau and Kervrann, ICIP 2022) combines its rows, and that of NL-Bayes
(Lebrun, Buades and Morel, SIAM J. Imaging Sciences 6(3), 2013) its columns.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsure.noise.whitening import MAX_COMPONENTS
from torchsure.patches.matching import Grouping, match, patches_of
from torchsure.support.checks import known_all_true
from torchsure.support.chunks import CHUNK_BYTES, is_eager_cpu
from torchsure.support.filters import box_sum, overlap_add
from torchsure.support.images import size_of
from torchsure.support.tiles import Span, Tile

_BLOCK_PIXELS = 80**2
_RIDGE = 0.88
"""Times the number of values that each inner product sums; theory gives 1 for a perfect pilot."""
_RELATIVE_RIDGE = 3e-6
"""Keeps a group of very high contrast invertible in float32."""
_SMALL_MATRIX = 28

GroupFilter = Callable[[Tensor, Tensor], Tensor]
"""From Y and X, (groups, members, values), to the noise in Y."""


def group_noise(noisy: Tensor, pilot: Tensor, grouping: Grouping, noise_in: GroupFilter) -> Tensor:
    """The noise, of variance 1, in (B, C, H, W), given a first estimate `pilot` of the image."""
    size = size_of(noisy)
    grouping = grouping.fitted(size)
    corners = (size[0] - grouping.patch + 1, size[1] - grouping.patch + 1)
    totals, counts = torch.zeros_like(noisy), torch.zeros_like(noisy[:, :1])
    fitting = CHUNK_BYTES // (len(noisy) * bytes_per_pixel(noisy.shape[1]))
    pixels = _BLOCK_PIXELS if is_eager_cpu(noisy) else max(fitting, _BLOCK_PIXELS)
    for row in Tile.whole(corners).grid(pixels, grouping.tile):
        for block in row:
            searched = block.grown(grouping.radius, corners)
            covered = Tile(*(Span(start, stop + grouping.patch - 1) for start, stop in searched))
            observed, guide = (patches_of(covered.of(x), grouping.patch) for x in (noisy, pilot))
            groups = _Groups(match(guide.detach(), block.within(searched), grouping), guide.shape)
            observed, guide = groups.take(observed), groups.take(guide)
            mean = guide.mean(1, keepdim=True).mean((3, 4))
            mean = mean.repeat_interleave(grouping.patch**2, 2)  # Long rows subtract faster.
            removed = noise_in(observed.flatten(2) - mean, guide.flatten(2) - mean)
            covered.of(totals).add_(groups.put(removed))
            covered.of(counts).add_(groups.coverage(noisy))
    return totals / counts


def bytes_per_pixel(channels: int) -> int:
    """About what the candidates and the groups' covariances take in a block."""
    return 3000 + 300 * min(channels, MAX_COMPONENTS) ** 2


def by_columns(noisy: Tensor, pilot: Tensor) -> Tensor:
    """Y (Xᵀ X / ridge + I)⁻¹: a Wiener filter with the covariance of the group's patches."""
    ridge = _RIDGE * pilot.shape[1]
    inverse, _, failed = _ridged_inverse(pilot.mT @ pilot, ridge)
    return _unless_failed(noisy @ (ridge * inverse), failed, noisy, pilot)


def by_rows_and_columns(noisy: Tensor, pilot: Tensor) -> Tensor:
    """The mean of (X Xᵀ / ridge + I)⁻¹ Y and `by_columns`, which is better than either.

    With one ridge for both, Woodbury's identity gives the second from the inverse of the first.
    """
    ridge = _RIDGE * pilot.shape[1:].numel() ** 0.5
    inverse, raised, failed = _ridged_inverse(pilot @ pilot.mT, ridge)
    both = torch.addcmul(_identity_like(inverse), inverse, raised) @ noisy
    both = torch.baddbmm(both, noisy @ pilot.mT @ inverse, pilot, alpha=-1)
    return _unless_failed(both.mul_(ridge / 2 / raised), failed, noisy, pilot)


def _unless_failed(noise: Tensor, failed: Tensor, noisy: Tensor, pilot: Tensor) -> Tensor:
    """A group whose factorisation has `failed` keeps the pilot's estimate."""
    if is_eager_cpu(noise) and known_all_true(~failed):
        return noise
    return torch.where(failed, noisy - pilot, noise)


def _ridged_inverse(gram: Tensor, ridge: float) -> tuple[Tensor, Tensor, Tensor]:
    """(gram + raised · I)⁻¹; that ridge, raised only where rounding demands it; where it failed."""
    raised = ridge + _RELATIVE_RIDGE * gram.diagonal(0, 1, 2).sum(1)[:, None, None]
    factor, failed = _inverse_factor(torch.addcmul(gram, raised, _identity_like(gram)))
    inverse = factor.mT @ factor
    # No true inverse exceeds that of the ridge alone. Written so that NaN fails.
    bounded = inverse.diagonal(0, 1, 2).amax(1)[:, None, None] * raised <= 2
    return inverse, raised, failed[:, None, None] | ~bounded


def _identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def _inverse_factor(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹, for matrices L Lᵀ, (B, n, n), and which of them are not positive definite.

    By halves: on a CPU, products outrun LAPACK's loop.
    """
    side = matrices.shape[1]
    if side <= _SMALL_MATRIX:
        factor, status = torch.linalg.cholesky_ex(matrices)
        return torch.linalg.solve_triangular(
            factor, _identity_like(factor), upper=False
        ), status > 0
    half = side // 2
    first, failed = _inverse_factor(matrices[:, :half, :half])
    below = matrices[:, half:, :half] @ first.mT
    rest = torch.baddbmm(matrices[:, half:, half:], below, below.mT, alpha=-1)
    second, failed_later = _inverse_factor(rest)
    upper = torch.nn.functional.pad(first, (0, side - half))
    lower = torch.cat([-second @ below @ first, second], 2)
    return torch.cat([upper, lower], 1), failed | failed_later


class _Groups:
    """Moves values between groups and the patches of a `shape` that `patches_of` gives."""

    def __init__(self, members: Tensor, shape: torch.Size) -> None:
        self.shape, self.members = shape, members.flatten(0, 1).shape
        images = torch.arange(len(members), device=members.device)[:, None, None]
        self.rows = (members + images * shape[1] * shape[2]).flatten()

    def take(self, patches: Tensor) -> Tensor:
        """(B · groups, members, C, side, side)."""
        rows = patches.view(-1, self.shape[3:].numel()).index_select(0, self.rows)
        return rows.view(*self.members, *self.shape[3:])

    def put(self, groups: Tensor) -> Tensor:
        """(B, C, H, W): the sum of all members, each at its place."""
        return overlap_add(self._by_place(groups).view(self.shape).movedim((1, 2), (4, 5)), 1)

    def coverage(self, like: Tensor) -> Tensor:
        """(B, 1, H, W): how many members hold each pixel."""
        counts = self._by_place(like.new_ones(*self.members, 1)).view(-1, 1, *self.shape[1:3])
        return box_sum(torch.nn.functional.pad(counts, [self.shape[-1] - 1] * 4), self.shape[-1])

    def _by_place(self, groups: Tensor) -> Tensor:
        values = groups.flatten(0, 1)
        blank = values.new_zeros(self.shape[:3].numel(), values.shape[1])
        return blank.index_add_(0, self.rows, values)
