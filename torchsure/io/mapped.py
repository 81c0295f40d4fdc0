"""Arrays that lie flat in a file, read and written in parts with bounded memory."""

import bz2
import gzip
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Literal, Self

import numpy as np

from torchsure.io.errors import require_length
from torchsure.io.region import Index, blocks
from torchsure.support.images import Array
from torchsure.support.tiles import Span

Shape = tuple[int, ...]
Order = Literal["C", "F"]

_MAPPED_BYTES = 2**25
_COMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open}
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}


class MappedArray:
    """An array behind short-lived memory maps, since a map keeps all it has touched resident."""

    def __init__(self, view: Callable[[], Array]) -> None:
        self.view = view

    @classmethod
    def in_file(
        cls, file: IO[bytes], offset: int, shape: Shape, dtype: np.dtype[Any], order: Order = "C"
    ) -> Self:
        """The array that starts at `offset` of an open file."""
        require_length(file.seek(0, os.SEEK_END), offset + prod(shape) * dtype.itemsize)
        mode: Literal["r", "r+"] = "r+" if file.writable() else "r"
        return cls(lambda: np.memmap(file, dtype, mode, offset, shape, order))

    @classmethod
    def appended(
        cls, file: IO[bytes], shape: Shape, dtype: np.dtype[Any], order: Order = "C"
    ) -> Self:
        """A new array at the end of an open file."""
        offset = file.seek(0, os.SEEK_END)
        length = file.truncate(offset + prod(shape) * dtype.itemsize)
        # Meet a full disk here, as an error: under a memory map it would kill the process.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, length)
        return cls.in_file(file, offset, shape, dtype, order)

    def reshaped(self, *shape: int) -> "MappedArray":
        """The same values, of an array in C order, in another shape."""
        return MappedArray(lambda: self.view().reshape(shape))

    def __getitem__(self, index: Index) -> Array:
        values = np.empty_like(self.view()[index], subok=False)
        for part in self._parts(index):
            values[part] = self.view()[index][part]
        return values

    def __setitem__(self, index: Index, values: Array) -> None:
        for part in self._parts(index):
            self.view()[index][part] = values[part]

    def _parts(self, index: Index) -> list[Index]:
        box = self.view()[index]
        cuts = blocks([Span(0, side) for side in box.shape], box.strides, _MAPPED_BYTES)
        return [tuple(slice(*span) for span in spans) for spans in cuts]


@contextmanager
def scratch(shape: Shape, dtype: Any, folder: Path | None = None) -> Iterator[MappedArray]:
    """Room for an array: in memory if it is small, and else in a file that has no name."""
    if prod(shape) * dtype.itemsize <= _MAPPED_BYTES:
        values = np.empty(shape, dtype)
        yield MappedArray(lambda: values)
    else:
        with TemporaryFile(dir=folder) as file:
            yield MappedArray.appended(file, shape, dtype)


def open_compressed(path: Path) -> IO[bytes]:
    """The content of a file, which may be compressed with gzip or bzip2."""
    file: IO[bytes] = (_decompressor(path) or open)(path, "rb")
    return file


@contextmanager
def decompressed(path: Path) -> Iterator[IO[bytes]]:
    """As `open_compressed`, but in a plain file that can be mapped."""
    with open_compressed(path) as source:
        if _decompressor(path) is None:
            yield source
        else:
            with TemporaryFile() as file:
                shutil.copyfileobj(source, file)
                file.flush()
                yield file


@contextmanager
def compressing(path: Path) -> Iterator[IO[bytes]]:
    """A new plain file, which ends up at `path`; compressed, if that ends in .gz or .bz2."""
    compressor = _COMPRESSORS.get(path.suffix.lower())
    with TemporaryFile(dir=path.parent) if compressor else path.open("wb+") as file:
        yield file
        if compressor:
            file.seek(0)
            with compressor(path, "wb", compresslevel=6) as target:
                shutil.copyfileobj(file, target)


def _decompressor(path: Path) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        return _DECOMPRESSORS.get(file.read(3))
