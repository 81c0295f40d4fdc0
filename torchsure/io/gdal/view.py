"""A file as GDAL sees it: where it lies, and what is missing."""

import warnings
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

import numpy as np
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning
from rasterio.transform import Affine, from_gcps

from torchsure.io.gdal.access import environment, opened, window_of
from torchsure.io.geometry import Footprint
from torchsure.io.header import Metadata
from torchsure.support.images import Array
from torchsure.support.tiles import Tile

_DERIVED_TAGS = ("TIFFTAG_", "EXIF_", "STATISTICS_", "Band_", "AREA_OR_POINT", "NODATA_VALUES")
_SMALL_INTEGERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32")


class GdalView:
    """An open dataset, with its sidecars.

    Attributes:
        files: all that it is read from.
        has_mask: whether it has a mask band, for all bands or for each.
        needs_masks: whether the values alone do not tell which are missing.
    """

    def __init__(self, path: Path, driver: str | None = None) -> None:
        with ExitStack() as stack:
            self.dataset, self.files = stack.enter_context(opened(path, driver))
            with environment():
                self._flags = [set(flags) for flags in self.dataset.mask_flag_enums]
            self._resources = stack.pop_all()
        self.has_mask = any(flags <= {MaskFlags.per_dataset} for flags in self._flags)
        # Alpha and exact nodata are found from the values, without decoding them again.
        exact = all(dtype in _SMALL_INTEGERS for dtype in self.dataset.dtypes)
        self.needs_masks = self.has_mask or (self.marks(MaskFlags.nodata) and not exact)

    def close(self) -> None:
        self._resources.close()

    @property
    def nodata(self) -> tuple[float | None, ...]:
        """As in `Header`."""
        values = tuple(self.dataset.nodatavals)
        return values if any(value is not None for value in values) else ()

    @property
    def nodata_pixel(self) -> tuple[float, ...]:
        """As in `Header`."""
        values = self.dataset.tags().get("NODATA_VALUES", "").split()
        return tuple(map(float, values)) if len(values) == self.dataset.count else ()

    @cached_property
    def transform(self) -> Affine | None:
        """From pixels to the map. For a file that has none, some drivers give arbitrary numbers."""
        as_error = warnings.catch_warnings(action="error", category=NotGeoreferencedWarning)
        with environment(), as_error:
            try:
                transform = Affine.from_gdal(*self.dataset.read_transform())
            except NotGeoreferencedWarning:
                return None
        return None if transform.is_identity or transform.is_degenerate else transform

    @property
    def shares_mask(self) -> bool:
        """Whether one mask serves all bands."""
        return MaskFlags.per_dataset in self._flags[0]

    @property
    def metadata(self) -> Metadata:
        """As in `Raster`."""
        data = self.dataset
        tags = {key for band in (0, *data.indexes) for key in data.tags(band)}
        return {
            "georeferencing": self.transform is not None and self.place,
            "coordinate system": data.crs,
            "control points": data.gcps[0] or data.rpcs,
            "band names": any(data.descriptions),
            "scale": {*data.scales} != {1} or any(data.offsets),
            "units": any(data.units),
            "tags": {key for key in tags if not key.startswith(_DERIVED_TAGS)},
            "overviews": data.overviews(1),
            "mask": self.has_mask,
        }

    @property
    def place(self) -> Footprint | None:
        """As in `Raster`."""
        data = self.dataset
        transform, system = self.transform, data.crs
        if transform is None and data.gcps[0]:
            transform, system = from_gcps(data.gcps[0]), data.gcps[1]
        if transform is None or transform.is_degenerate:
            return None
        return Footprint(system, np.reshape(transform[:6], (2, 3)), (data.width, data.height))

    def marks(self, flag: MaskFlags) -> bool:
        """Whether any band's missing values are marked in this way."""
        return any(flag in flags for flags in self._flags)

    def ask_for_all_masks(self) -> None:
        """Take nodata for a mask too, for a caller whose channels are not GDAL's bands."""
        self.needs_masks = self.has_mask = self.has_mask or self.marks(MaskFlags.nodata)

    def read_masks(self, tile: Tile) -> Array:
        """(C, h, w), or (1, h, w) for all bands: True at the valid values."""
        bands = [1] if self.shares_mask else self.dataset.indexes
        with environment():
            masks = [self.dataset.read_masks(band, window=window_of(tile)) for band in bands]
        return np.stack(masks) > 0
