"""Matrix products in full float32, whatever the program around the library has chosen."""

from collections.abc import Callable
from functools import partial
from threading import Lock

import torch


class _ExactProducts:
    """PyTorch has one setting for all threads, so the last of them to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0
        self._undo: list[Callable[[], None]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            self._undo += _set_highest()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            while self._undo and not self._users:
                self._undo.pop()()


def _set_highest() -> list[Callable[[], None]]:
    """Returns what undoes it."""
    try:
        chosen = torch.get_float32_matmul_precision()
    except RuntimeError:  # The program uses the settings by backend, of torch 2.9 and later.
        undo: list[Callable[[], None]] = []
        for backend in (torch.backends.cuda, torch.backends.mkldnn):
            undo.append(
                partial(setattr, backend.matmul, "fp32_precision", backend.matmul.fp32_precision)
            )
            backend.matmul.fp32_precision = "ieee"
        return undo
    if chosen == "highest":
        return []
    torch.set_float32_matmul_precision("highest")
    return [partial(torch.set_float32_matmul_precision, chosen)]


EXACT_PRODUCTS = _ExactProducts()
