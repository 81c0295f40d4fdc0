"""Which dtype the work is done in, and constants that keep their precision."""

from contextlib import AbstractContextManager, nullcontext

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """float64 for float64, and float32 for every other real dtype."""
    if dtype.is_complex:
        raise TypeError(f"images must be real; got {dtype}")
    return torch.float64 if dtype == torch.float64 else torch.float32


def result_dtype(dtype: torch.dtype) -> torch.dtype:
    """The same floating dtype, or float32 for integers."""
    return dtype if dtype.is_floating_point else torch.float32


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast: sums over whole images do not survive half precision."""
    if device.type == "meta":
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def safe_sqrt(value: Tensor) -> Tensor:
    """The square root, with value and gradient 0 wherever `value` is not positive."""
    positive = value > 0
    return torch.where(positive, value, 1).sqrt() * positive


def safe_divide(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """The quotient, with value and gradient 0 wherever `denominator` is not positive."""
    positive = denominator > 0
    return numerator / torch.where(positive, denominator, 1) * positive


class Constant(nn.Module):
    """A float64 table that moves with its module, but that `.half()` cannot round."""

    bits: Tensor

    def __init__(self, values: ArrayLike | Tensor) -> None:
        super().__init__()
        table = torch.as_tensor(values, dtype=torch.float64, device="cpu").contiguous()
        self.register_buffer("bits", table.view(torch.int64).clone(), persistent=False)

    def like(self, other: Tensor) -> Tensor:
        """The table, in the dtype and on the device of `other`."""
        return self.bits.view(torch.float64).to(other)
