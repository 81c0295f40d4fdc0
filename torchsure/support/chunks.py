"""Work through a batch in pieces: on a CPU, fresh large tensors cost more than arithmetic."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

Tree = TypeVar("Tree")

CACHE_VALUES = 200_000
"""Values of an image that, with their temporaries, stay in a CPU's cache."""

DEVICE_VALUES = 2**22
"""Values to take at a time where only memory sets a limit."""


CHUNK_BYTES = 2 * 10**9
"""The memory that the work on a chunk may take, on any device."""


_MOST_IMAGES = 2048
"""A batched `eigh` on CUDA takes memory of its own for every matrix."""


def usual_footprint(channels: int, pixels: int) -> int:
    """About the bytes that an image takes while it is solved; `make devices` measures them.

    Small images take more for their matrices between channels than for their values.
    """
    matrices = 100 * channels**2 + 20_000 * channels * min(channels, 16)
    return max(450 * channels * pixels + matrices, CHUNK_BYTES // _MOST_IMAGES)


def is_eager_cpu(tensor: Tensor) -> bool:
    """Whether small pieces of work are cheap, and so is a look at a value."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def budget(tensor: Tensor, on_cpu: int = CACHE_VALUES) -> int:
    """How many values of `tensor` to work on at a time."""
    return on_cpu if is_eager_cpu(tensor) else max(on_cpu, DEVICE_VALUES)


def map_tensors(function: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    """Apply `function` to every tensor of a pytree."""
    mapped: Tree = pytree.tree_map(lambda x: function(x) if isinstance(x, Tensor) else x, tree)
    return mapped


def with_blank(batch: Tensor) -> Tensor:
    """`batch` and one more item, of zeros."""
    return torch.cat([batch, batch.new_zeros(1, *batch.shape[1:])])


def map_chunks(
    function: Callable[..., Tree], *inputs: Any, values: int = CACHE_VALUES, footprint: int = 0
) -> Tree:
    """`function(*inputs)`, a few items of the first axis at a time.

    Inputs and output are pytrees whose tensors share their first axis. Other leaves are None.
    """
    chunks = chunks_of(*inputs, values=values, footprint=footprint)
    if len(chunks) == 1:
        return function(*inputs)
    count = next(leaf for leaf in pytree.tree_leaves(inputs) if leaf is not None).shape[0]
    return join((function(*chunk) for chunk in chunks), count)


def chunks_of(*inputs: Any, values: int = CACHE_VALUES, footprint: int = 0) -> list[Any]:
    """`inputs`, split along the first axis. The work on an item takes `footprint` bytes."""
    leaves, structure = pytree.tree_flatten(inputs)
    tensors = [leaf for leaf in leaves if leaf is not None]
    count = tensors[0].shape[0]
    per_item = max(tensor.numel() for tensor in tensors) // max(count, 1)
    step = budget(tensors[0], values) // max(per_item, 1)
    step = max(1, min(step, CHUNK_BYTES // max(footprint, 1)))
    if count <= step:
        return [inputs]
    pieces = [[None] * -(-count // step) if leaf is None else leaf.split(step) for leaf in leaves]
    return [pytree.tree_unflatten(piece, structure) for piece in zip(*pieces, strict=True)]


def join(parts: Iterable[Tree], length: int, axis: int = 0) -> Tree:
    """Concatenate pytrees to a known `length`, holding one part at a time if autograd allows."""
    remaining = iter(parts)
    first, structure = pytree.tree_flatten(next(remaining))
    flat = chain([first], map(pytree.tree_leaves, remaining))
    present = [index for index, leaf in enumerate(first) if leaf is not None]
    whole = list(first)
    if torch.compiler.is_compiling() or any(first[index].requires_grad for index in present):
        columns = list(zip(*flat, strict=True))
        for index in present:
            whole[index] = torch.cat(columns[index], axis)
    else:
        for index in present:
            shape = list(first[index].shape)
            shape[axis] = length
            whole[index] = first[index].new_empty(shape)
        start = 0
        for leaves in flat:
            count = leaves[present[0]].shape[axis]
            for index in present:
                whole[index].narrow(axis, start, count).copy_(leaves[index])
            start += count
    joined: Tree = pytree.tree_unflatten(whole, structure)
    return joined
