"""An output file: checked first, then written from denoised numbers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torchsure.io.aliases import spelt, writable_alias
from torchsure.io.catalogue import output_format
from torchsure.io.destinations import Destinations
from torchsure.io.errors import FileError, blaming
from torchsure.io.raster import Draft, Raster, Write
from torchsure.io.region import Region
from torchsure.io.values import Patch
from torchsure.support.extras import needs_extra
from torchsure.support.images import Array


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
        if obstacle := self.format.obstacle(self.header):
            raise FileError(path, f"{self.format.name} cannot hold {obstacle}; write .tif or .npy")
        if type(source) is self.format and not source.can_rewrite(self.header):
            raise FileError(path, f"it cannot be written as {source.name}; write .tif")
        with blaming(path, "write it"):
            self._sidecars = self.format.sidecars(path, source)
        for file in (path, *self._sidecars):
            destinations.claim(file)
        self.notes = list(self._losses())

    @contextmanager
    def writing(
        self,
        *,
        tiled: bool = False,
        bands: Sequence[int] | None = None,
        rounded: Callable[[Array, Array], None] | None = None,
    ) -> Iterator[Write]:
        """Gives a function that takes new numbers for `bands`, by default all but alpha.

        Every region has to be written once. The other channels are copied. `rounded` is given
        the old and the new numbers of all that is rounded to integers.
        """
        read_by_gdal = self.format.driver is not None
        with (
            self._destinations.staged(self.path, self.notes if read_by_gdal else None) as staged,
            writable_alias(staged) as path,
        ):
            sidecars = [path.with_name(spelt(file.name)) for file in self._sidecars]
            draft = Draft(path, self.header, self.source, tiled, self.notes, sidecars)
            with self.format.create(draft) as store:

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
            if read_by_gdal and (self.source.view or "nodata" in self.header.metadata):
                with needs_extra("files"):
                    from torchsure.io.gdal.companions import write_companions
                write_companions(draft, self.format)

    def _losses(self) -> Iterator[str]:
        """What neither the format holds, nor the sidecars that go along."""
        source, name, kept = self.source, self.format.name, set(self.format.keeps)
        if self.format.driver is not None:
            kept |= {"nodata", "mask"}
            if source.view and not source.georeferenced:
                kept |= source.view.metadata
        lost = {"nodata"} if source.nodata_is_given else set()
        if type(source) is not self.format:
            lost |= source.metadata
            if not source.can_rewrite(source.header):
                yield f"written as {name}, since it cannot be written back as {source.name}"
        if lost - kept:
            yield f"not kept in {name}: {', '.join(sorted(lost - kept))}"
