"""Reductions in forms that `use_deterministic_algorithms` allows on CUDA."""

import torch
from torch import Tensor


def nan_median(values: Tensor) -> Tensor:
    """The lower median along the last axis, without NaN."""
    if not torch.are_deterministic_algorithms_enabled():  # It also finds the median's place.
        return values.nanmedian(-1).values
    count = (~values.isnan()).sum(-1, keepdim=True)
    return values.sort().values.gather(-1, (count - 1).clamp(min=0) // 2)[..., 0]


def scanned(values: Tensor) -> Tensor:
    """Cumulative sums along the last axis, in about log2 of its length additions."""
    for power in range((values.shape[-1] - 1).bit_length()):
        values = values + torch.nn.functional.pad(values, (2**power, -(2**power)))
    return values


def cumulative_sum(values: Tensor) -> Tensor:
    """As `scanned`, but by `cumsum`, which is faster on long rows, where that is allowed."""
    return scanned(values) if torch.are_deterministic_algorithms_enabled() else values.cumsum(-1)


def nan_quantile(values: Tensor, share: float) -> Tensor:
    """Along the last axis, which stays, without NaN. With no values it is 0, as is its gradient."""
    return values.where(~values.isnan().all(-1, True), 0).nanquantile(share, -1, True)
