"""One kind of error for everything that can go wrong with a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class FileError(Exception):
    """One line that names a file and what is wrong with it."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {' '.join(cause.split())}")


def require_length(found: int, needed: int) -> None:
    """Raise if a file has fewer bytes than its header promises."""
    if found < needed:
        raise ValueError("it is shorter than its header says")


@contextmanager
def blaming(path: Path, action: str) -> Iterator[None]:
    """Turn any error into a `FileError`: on damaged data, decoders raise errors of every type."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        raise FileError(path, f"cannot {action}: {_cause(error)}") from error


def _cause(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "out of memory"
    if "previous exception" in str(error) and error.__cause__:  # how rasterio passes on GDAL's
        return _cause(error.__cause__)
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
