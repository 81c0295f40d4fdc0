"""Where results may go, and how they get there whole or not at all."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from torchsure.io.errors import FileError, blaming
from torchsure.io.sidecars import envi_header


class Destinations:
    """Guards the files of one run: no input is ever replaced, and no result is written twice."""

    def __init__(self, inputs: Iterable[Path], *, overwrite: bool) -> None:
        files = [file for path in inputs for file in (path, envi_header(path)) if file]
        self._inputs = {_identity(file) for file in files} - {None}
        self._overwrite = overwrite
        self._claimed: set[str] = set()

    def claim(self, path: Path) -> None:
        """Reserve `path`, so that a refusal comes before the work and not after it."""
        self._require_free(path)
        if (real := os.path.realpath(path)) in self._claimed:
            raise FileError(path, "another result of this run has the same name")
        self._claimed.add(real)

    @contextmanager
    def staged(self, path: Path) -> Iterator[Path]:
        """A temporary place for `path`. On success, it and any files beside it are moved in."""
        with blaming(path, "write it"):
            path.parent.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(prefix=".torchsure-", dir=path.parent) as folder:
                yield Path(folder, path.name)
                # The image goes last: once it is there, so are its sidecars.
                files = sorted(Path(folder).iterdir(), key=lambda file: file.name == path.name)
                for file in files:
                    self._require_free(path.with_name(file.name))
                    with file.open("rb+") as written:
                        os.fsync(written.fileno())
                for file in files:
                    file.replace(path.with_name(file.name))

    def _require_free(self, path: Path) -> None:
        if _identity(Path(os.path.realpath(path))) in self._inputs:
            raise FileError(path, "it is an input, and inputs are never replaced")
        with blaming(path, "write it"):
            if path.exists() and not path.is_file():
                raise FileError(path, "it exists, and is not a regular file")
            if os.path.lexists(path) and not self._overwrite:
                raise FileError(path, "it exists; pass --overwrite to replace it")


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for all names of a file: links, and other spellings."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
