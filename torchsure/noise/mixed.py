"""A batch whose images have different models of noise. Each gets what it would get alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchsure.noise.model import Noise
from torchsure.support.checks import count_true, is_transformed
from torchsure.support.chunks import Tree, map_tensors

_NEUTRAL = {
    "gain": 0.0,
    "offset": 0.0,
    "bands": 0.0,
    "relative": 1.0,
    "surround": torch.nan,
    "compressed": 0.0,
}
"""What stands for an image that lacks a part which others have."""

Case = tuple[Tensor, Callable[..., Tree]]
"""Which images, (B,), and what to do with them."""


def by_case(
    cases: Sequence[Case[Tree]], *inputs: Any, unify: Callable[..., list[Tree]] = list
) -> Tree:
    """Each case's function on its own rows of `inputs`. The cases are disjoint, and cover all.

    `unify` gives the results one structure. Where rows cannot be picked by their values, as under
    `vmap`, every function that may apply runs on all of them.
    """
    cases = [(rows, function) for rows, function in cases if count_true(rows) != 0]
    if len(cases) == 1:
        return cases[0][1](*inputs)
    if any(rows.is_meta or is_transformed(rows) for rows, _ in cases):
        first, *others = unify([function(*inputs) for _, function in cases])
        for (rows, _), other in zip(cases[1:], others, strict=True):
            first = _zipped(lambda a, b, rows=rows: _where(rows, b, a), first, other)
        return first
    picks = [rows.nonzero()[:, 0] for rows, _ in cases]
    parts = [
        function(*map_tensors(lambda x, pick=pick: x[pick.to(x.device)], inputs))  # type: ignore[misc]
        for pick, (_, function) in zip(picks, cases, strict=True)
    ]
    order = torch.cat(picks).argsort()
    return _zipped(lambda *rows: torch.cat(rows)[order.to(rows[0].device)], *unify(parts))


def for_each_model(function: Callable[..., Tree], *inputs: Any, noise: Noise) -> Tree:
    """`function(*inputs, noise)` on the rows of each model, whose noise has its own parts alone."""
    present = {
        name: (part != _NEUTRAL[name]).flatten(1).any(1).to(noise.std.device)
        for name in ("gain", "bands", "relative")
        if noise.estimated and (part := getattr(noise, name)) is not None
    }

    def case(has: dict[str, bool]) -> "Case[Tree]":
        rows = torch.ones_like(noise.std[:, 0], dtype=torch.bool)
        for name in present:
            rows = rows & (present[name] == has[name])
        lacking: dict[str, Any] = {name: None for name in has if not has[name]}
        lacking |= {"offset": None} if "gain" in lacking else {}
        return rows, lambda *own: function(*own[:-1], replace(own[-1], **lacking))

    if not present:
        return function(*inputs, noise)
    choices = product((False, True), repeat=len(present))
    return by_case([case(dict(zip(present, has, strict=True))) for has in choices], *inputs, noise)


def with_the_same_parts(noises: list[Noise]) -> list[Noise]:
    """Estimates for images of one shape, each with every part that any of them has."""
    size = next((noise.size for noise in noises if noise.size), None)
    noises = [replace(noise, size=size) for noise in noises]
    for name in (*_NEUTRAL, "correlation"):
        known = [part for noise in noises if (part := getattr(noise, name)) is not None]
        if not known:
            continue
        shape = torch.broadcast_shapes(*(part.shape[1:] for part in known))
        if name == "correlation":
            neutral = torch.eye(shape[0]).to(known[0])
        else:
            neutral = known[0].new_full((), _NEUTRAL[name])
        for index, noise in enumerate(noises):
            own = neutral if getattr(noise, name) is None else getattr(noise, name)
            part_of: dict[str, Any] = {name: own.expand(len(noise.std), *shape)}
            noises[index] = replace(noise, **part_of)
    return noises


def concatenated(noises: list[Noise]) -> Noise:
    """The estimates of several batches as one."""
    return _zipped(lambda *rows: torch.cat(rows), *with_the_same_parts(noises))


def _zipped(function: Callable[..., Tensor], *trees: Tree) -> Tree:
    zipped: Tree = pytree.tree_map(lambda *x: None if x[0] is None else function(*x), *trees)
    return zipped


def _where(rows: Tensor, chosen: Tensor, others: Tensor) -> Tensor:
    return torch.where(rows.to(chosen.device).view(-1, *[1] * (chosen.ndim - 1)), chosen, others)
