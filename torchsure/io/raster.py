"""What every format provides: an open image file, and a way to write another like it."""

import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import EllipsisType
from typing import ClassVar

import numpy as np

from torchsure.io.header import Header
from torchsure.support.images import Array
from torchsure.support.tiles import Tile

Write = Callable[[Tile, Array], None]
"""Takes the values (..., C, h, w) of a tile, in the dtype of the file."""


@dataclass(frozen=True)
class Draft:
    """A file to be written.

    Attributes:
        path: a temporary place, with the file's final name.
        source: the file whose metadata it takes over.
        tiled: whether the values come in several tiles.
        notes: where a format adds what the user should know about the result.
    """

    path: Path
    header: Header
    source: "Raster"
    tiled: bool = False
    notes: list[str] = field(default_factory=list)


class Raster(ABC):
    """An image file. Opening it reads its header only, so that its size can be checked first."""

    name: ClassVar[str]
    windowed: ClassVar[bool] = True  # whether it is read and written without holding it whole
    keeps: ClassVar[frozenset[str]] = frozenset()  # the `metadata` it takes from other formats

    header: Header

    def __init__(self, path: Path, channel_axis: int | None = None) -> None:
        self.path = path

    @property
    def metadata(self) -> set[str]:
        """The names of what the file holds beside its pixels."""
        return self.header.metadata

    @abstractmethod
    def read(self, tile: Tile) -> Array:
        """The values (..., C, h, w)."""

    def footprint(self, tile: Tile) -> Array | None:
        """(h, w): True at the pixels with data, if the file has a mask of its own."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release the file, if it is held open."""

    @classmethod
    def obstacle(cls, header: Header) -> str | None:
        """What the format cannot hold of such an image, if anything."""
        return None

    @classmethod
    def sidecars(cls, path: Path) -> list[Path]:
        """The other files that are always written with `path`."""
        return []

    @classmethod
    @abstractmethod
    def create(cls, draft: Draft) -> AbstractContextManager[Write]:
        """Write a file, which is complete when the context ends."""


class WholeRaster(Raster):
    """A file that is decoded and encoded in one piece."""

    windowed = False
    reproducible = True  # False where encoding its own pixels would not give the same image file

    @abstractmethod
    def decode(self) -> Array:
        """All values (..., C, H, W)."""

    @classmethod
    @abstractmethod
    def encode(cls, draft: Draft, values: Array) -> None:
        """Write all values (..., C, H, W)."""

    @cached_property
    def values(self) -> Array:
        return self.decode()

    def read(self, tile: Tile) -> Array:
        return self.values[index_of(tile)]

    @classmethod
    @contextmanager
    def create(cls, draft: Draft) -> Iterator[Write]:
        values = np.empty(draft.header.shape, draft.header.dtype)

        def write(tile: Tile, part: Array) -> None:
            values[index_of(tile)] = part

        yield write
        source = draft.source
        if isinstance(source, cls) and not source.reproducible and _same(values, source.values):
            shutil.copyfile(source.path, draft.path)
        else:
            cls.encode(draft, values)


def index_of(tile: Tile) -> tuple[EllipsisType, slice, slice]:
    """The index of `tile` in an array's last two axes."""
    return ..., slice(*tile.rows), slice(*tile.columns)


def _same(first: Array, second: Array) -> bool:
    return first.dtype == second.dtype and np.array_equal(first, second)
