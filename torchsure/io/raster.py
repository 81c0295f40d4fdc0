"""What every format provides: an open image file, and a way to write another like it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from torchsure.io.axes import Axes
from torchsure.io.errors import FileError, blaming
from torchsure.io.geometry import Footprint
from torchsure.io.header import Header, Metadata
from torchsure.io.region import Region
from torchsure.io.sidecars import gdal_sidecars
from torchsure.support.dimensions import layout_sample, misplaced_bands
from torchsure.support.images import Array, as_tensor

if TYPE_CHECKING:
    from torchsure.io.gdal.view import GdalView

WIDE_INTEGERS = "int16 uint16 int32 uint32 int64 uint64"
_ALWAYS_PLAUSIBLE = 2**24
_MOST_VALUES_A_BYTE = 2000  # Deflate packs a constant 1,032 to 1, and noise about 2 to 1

Write = Callable[[Region, Array], None]
"""Takes the values (..., C, h, w) of a region, in the dtype of the file."""


@dataclass
class Draft:
    """A file to be written.

    Attributes:
        path: a temporary place, with the file's final name.
        source: the file whose metadata it takes over.
        tiled: whether a frame's values come in several tiles.
        notes: where a format adds what the user should know about the result.
        sidecars: the temporary places of the files that `Raster.sidecars` named.
        changed: whether any value written so far differs from the source's.
    """

    path: Path
    header: Header
    source: "Raster"
    tiled: bool = False
    notes: list[str] = field(default_factory=list)
    sidecars: list[Path] = field(default_factory=list)
    changed: bool = False


class Raster(ABC):
    """An image file. Opening it reads its header only, so that its size can be checked first.

    Attributes:
        view: the file as GDAL sees it, where that may tell its place or what is missing.
        notes: what the user should know about how it is read.
        own_metadata: what it holds beyond its header and its view.
        own_files: those that belong to it, other than GDAL's sidecars.
        non_image_bands: the channels that the file marks as no images, each with how it does so.
        nodata_is_given: whether the header's nodata is the user's word, and not the file's.
    """

    name: str
    driver: str | None = None  # GDAL's, for the formats whose sidecars it reads
    georeferenced = False  # whether it becomes a GeoTIFF, and not a plain one
    is_picture = False  # whether its channels can only be gray or colours
    dtypes: ClassVar[str] = ""  # those that the format holds, if not all
    axes_in_memory: ClassVar[slice] = slice(0)  # of (..., C, H, W), those that it needs whole

    header: Header

    def __init__(self, path: Path, channel_axis: int | None = None) -> None:
        self.path = path
        self.view: GdalView | None = None
        self.notes: list[str] = []
        self.own_metadata: Metadata = {}
        self.own_files = [path]
        self.non_image_bands: dict[int, str] = {}
        self.nodata_is_given = False
        with ExitStack() as self.resources:
            self._open(channel_axis)
            self.resources = self.resources.pop_all()

    @abstractmethod
    def _open(self, channel_axis: int | None) -> None:
        """Set the `header`. What stays open goes into `resources`."""

    def close(self) -> None:
        """Release the file."""
        self.resources.close()

    def reading(self) -> AbstractContextManager[None]:
        """Turns any error into one that names the file."""
        return blaming(self.path, f"read this {self.name} file")

    @property
    def metadata(self) -> Metadata:
        """What the file holds beside its pixels."""
        own = {name: value for name, value in self.header.metadata.items() if value}
        return (self.view.metadata if self.view else {}) | own | self.own_metadata

    @property
    def files(self) -> list[Path]:
        """The file, and all others that belong to it."""
        found = gdal_sidecars(self.path) if self.driver else []
        return [*self.own_files, *found, *(self.view.files if self.view else ())]

    @property
    def place(self) -> Footprint | None:
        """Where the image lies, if the file says so."""
        return self.view.place if self.view else None

    @property
    def needs_gdal(self) -> bool:
        """Whether GDAL may know more of the image than the format's own library."""
        return bool(self.driver and gdal_sidecars(self.path))

    @abstractmethod
    def read(self, region: Region) -> Array:
        """The values (..., C, h, w)."""

    def declare_nodata(self, value: float) -> None:
        """Take `value` for missing, as well as what the file marks."""
        own, self.header = self.header, self.header.with_nodata(value)
        self.nodata_is_given = str(own.nodata) != str(self.header.nodata)
        if self.header.also_missing != own.also_missing:
            self.notes.append(f"{value:g} is left alone too, but only its own nodata is declared")

    def require_plausible_size(self) -> None:
        """Raise if the header claims far more values than the files could hold of a noisy image."""
        if (count := self.header.count) > _ALWAYS_PLAUSIBLE:
            files = chain(self.files, self.path.rglob("*"))
            lengths = accumulate(file.stat().st_size for file in files if file.is_file())
            if not any(count <= _MOST_VALUES_A_BYTE * length for length in lengths):
                cause = f"it is far too short for the {count:,} pixels that its header claims"
                raise FileError(self.path, f"{cause}; if it is almost empty, give --max-pixels")

    def take_for_stack(self) -> None:  # noqa: B027
        """Read an array of three axes as frames, if nothing says that its first is channels."""

    def check_layout(self) -> None:  # noqa: B027
        """Raise if the values contradict what was assumed of the axes."""

    def can_rewrite(self, header: Header) -> bool:
        """Whether the file's own format can hold its image with this `header`."""
        return self.unsupported(header) is None

    @classmethod
    def unsupported(cls, header: Header) -> str | None:
        """What the format cannot hold of such an image, if anything."""
        fits = not cls.dtypes or header.dtype.name in cls.dtypes.split()
        return None if fits else f"{header.dtype.name} values"

    @classmethod
    def sidecars(cls, path: Path, source: "Raster") -> list[Path]:
        """The other files that are always written with a copy of `source` at `path`."""
        return []

    @classmethod
    @abstractmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        """Start a file, yield once for all its regions, in any order, and then complete it."""


class ArrayRaster(Raster):
    """A file that holds one array of any number of axes."""

    axes: Axes

    @abstractmethod
    def load(self) -> Any:
        """The stored array, which is read by slices. It is called once, on the first read."""

    @cached_property
    def array(self) -> Any:
        return self.load()

    def read(self, region: Region) -> Array:
        block = np.asarray(self.array[self.axes.slices(region)])
        return self.axes.to_planes(block.astype(self.header.dtype, copy=False))

    def take_for_stack(self) -> None:
        if self.axes.assumed and len(self.axes.stored) == 3:
            self.axes = Axes(self.axes.stored, "QYX")
            shape, nodata = self.axes.shape, self.header.nodata[:1]
            self.header = replace(self.header, shape=shape, frame_axes=(None,), nodata=nodata)

    def check_layout(self) -> None:
        array = self.array  # which also checks the file's length
        block = layout_sample(self.axes.stored) if self.axes.assumed else None
        if block and (axis := misplaced_bands(as_tensor(array[block]))):
            raise ValueError(
                f"its shape is {self.axes.stored}, and its bands seem to lie along axis {axis}; "
                f"pass --channel-axis {axis}, or --channel-axis -3 if it really is (C, H, W)"
            )


def writer(array: Any, axes: Axes) -> Write:
    """Writes regions into `array`, which has these `axes`."""

    def write(region: Region, values: Array) -> None:
        array[axes.slices(region)] = axes.to_stored(values)

    return write
