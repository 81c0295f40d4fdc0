"""An output file: checked first, then written from denoised numbers."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from math import prod
from pathlib import Path

import numpy as np

from torchsure.io.aliases import percent_encoded, writable_alias
from torchsure.io.catalogue import open_as, output_format
from torchsure.io.destinations import Destinations
from torchsure.io.errors import FileError, blaming
from torchsure.io.geometry import Footprint
from torchsure.io.raster import Draft, Raster, Write
from torchsure.io.region import Region
from torchsure.io.values import Patch
from torchsure.support.extras import needs_extra
from torchsure.support.images import Array

Rounded = Callable[[Array, Array], None]


class Output:
    """A copy of `source` with new values in its bands, in the format that `path` names.

    Attributes:
        notes: what the user should know about the result; complete once it is written.
    """

    def __init__(
        self, path: Path, source: Raster, destinations: Destinations, dtype: str | None = None
    ) -> None:
        self.path, self.source, self._destinations = path, source, destinations
        self.header = source.header.with_dtype(dtype)
        self.format = output_format(path, source)
        if unsupported := self.format.unsupported(self.header):
            cause = f"{self.format.name} cannot hold {unsupported}; write .tif or .npy"
            raise FileError(path, cause)
        if type(source) is self.format and not source.can_rewrite(self.header):
            raise FileError(path, f"it cannot be written as {source.name}; write .tif")
        with blaming(path, "write it"):
            self._sidecars = self.format.sidecars(path, source)
        for file in (path, *self._sidecars):
            destinations.claim(file)
        held = source.axes_in_memory, self.format.axes_in_memory
        self.values_in_memory = max(prod(self.header.shape[axes]) for axes in held)
        self.notes: list[str] = []
        if type(source) is not self.format and not source.can_rewrite(source.header):
            cause = f"it cannot be written back as {source.name}"
            self.notes.append(f"written as {self.format.name}, since {cause}")

    @contextmanager
    def writing(
        self, *, tiled: bool = False, bands: list[int] | None = None, rounded: Rounded | None = None
    ) -> Iterator[Write]:
        """Gives a function that takes new numbers for `bands`, by default all but alpha.

        Every region has to be written once. The other channels are copied. `rounded` is given
        the old and the new numbers of all that is rounded to integers.
        """
        read_by_gdal = self.format.driver is not None
        staging = self._destinations.staged(self.path, self.notes if read_by_gdal else None)
        with staging as staged, writable_alias(staged) as path:
            sidecars = [path.with_name(percent_encoded(file.name)) for file in self._sidecars]
            draft = Draft(path, self.header, self.source, tiled, self.notes, sidecars)
            with contextmanager(self.format.create)(draft) as store:

                def write(region: Region, numbers: Array) -> None:
                    with blaming(self.path, "write it"):
                        patch = Patch.read(self.source, region, bands)
                        values = patch.updated(numbers, self.header)
                        draft.changed |= not np.array_equal(values, patch.stored, equal_nan=True)
                        if rounded and self.header.dtype.kind != "f":
                            where = patch.changes(numbers)
                            rounded(patch.numbers[where], numbers[where])
                        store(region, values)

                yield write
            if read_by_gdal and (self.source.view or self.header.metadata["nodata"]):
                with needs_extra("files"):
                    from torchsure.io.gdal.output_sidecars import write_sidecars
                write_sidecars(draft, self.format)
            self.notes += self._losses(path)

    def _losses(self, path: Path) -> Iterator[str]:
        """What the finished file and its sidecars lack of the source, found by reading them."""
        with closing(open_as(self.format, path, -3)) as copy:
            old, new = self.source.metadata, copy.metadata
        if lost := [name for name, own in old.items() if own and not _is_kept(own, new.get(name))]:
            yield f"not kept in {copy.name}: {', '.join(sorted(lost))}"
        if self.header.is_rgb is False and copy.header.is_rgb:
            yield "its channels are written as red, green and blue"


def _is_kept(original: object, copy: object) -> bool:
    if isinstance(original, Footprint):
        return isinstance(copy, Footprint) and original.matches(copy)
    return original <= copy if isinstance(original, set) and isinstance(copy, set) else bool(copy)
