"""Where the computing is done: in this process, unless the arguments ask for a cluster."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from itertools import starmap
from typing import Any, TypeVar

import torch

from torchsure.estimators.registry import make_denoiser

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class ClusterError(Exception):
    """The cluster cannot be reached, or cannot do the work."""


class OneProcess:
    """Runs a method on one device, a call at a time.

    Attributes:
        device: where `model` is, and where the tensors of a call belong.
    """

    is_cluster = False

    def __init__(self, method: str, device: torch.device, threads: int | None) -> None:
        if threads:
            torch.set_num_threads(threads)
        self.model, self.device = make_denoiser(method).to(device), device

    @contextmanager
    def computing(self) -> Iterator[None]:
        """PyTorch's modes for the work, which each thread has to enter for itself."""
        with torch.no_grad():
            yield

    def starmap(self, function: Callable[..., Outcome], calls: Iterable[Any]) -> Iterator[Outcome]:
        """The result of each call, in order. `function` touches no file."""
        return starmap(function, calls)

    def each(self, function: Callable[[Item], Outcome], items: list[Item]) -> Generator[Outcome]:
        """Start `function` on the items in order, and give the outcomes as they are ready."""
        yield from map(function, items)
