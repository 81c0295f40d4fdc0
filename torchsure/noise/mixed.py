"""A batch whose images have different models of noise. Each gets what it would get alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from torchsure.noise.chain import Chain
from torchsure.noise.doubts import Doubt
from torchsure.noise.model import Noise
from torchsure.support.checks import count_true, is_transformed
from torchsure.support.chunks import Tree, map_tensors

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


def for_each_model(
    function: Callable[..., Tree],
    *inputs: Any,
    noise: Noise,
    unify: Callable[..., list[Tree]] = list,
) -> Tree:
    """`function(*inputs, noise)` on the rows of each chain, with a noise of that chain alone."""
    if noise.choice is None:
        return function(*inputs, noise)

    def on_chain(index: int) -> Callable[..., Tree]:
        return lambda *own: function(*own[:-1], only_chain(own[-1], index))

    cases = [(noise.choice == index, on_chain(index)) for index in range(len(noise.chains))]
    return by_case(cases, *inputs, noise, unify=unify)


def only_chain(noise: Noise, index: int) -> Noise:
    """As if every image had the chain at `index`."""
    return replace(noise, chains=noise.chains[index : index + 1], choice=None)


def variance_of(noise: Noise, image: Tensor) -> Tensor:
    """`Noise.variance` for any batch, (B, C, H, W)."""

    def variance(image: Tensor, own: Noise) -> Tensor:
        return own.variance(image).expand_as(image)

    return for_each_model(variance, image, noise=noise)


def draw_of(noise: Noise, image: Tensor, unit: Tensor) -> Tensor:
    """`Noise.draw` for any batch, (B, C, H, W)."""

    def draw(image: Tensor, unit: Tensor, own: Noise) -> Tensor:
        return own.draw(image, unit)

    return for_each_model(draw, image, unit, noise=noise)


def with_the_same_chains(noises: list[Noise]) -> list[Noise]:
    """Noises for images of one shape, each with every chain and field that any of them has."""
    forms = [[_form(chain, noise) for chain in noise.chains] for noise in noises]
    known: list[Any] = []
    examples: list[Chain] = []
    for noise, own in zip(noises, forms, strict=True):
        examples += [c for c, form in zip(noise.chains, own, strict=True) if form not in known]
        known += [form for form in own if form not in known]
    surround = next((noise.surround for noise in noises if noise.surround is not None), None)
    doubted = any(noise.doubts is not None for noise in noises)
    estimated = any(noise.estimated for noise in noises)

    def completed(noise: Noise, own: list[Any]) -> Noise:
        rows = noise.std[..., 0]

        def unused(tensor: Tensor, value: float = 1) -> Tensor:
            return tensor.new_full((*rows.shape, *tensor.shape[rows.ndim :]), value)

        chains = [
            noise.chains[own.index(form)] if form in own else map_tensors(unused, example)
            for form, example in zip(known, examples, strict=True)
        ]
        places = rows.new_tensor([known.index(form) for form in own])
        choice = places[0].expand_as(rows) if noise.choice is None else places[noise.choice.long()]
        fields: dict[str, Any] = {"choice": choice if len(chains) > 1 else None}
        if surround is not None and noise.surround is None:
            fields["surround"] = unused(surround, torch.nan)
        if doubted and noise.doubts is None:
            fields["doubts"] = Doubt.none(rows)
        return replace(noise, chains=tuple(chains), estimated=estimated, **fields)

    return [completed(noise, own) for noise, own in zip(noises, forms, strict=True)]


def concatenated(noises: list[Noise]) -> Noise:
    """The noises of several batches as one."""
    if len(noises) == 1:
        return noises[0]
    return _zipped(lambda *rows: torch.cat(rows), *with_the_same_chains(noises))


def _collated(noises: list[Noise], **_: Any) -> Noise:
    channels = max(noise.std.shape[-1] for noise in noises)
    rows = [noise.for_batch(noise.leading, channels, noise.std.device) for noise in noises]
    shape = (len(noises), *noises[0].leading)
    return map_tensors(lambda x: x.unflatten(0, shape), concatenated(rows))


default_collate_fn_map[Noise] = _collated


def _form(chain: Chain, noise: Noise) -> Any:
    """What two chains must share in order to become rows of one."""
    leaves, structure = pytree.tree_flatten(chain)
    return structure, [leaf.shape[len(noise.leading) :] for leaf in leaves]


def _zipped(function: Callable[..., Tensor], *trees: Tree) -> Tree:
    zipped: Tree = pytree.tree_map(lambda *x: None if x[0] is None else function(*x), *trees)
    return zipped


def _where(rows: Tensor, chosen: Tensor, others: Tensor) -> Tensor:
    return torch.where(rows.to(chosen.device).view(-1, *[1] * (chosen.ndim - 1)), chosen, others)
