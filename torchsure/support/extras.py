"""Optional packages."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

Extra = Literal["files", "plot", "dask"]


@contextmanager
def needs_extra(extra: Extra) -> Iterator[None]:
    """Around imports: name a missing package, and the command that installs it."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or extra).partition(".")[0]
        raise ModuleNotFoundError(
            f"this needs {'Pillow' if package == 'PIL' else package}, which is not installed; "
            f'run pip install ".[{extra}]" in a clone of torchsure',
            name=error.name,
        ) from error
