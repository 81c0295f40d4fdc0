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


def budget(tensor: Tensor, on_cpu: int = CACHE_VALUES) -> int:
    """How many values of `tensor` to work on at a time."""
    eager_cpu = tensor.device.type == "cpu" and not torch.compiler.is_compiling()
    return on_cpu if eager_cpu else max(on_cpu, DEVICE_VALUES)


def map_tensors(function: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    """Apply `function` to every tensor of a pytree."""
    mapped: Tree = pytree.tree_map(lambda x: function(x) if isinstance(x, Tensor) else x, tree)
    return mapped


def with_blank(batch: Tensor) -> Tensor:
    """`batch` and one more item, of zeros."""
    return torch.cat([batch, batch.new_zeros(1, *batch.shape[1:])])


def map_chunks(function: Callable[..., Tree], *inputs: Any, values: int = CACHE_VALUES) -> Tree:
    """`function(*inputs)`, a few items of the first axis at a time.

    Inputs and output are pytrees whose tensors share their first axis. Other leaves are None.
    """
    tensors = [leaf for leaf in pytree.tree_leaves(inputs) if leaf is not None]
    count = tensors[0].shape[0]
    per_item = max(tensor.numel() for tensor in tensors) // max(count, 1)
    step = max(1, budget(tensors[0], values) // max(per_item, 1))
    if count <= step:
        return function(*inputs)
    leaves, structure = pytree.tree_flatten(inputs)
    starts = range(0, count, step)
    pieces = [[None] * len(starts) if leaf is None else leaf.split(step) for leaf in leaves]
    chunks = (pytree.tree_unflatten(piece, structure) for piece in zip(*pieces, strict=True))
    return join((function(*chunk) for chunk in chunks), count)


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
