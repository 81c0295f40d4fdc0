"""The terminal: lines, progress bars, and signals."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TextIO

try:
    from tqdm import tqdm
except ModuleNotFoundError:
    tqdm = None


def say(text: str, file: TextIO | None = None) -> None:
    """Print above any progress bars, even a file name that the terminal cannot encode."""
    file = file or sys.stdout
    encoding = file.encoding or "utf-8"
    with nullcontext() if tqdm is None else tqdm.external_write_mode(file):
        try:
            print(text.encode(encoding, "backslashreplace").decode(encoding), file=file, flush=True)
        except BrokenPipeError:  # The reader has gone, as `head` does; the work goes on.
            os.dup2(os.open(os.devnull, os.O_WRONLY), file.fileno())


def complain(problem: object) -> None:
    """Print an error."""
    say(f"torchsure: {problem}", sys.stderr)


@contextmanager
def progress_bar(
    label: str, unit: str, *, wanted: bool = True
) -> Iterator[Callable[[int, int], None]]:
    """Gives a function of (done, total). The bar shows on a terminal, if tqdm is installed."""
    if tqdm is None or not wanted:
        yield lambda done, total: None
        return
    with tqdm(desc=label, unit=unit, leave=False, disable=None) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)
            bar.refresh()

        yield advance


@contextmanager
def quiet_decoders() -> Iterator[None]:
    """Hide what decoders log about odd files. One that cannot be read still raises an error."""
    previous = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL|rasterio|tifffile|imagecodecs")
            yield
    finally:
        logging.disable(previous)


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Let SIGTERM unwind the stack as Ctrl-C does, so that temporary files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
