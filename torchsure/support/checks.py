"""Checks on arguments, which stand aside wherever a tensor's values cannot be read."""

from collections.abc import Collection

import torch
from torch import Tensor


def readable(tensor: Tensor) -> Tensor | None:
    """The plain values of `tensor`, or None while it is traced or on the meta device."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return None
    return torch.func.debug_unwrap(tensor).detach()


def violated(condition: Tensor) -> bool:
    """Whether any element of a boolean tensor is known to be False."""
    values = readable(condition)
    return values is not None and not bool(values.all())


def require_finite(image: Tensor, mask: Tensor | None = None) -> None:
    """Raise if `image` holds NaN or infinity where `mask` is True."""
    values = readable(image)
    # A sum needs no temporary of the image's size, and settles the usual case.
    if values is None or not values.is_floating_point() or bool(values.sum().isfinite()):
        return
    bad = readable(~image.isfinite() if mask is None else ~image.isfinite() & mask)
    if bad is not None and (count := int(bad.sum())):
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
