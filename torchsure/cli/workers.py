"""Where the computing is done: in this process, unless the arguments ask for a cluster."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import starmap
from typing import Any, NamedTuple, TypeVar

import torch

from torchsure.estimators.registry import make_denoiser
from torchsure.support.precision import fast_half_dtype

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class ClusterError(Exception):
    """The cluster cannot be reached, or cannot do the work."""


class Settings(NamedTuple):
    """The arguments that say how to compute."""

    method: str
    device: torch.device
    precision: str
    threads: int | None


class OneProcess:
    """Runs a method on one device, a call at a time.

    Attributes:
        device: where `model` is, and where the tensors of a call belong.
        half_dtype: that of autocast, or None for full precision.
    """

    is_cluster = False

    def __init__(self, settings: Settings) -> None:
        if settings.threads:
            torch.set_num_threads(settings.threads)
        self.device = device = settings.device
        self.model = make_denoiser(settings.method).to(device)
        self.half_dtype = fast_half_dtype(device) if settings.precision == "auto" else None

    def precision(self) -> str:
        """In the report's words."""
        return str(self.half_dtype or "full").removeprefix("torch.")

    @contextmanager
    def computing(self) -> Iterator[None]:
        """PyTorch's modes for the work, which each thread has to enter for itself."""
        half = self.half_dtype
        with torch.no_grad(), torch.autocast(self.device.type, half) if half else nullcontext():
            yield

    def starmap(self, function: Callable[..., Outcome], calls: Iterable[Any]) -> Iterator[Outcome]:
        """The result of each call, in order. `function` touches no file."""
        return starmap(function, calls)

    def each(self, function: Callable[[Item], Outcome], items: list[Item]) -> Generator[Outcome]:
        """Start `function` on the items in order, and give the outcomes as they are ready."""
        yield from map(function, items)
