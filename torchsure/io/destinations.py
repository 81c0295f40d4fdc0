"""Where results may go, and how they get there whole or not at all."""

import filecmp
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from torchsure.io.errors import FileError, blaming
from torchsure.io.recognition import is_store
from torchsure.io.sidecars import gdal_sidecars, is_shared


class Destinations:
    """Guards the files of one run: no input is ever replaced, and no result is written twice.

    `inputs` are all files that the run reads, with their headers and sidecars.
    """

    def __init__(self, inputs: Iterable[Path], *, overwrite: bool) -> None:
        files = [Path(os.path.realpath(path)) for path in inputs]
        self._inputs = set(map(_identity, files)) - {None}
        self._holders = set(map(_identity, {folder for file in files for folder in file.parents}))
        self._overwrite = overwrite
        self._claimed: set[str] = set()
        self._written: set[str] = set()
        self._waiting: dict[Path, Path] = {}  # the finished file for each place, until it is moved
        self._batch: ExitStack | None = None

    def claim(self, path: Path) -> None:
        """Reserve `path`, so that a refusal comes before the work and not after it."""
        self._require_free(path, self._claimed)
        self._claimed.add(os.path.realpath(path))

    @contextmanager
    def together(self) -> Iterator[None]:
        """What is staged within is moved in at its end, and only if all of it succeeded."""
        try:
            with ExitStack() as self._batch:
                yield
        finally:
            self._written -= set(map(os.path.realpath, self._waiting))
            self._batch, self._waiting = None, {}

    @contextmanager
    def staged(self, path: Path, notes: list[str] | None = None) -> Iterator[Path]:
        """A temporary place for `path`. On success, it and any files beside it are moved in.

        An image gives its `notes`, which tell of older sidecars that would be applied to it.
        """
        with blaming(path, "write it"), ExitStack() as own:
            folder = (self._batch or own).enter_context(self._moving_in(path, notes))
            yield folder / path.name
            for file in list(folder.iterdir()):
                target = path.with_name(file.name)
                # Several images may share a sidecar, such as a .prj.
                if target == path or not _same(file, self._waiting.get(target, target)):
                    self._require_free(target, self._written)
                self._waiting[target] = file
                self._written.add(os.path.realpath(target))
            for file in filter(Path.is_file, folder.rglob("*")):
                with file.open("rb+") as written:
                    os.fsync(written.fileno())

    @contextmanager
    def _moving_in(self, path: Path, notes: list[str] | None) -> Iterator[Path]:
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory("", ".torchsure-", path.parent, True) as folder:
            yield Path(folder)
            with blaming(path, "write it"):
                # The image goes last: once it is there, so are its sidecars.
                files = sorted(Path(folder).iterdir(), key=lambda file: file.name == path.name)
                moves = {path.with_name(file.name): file for file in files}
                if notes is not None:
                    notes += [self._retire(f, path) for f in gdal_sidecars(path) if f not in moves]
                for target, file in moves.items():
                    self._waiting.pop(target, None)
                    if target == path or not _same(file, target):
                        _replace(target, file)

    def _retire(self, sidecar: Path, image: Path) -> str:
        """Remove a sidecar along with the image that it describes; else only tell of it."""
        needed = _identity(sidecar) in self._inputs or os.path.realpath(sidecar) in self._written
        if needed or is_shared(sidecar) or not image.exists():
            return f"{sidecar.name} was beside it already, and GDAL may apply it to this image"
        sidecar.unlink()
        return f"{sidecar.name} described the earlier output, and was removed with it"

    def _require_free(self, path: Path, taken: set[str]) -> None:
        real = Path(os.path.realpath(path))
        if self._inputs.intersection(map(_identity, (real, *real.parents))):
            raise FileError(path, "it is an input, and inputs are never replaced")
        if str(real) in taken:
            raise FileError(path, "another result of this run has the same name")
        with blaming(path, "write it"):
            if path.exists() and not (path.is_file() or is_store(path)):
                raise FileError(path, "it exists, and is not a regular file")
            if path.exists() and _identity(real) in self._holders:
                raise FileError(path, "it holds an input, and inputs are never replaced")
            if os.path.lexists(path) and not self._overwrite:
                raise FileError(path, "it exists; pass --overwrite to replace it")


def _replace(target: Path, new: Path) -> None:
    if not (os.path.lexists(target) and (target.is_dir() or new.is_dir())):
        new.replace(target)
        return
    # A folder cannot be replaced in one step.
    earlier = target.rename(Path(mkdtemp(dir=new.parent), target.name))
    try:
        new.rename(target)
    finally:
        if not target.exists():
            earlier.rename(target)


def _same(first: Path, second: Path) -> bool:
    return second.is_file() and filecmp.cmp(first, second, shallow=False)


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for all names of a file: links, and other spellings."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
