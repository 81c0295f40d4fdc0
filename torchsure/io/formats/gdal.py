"""What the georeferenced formats share: windows and metadata through rasterio."""

import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.io import DatasetWriter

from torchsure.io.gdal.access import environment, opened, read_tile, window_of
from torchsure.io.gdal.view import GdalView
from torchsure.io.header import Header
from torchsure.io.palettes import DISPLAY_NOTE, is_ramp
from torchsure.io.raster import Draft, Raster, Write
from torchsure.io.region import Region
from torchsure.support.images import Array
from torchsure.support.tiles import Tile


class GdalRaster(Raster):
    """An image (C, H, W) that GDAL reads."""

    georeferenced = True
    view: GdalView

    def _open(self, channel_axis: int | None) -> None:
        self.view = self.resources.enter_context(closing(GdalView(self.path, self.driver)))
        self.dataset = data = self.view.dataset
        if not data.count:
            names = ", ".join(name.rpartition(":")[2] for name in data.subdatasets)
            raise ValueError(
                f"it holds several variables ({names}); take one out with gdal_translate, "
                "or open it with xarray and pass it to torchsure.denoise"
            )
        roles = data.colorinterp
        self.palette = data.colormap(1) if roles[0] == ColorInterp.palette else None
        if self.palette and data.count == 1:
            if not is_ramp(np.array(list(self.palette.values()))[:, :3]):
                raise ValueError(
                    "it has a colour table, so its values are classes, not measurements; "
                    "if it is a picture, gdal_translate -expand rgb gives its colours"
                )
            self.notes.append(DISPLAY_NOTE)
        bits = data.tags(1, ns="IMAGE_STRUCTURE").get("NBITS")
        dtype = np.result_type(*(own.replace("complex_int16", "complex64") for own in data.dtypes))
        self.header = Header(
            (data.count, data.height, data.width),
            dtype,
            bits=int(bits) if bits and dtype.kind == "u" and len({*data.dtypes}) == 1 else None,
            colour="CMYK" if ColorInterp.cyan in roles else "plain",
            alpha=tuple(band for band, role in enumerate(roles) if role == ColorInterp.alpha),
            nodata=self.view.nodata,
            nodata_pixel=self.view.nodata_pixel,
        )

    @property
    def metadata(self) -> set[str]:
        return super().metadata | ({"palette"} if self.palette else set())

    @property
    def declared_codes(self) -> dict[int, str]:
        roles = self.dataset.colorinterp if self.header.channels > 1 else ()
        classes = [band for band, role in enumerate(roles) if role == ColorInterp.palette]
        return dict.fromkeys(classes, "it has a colour table of classes")

    def read(self, region: Region) -> Array:
        return read_tile(self.dataset, region.tile)

    @classmethod
    def obstacle(cls, header: Header) -> str | None:
        return "a stack of frames" if header.frames else None


@contextmanager
def creating(
    draft: Draft, path: Path, driver: str, **options: Any
) -> Iterator[tuple[DatasetWriter, Write]]:
    """A new dataset with the source's georeferencing, which is read back once it is closed."""
    header, checksums = draft.header, {}
    count, height, width = header.shape
    options |= {"dtype": header.dtype.name, "nodata": header.common_nodata}
    with environment(), rasterio.open(path, "w", driver, width, height, count, **options) as target:
        if draft.source.view:
            _copy_georeferencing(draft.source.view, target)

        def write(region: Region, values: Array) -> None:
            values = np.ascontiguousarray(values, header.dtype.name)
            target.write(values, window=window_of(region.tile))
            checksums[region.tile] = checksum(values, header)

        yield target, write
    require_written(path, driver, header, checksums)


def require_written(path: Path, driver: str, header: Header, checksums: dict[Tile, int]) -> None:
    """GDAL writes its last blocks on closing, where rasterio raises no error for a full disk."""
    with opened(path, driver) as (written, _):
        for tile, expected in checksums.items():
            if checksum(read_tile(written, tile), header) != expected:
                raise OSError("it does not read back as written; is the disk full?")


def checksum(values: Array, header: Header) -> int:
    """The same for equal values."""
    values = np.ascontiguousarray(values, header.dtype.name)
    # GDAL may store any NaN for a block of nodata NaNs, and 0 for -0.
    return zlib.crc32((np.nan_to_num(values) + 0 if header.dtype.kind == "f" else values).data)


def _copy_georeferencing(view: GdalView, target: DatasetWriter) -> None:
    source = view.dataset
    if source.crs:
        target.crs = source.crs
    if view.transform is not None:
        target.transform = view.transform
    if source.gcps[0]:
        target.gcps = source.gcps[0], source.gcps[1] or rasterio.CRS()
    if source.count != target.count:  # a palette became full channels
        return
    if any(source.descriptions):
        target.descriptions = source.descriptions
    if {*source.scales} != {1} or any(source.offsets):
        target.scales, target.offsets = source.scales, source.offsets
