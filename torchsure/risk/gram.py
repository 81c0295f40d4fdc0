"""The inner products of many long rows: the largest single cost of the LET methods."""

from typing import Any

import torch
from torch import Tensor

_SPLIT_ABOVE = 32


def gram_of(rows: Tensor) -> Tensor:
    """rows @ rowsᵀ, for (..., K, N)."""
    if torch.compiler.is_compiling():
        return rows @ rows.mT
    gram: Tensor = _Gram.apply(rows)  # type: ignore[no-untyped-call]
    return gram


class _Gram(torch.autograd.Function):
    """Uses the symmetry, also in the gradient.

    Autograd would take two products and a transposed sum there, which makes a backward pass
    through `ContextLET` about a quarter slower.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor) -> Tensor:
        if rows.shape[-2] <= _SPLIT_ABOVE:
            return rows @ rows.mT
        first, others = rows.tensor_split([rows.shape[-2] // 3], -2)
        left = rows @ first.mT
        right = torch.cat([left[..., first.shape[-2] :, :].mT, others @ others.mT], -2)
        return torch.cat([left, right], -1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return torch.matmul(gradient + gradient.mT, ctx.saved_tensors[0])

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        half = torch.matmul(tangent, ctx.saved_tensors[0].mT)
        return half + half.mT
