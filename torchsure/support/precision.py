"""Which dtype the work is done in, and constants that keep their precision."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsure.support.fixed import FixedModule
from torchsure.support.tf32 import EXACT_PRODUCTS

CPU_HALF_DTYPES = [torch.bfloat16] * (
    torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
) + [torch.float16] * torch.cpu._is_amx_fp16_supported()
"""Those for which this CPU has instructions."""


class _SuspendedAutocast(threading.local):
    dtype: torch.dtype | None = None


_suspended = _SuspendedAutocast()


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """float64 for float64, and float32 for every other real dtype."""
    if dtype.is_complex:
        raise TypeError(
            f"images must be real; got {dtype}. Of complex radar data z, denoise the power, "
            "abs(z) ** 2; of an MRI, abs(z), or the real and imaginary parts as two channels"
        )
    return torch.float64 if dtype == torch.float64 else torch.float32


def result_dtype(dtype: torch.dtype) -> torch.dtype:
    """The same floating dtype, or float32 for integers."""
    return dtype if dtype.is_floating_point else torch.float32


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend autocast and TF32: sums over whole images do not survive 11 bits of precision.

    `network_dtype` still tells what the caller's autocast asks for.
    """
    no_autocast = (
        nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
    )
    earlier, _suspended.dtype = _suspended.dtype, _autocast_dtype(device)
    try:
        with no_autocast, nullcontext() if torch.compiler.is_compiling() else EXACT_PRODUCTS:
            yield
    finally:
        _suspended.dtype = earlier


def network_dtype(like: Tensor) -> torch.dtype:
    """The dtype of a network's inner layers, for an input `like` this: its own, or autocast's."""
    asked = _autocast_dtype(like.device)
    emulated = like.device.type == "cpu" and asked not in CPU_HALF_DTYPES  # which is far slower
    return like.dtype if asked is None or emulated or like.dtype == torch.float64 else asked


def fast_half_dtype(device: torch.device) -> torch.dtype | None:
    """The 16-bit dtype in which `device` convolves faster than in float32, if one is known."""
    if device.type == "cuda" and (generation := torch.cuda.get_device_capability(device)[0]) >= 7:
        return torch.bfloat16 if generation >= 8 else torch.float16
    return torch.bfloat16 if device.type == "cpu" and torch.bfloat16 in CPU_HALF_DTYPES else None


def _autocast_dtype(device: torch.device) -> torch.dtype | None:
    enabled = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if enabled else _suspended.dtype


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
    return numerator / torch.where(denominator > 0, denominator, torch.inf)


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
