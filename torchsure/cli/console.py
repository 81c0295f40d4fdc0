"""The terminal: lines, progress bars, and signals."""

import errno
import logging
import os
import re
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


# Control characters, line separators, and those that turn the direction of the text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def escaped(text: str) -> str:
    """`text` as one line that cannot steer a terminal, whatever file names are in it."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def say(*lines: str, file: TextIO | None = None) -> None:
    """Print above any progress bars, even a file name that the terminal cannot encode."""
    file = file or sys.stdout
    text, encoding = "\n".join(map(escaped, lines)), file.encoding or "utf-8"
    with nullcontext() if tqdm is None else tqdm.external_write_mode(file):
        try:
            print(text.encode(encoding, "backslashreplace").decode(encoding), file=file, flush=True)
        except OSError as error:  # The reader or the terminal has gone; the work goes on.
            if error.errno not in (errno.EPIPE, errno.EIO):
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), file.fileno())


def complain(problem: object) -> None:
    """Print an error."""
    say(f"torchsure: {problem}", file=sys.stderr)


@contextmanager
def progress_bar(
    label: str, unit: str, *, wanted: bool = True
) -> Iterator[Callable[[int, int], None]]:
    """Gives a function of (done, total). The bar shows on a terminal, if tqdm is installed.

    Tasks that run side by side, each in a thread, show no bars of their own.
    """
    if tqdm is None or not wanted or threading.current_thread() is not threading.main_thread():
        yield lambda done, total: None
        return
    with tqdm(desc=escaped(label), unit=unit, leave=False, disable=None) as bar:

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
            warnings.filterwarnings(
                "ignore",
                module="PIL|rasterio|tifffile|imagecodecs|zarr|mrcfile|nibabel|astropy|xarray|scipy.io",
            )
            warnings.filterwarnings("ignore", "Dataset has no geotransform")
            yield
    finally:
        logging.disable(previous)


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind the stack as Ctrl-C does, so that temporary files go."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # What is ignored stays so, as under nohup.
    handlers = {number: signal.getsignal(number) for number in _ENDING_SIGNALS}
    previous = {number: own for number, own in handlers.items() if own != signal.SIG_IGN}

    def interrupt(*_: object) -> None:
        for number in previous:  # a closing terminal signals twice, which would stop the cleanup
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in previous:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
