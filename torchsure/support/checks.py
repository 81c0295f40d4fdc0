"""Checks on arguments, which stand aside wherever a tensor's values cannot be read."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor


def is_transformed(tensor: Tensor) -> bool:
    """Whether `tensor` is traced, or inside a `torch.func` transform, and so has no memory."""
    if torch.compiler.is_compiling():
        return True
    try:
        tensor.data_ptr()
    except RuntimeError:
        return True
    return False


def violated(condition: Tensor) -> bool:
    """Whether any element of a boolean tensor is known to be False."""
    return bool(count_true(~condition))


def known_all_true(condition: Tensor) -> bool:
    """Whether all elements of a boolean tensor are known to be True."""
    return count_true(~condition) == 0


def count_true(condition: Tensor) -> int | None:
    """Under `vmap`, over its whole batch. None while traced, or on the meta device."""
    if torch.compiler.is_compiling() or condition.is_meta:
        return None
    count = condition.sum()
    return int(_SumOverVmap.apply(count) if is_transformed(count) else count)  # type: ignore[no-untyped-call]


class _SumOverVmap(torch.autograd.Function):
    """A rule for `vmap` is the public way to see all of its batch."""

    @staticmethod
    def forward(count: Tensor) -> Tensor:
        return count.sum()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None], count: Tensor) -> tuple[Tensor, None]:
        return _SumOverVmap.apply(count), None  # type: ignore[no-untyped-call]


def require_finite(image: Tensor, mask: Tensor | None = None) -> None:
    """Raise if `image` holds NaN or infinity where `mask` is True."""
    # A sum needs no temporary of the image's size, and settles the usual case.
    if not image.is_floating_point() or not violated(image.detach().sum().isfinite()):
        return
    if count := count_true(~image.isfinite() if mask is None else ~image.isfinite() & mask):
        raise ValueError(
            f"the image holds {count} NaN or infinite values; to leave them out, give the "
            "denoiser mask=torch.isfinite(image), which is True at the valid ones"
        )


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def require_count(name: str, value: object, *, odd: bool = False) -> None:
    """Raise unless `value` is a positive integer, and odd if asked."""
    if not isinstance(value, int) or value < 1 or (odd and value % 2 == 0):
        raise ValueError(f"{name} must be a positive {'odd ' * odd}integer; got {value!r}")
