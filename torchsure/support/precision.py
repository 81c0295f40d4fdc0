"""Which dtype the work is done in, and constants that keep their precision."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsure.support.fixed import FixedModule
from torchsure.support.tf32 import EXACT_PRODUCTS


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """float64 for float64, and float32 for every other real dtype."""
    if dtype.is_complex:
        raise TypeError(f"images must be real; got {dtype}")
    return torch.float64 if dtype == torch.float64 else torch.float32


def result_dtype(dtype: torch.dtype) -> torch.dtype:
    """The same floating dtype, or float32 for integers."""
    return dtype if dtype.is_floating_point else torch.float32


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend autocast and TF32: sums over whole images do not survive 11 bits of precision."""
    no_autocast = (
        nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
    )
    with no_autocast, nullcontext() if torch.compiler.is_compiling() else EXACT_PRODUCTS:
        yield


def float64_device(device: torch.device) -> torch.device:
    """Where float64 work is done: on `device`, or on the CPU if it has none, as Apple's MPS."""
    if device.type != "cpu":
        try:
            torch.empty((), dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return torch.device("cpu")
    return device


def to_float64(tensor: Tensor) -> Tensor:
    """A small `tensor` in float64, on its `float64_device`."""
    return tensor.to(float64_device(tensor.device)).double()


def safe_sqrt(value: Tensor) -> Tensor:
    """The square root, with value and gradient 0 wherever `value` is not positive."""
    positive = value > 0
    return torch.where(positive, value, 1).sqrt() * positive


def safe_divide(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """The quotient, with value and gradient 0 wherever `denominator` is not positive."""
    positive = denominator > 0
    return numerator / torch.where(positive, denominator, 1) * positive


class Constant(FixedModule):
    """A float64 table that moves with its module, but that `.half()` cannot round."""

    bits: Tensor
    single_bits: Tensor  # for a device that has no float64

    def __init__(self, values: ArrayLike | Tensor) -> None:
        super().__init__()
        table = torch.as_tensor(values, dtype=torch.float64, device="cpu").contiguous()
        self.register_buffer("bits", table.view(torch.int64).clone(), persistent=False)
        self.register_buffer("single_bits", table.float().view(torch.int32), persistent=False)

    def like(self, other: Tensor) -> Tensor:
        """The table, in the dtype and on the device of `other`."""
        if other.dtype == torch.float32:
            return self.single_bits.view(torch.float32).to(other)
        return self.bits.to(other.device).view(torch.float64).to(other)
