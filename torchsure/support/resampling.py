"""Linear interpolation, with gradients that are deterministic on CUDA, as PyTorch's are not."""

import torch
from torch import Tensor

from torchsure.support.filters import cut, shifts


def doubled(image: Tensor) -> Tensor:
    """(..., H, W) to (..., 2H, 2W)."""
    for axis in (-1, -2):
        extended = cut(image, -1, image.shape[axis] + 1, axis, "symmetric")
        before, centre, after = shifts(extended, 3, axis)
        pair = [torch.lerp(centre, neighbour, 0.25) for neighbour in (before, after)]
        image = torch.stack(pair, axis).flatten(axis - 1, axis)
    return image


def sampled_at(values: Tensor, positions: Tensor, axis: int) -> Tensor:
    """`values` at fractional `positions` along a negative `axis`; level beyond its ends."""
    last = values.shape[axis] - 1
    positions = positions.clamp(0, last)
    before = positions.long()
    left, right = (
        values.index_select(axis, index) for index in (before, (before + 1).clamp(max=last))
    )
    return torch.lerp(left, right, positions.frac().to(values).view(-1, *[1] * (-1 - axis)))
