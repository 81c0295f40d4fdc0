"""The transposes of border extension: what lies beyond an edge is added to the sample it copied."""

import torch
from torch import Tensor

from torchsure.support.filters import Border, source_indices
from torchsure.transforms.coefficients import Shape


def fold_from(values: Tensor, positions: Tensor, length: int, axis: int, border: Border) -> Tensor:
    """Add up `values`, which lie at `positions` of an extended signal of `length`."""
    shape = list(values.shape)
    shape[axis] = length
    return values.new_zeros(shape).index_add(
        axis, source_indices(positions, length, border), values
    )


def fold(extended: Tensor, start: int, length: int, axis: int, border: Border) -> Tensor:
    """The transpose of `cut`, from `start`, of a signal of `length`."""
    if extended.shape[axis] == length and not start:
        return extended
    positions = torch.arange(start, start + extended.shape[axis], device=extended.device)
    return fold_from(extended, positions, length, axis, border)


def fold_mirrored(extended: Tensor, size: Shape, margin: int = 0) -> Tensor:
    """The transpose of `pad_to_multiple`, of an image of `size`."""
    for axis, length in enumerate(size, -len(size)):
        extended = fold(extended, -margin, length, axis, "symmetric")
    return extended


def crop(extended: Tensor, size: Shape, margin: int = 0) -> Tensor:
    """The inverse of `pad_to_multiple`, of an image of `size`."""
    for axis, length in enumerate(size, -len(size)):
        extended = extended.narrow(axis, margin, length)
    return extended
