"""NumPy's .npy, through short-lived memory maps. Nothing is ever unpickled."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.lib.format import open_memmap

from torchsure.io.axes import Axes
from torchsure.io.header import Header
from torchsure.io.raster import Draft, Raster, Write, index_of
from torchsure.support.images import Array
from torchsure.support.tiles import Tile

_MAPPED_BYTES = 2**25


class Npy(Raster):
    """An array (H, W) or (..., C, H, W), or one with its channels at `channel_axis`."""

    name = ".npy"

    def __init__(self, path: Path, channel_axis: int | None = None) -> None:
        super().__init__(path)
        try:
            array = open_memmap(path, "r")
        except ValueError as error:
            if "mmap length" in str(error):
                raise ValueError("it is shorter than its header says") from error
            raise
        self.axes = Axes.unlabelled(array.shape, channel_axis)
        self.fortran_order = bool(np.isfortran(array))
        self.header = Header(self.axes.shape, array.dtype)

    def read(self, tile: Tile) -> Array:
        shape = (*self.header.shape[:-2], tile.rows.length, tile.columns.length)
        values = np.empty(shape, self.header.dtype)
        for rows, mapped in self._strips(tile, "r"):
            values[..., rows, :] = mapped
        return values

    @classmethod
    @contextmanager
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, header = draft.source, draft.header
        if isinstance(source, Npy):
            axes, fortran_order = source.axes, source.fortran_order
        else:
            axes, fortran_order = Axes.unlabelled(header.shape, -3), False
        open_memmap(draft.path, "w+", header.dtype, axes.stored, fortran_order)
        _reserve_space(draft.path)
        target = cls(draft.path, next(iter(axes.channels), None))

        def write(tile: Tile, values: Array) -> None:
            for rows, mapped in target._strips(tile, "r+"):
                mapped[...] = values[..., rows, :]

        yield write

    def _strips(self, tile: Tile, mode: Literal["r", "r+"]) -> Iterator[tuple[slice, Array]]:
        """Rows of `tile`, each in a map of its own: a map keeps all it has touched resident."""
        row_bytes = self.header.count // self.header.size[0] * self.header.dtype.itemsize
        for rows in tile.rows.split(max(1, _MAPPED_BYTES // row_bytes)):
            planes = self.axes.to_planes(open_memmap(self.path, mode))
            within = slice(rows.start - tile.rows.start, rows.stop - tile.rows.start)
            yield within, planes[index_of(Tile(rows, tile.columns))]


def _reserve_space(path: Path) -> None:
    """Meet a full disk here, as an error: under a memory map it would kill the process."""
    if hasattr(os, "posix_fallocate"):
        with path.open("rb+") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
