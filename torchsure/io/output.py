"""An output file: checked first, then written from denoised numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torchsure.io.catalogue import output_format
from torchsure.io.destinations import Destinations
from torchsure.io.errors import FileError, blaming
from torchsure.io.raster import Draft, Raster, Write
from torchsure.io.values import Patch
from torchsure.support.images import Array
from torchsure.support.tiles import Tile


class Output:
    """A copy of `source` with new values in its bands, in the format that `path` names.

    Attributes:
        notes: what the user should know about the result; complete once it is written.
    """

    def __init__(
        self, path: Path, source: Raster, destinations: Destinations, dtype: str | None = None
    ) -> None:
        self.path, self.source, self._destinations = path, source, destinations
        self.header = source.header.with_dtype(np.dtype(dtype)) if dtype else source.header
        self.format = output_format(path, source)
        if obstacle := self.format.obstacle(self.header):
            raise FileError(path, f"{self.format.name} cannot hold {obstacle}; write .tif or .npy")
        for file in (path, *self.format.sidecars(path)):
            destinations.claim(file)
        self.notes: list[str] = []
        if not isinstance(source, self.format) and (lost := source.metadata - self.format.keeps):
            self.notes.append(f"not kept in {self.format.name}: {', '.join(sorted(lost))}")

    @contextmanager
    def writing(self, *, tiled: bool = False) -> Iterator[Write]:
        """Gives a function that takes the new numbers of the bands, (..., bands, h, w)."""
        with (
            self._destinations.staged(self.path) as staged,
            self.format.create(Draft(staged, self.header, self.source, tiled, self.notes)) as store,
        ):

            def write(tile: Tile, numbers: Array) -> None:
                with blaming(self.path, "write it"):
                    store(tile, Patch.read(self.source, tile).updated(numbers, self.header))

            yield write
