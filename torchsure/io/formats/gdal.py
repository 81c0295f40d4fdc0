"""What the georeferenced formats share: windows and metadata through rasterio."""

import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio import Affine
from rasterio.io import DatasetWriter

from torchsure.io.gdal.access import environment, opened, read_tile, window_of
from torchsure.io.gdal.view import GdalView
from torchsure.io.header import Colour, Header
from torchsure.io.palettes import DISPLAY_NOTE, is_ramp
from torchsure.io.raster import Draft, Raster, Write
from torchsure.io.region import Region
from torchsure.support.images import Array
from torchsure.support.tiles import Span, Tile

DERIVED_DOMAINS = (
    *("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "ENVI"),
    *("xml:VRT", "xml:gml.root-instance", "vrt_sources"),
)
_COLOURS: dict[str, Colour] = {"cyan": "CMYK", "Cb": "special", "hue": "special"}


class GdalRaster(Raster):
    """An image (C, H, W) that GDAL reads."""

    georeferenced = True
    view: GdalView

    def _open(self, channel_axis: int | None) -> None:
        self.view = self.resources.enter_context(closing(GdalView(self.path, self.driver)))
        self.dataset = data = self.view.dataset
        if not data.count:
            names = ", ".join(name.rpartition(":")[2] for name in data.subdatasets)
            raise ValueError(f"it holds several images ({names}); take one out with gdal_translate")
        roles = [role.name for role in data.colorinterp]
        self.palette = data.colormap(1) if roles[0] == "palette" else None
        if self.palette and data.count == 1:
            if not is_ramp(np.array(list(self.palette.values()))[:, :3]):
                raise ValueError(
                    "it has a colour table, so its values are classes, not measurements; "
                    "if it is a picture, gdal_translate -expand rgb gives its colours"
                )
            self.notes.append(DISPLAY_NOTE)
        bits = int(data.tags(1, "IMAGE_STRUCTURE").get("NBITS", 0)) * (len({*data.dtypes}) == 1)
        dtype = np.result_type(*(own.replace("complex_int16", "complex64") for own in data.dtypes))
        self.header = Header(
            (data.count, data.height, data.width),
            dtype,
            white=2**bits - 1 if dtype.kind == "u" and 0 < bits < 8 * dtype.itemsize else None,
            is_rgb="red" in roles,
            colour=next((_COLOURS[role] for role in roles if role in _COLOURS), "plain"),
            alpha=tuple(band for band, role in enumerate(roles) if role == "alpha"),
            nodata=self.view.nodata,
            nodata_pixel=self.view.nodata_pixel,
        )
        domains = {*data.tag_namespaces()} - {*DERIVED_DOMAINS}
        self.own_metadata = {own.partition(":")[2]: True for own in domains if ":" in own}
        self.own_metadata |= {"palette": self.palette, "further images": data.subdatasets}
        classes = [band for band, role in enumerate(roles) if role == "palette" and roles[1:]]
        self.non_image_bands = dict.fromkeys(classes, "it has a colour table of classes")

    def read(self, region: Region) -> Array:
        return read_tile(self.dataset, region.tile)

    @classmethod
    def unsupported(cls, header: Header) -> str | None:
        if header.frames and header.channels > 1:
            return "a stack of frames"
        return super().unsupported(header)


@contextmanager
def creating(
    draft: Draft, path: Path, driver: str, **options: Any
) -> Iterator[tuple[DatasetWriter, Write]]:
    """A new dataset with the source's georeferencing, which is read back once it is closed."""
    header, checksums = draft.header, {}
    (height, width), count = header.size, prod(header.shape[:-2])
    indexes = np.arange(1, count + 1).reshape(header.shape[:-2])
    draft.notes += ["its frames are written as bands"] * (count > header.channels)
    options |= {"dtype": header.dtype.name, "nodata": header.common_nodata}
    with environment(), rasterio.open(path, "w", driver, width, height, count, **options) as target:
        flipped = _copy_georeferencing(draft.source, target)

        def write(region: Region, values: Array) -> None:
            rows, columns = tile = region.tile
            if flipped:
                tile = Tile(Span(height - rows.stop, height - rows.start), columns)
                values = values[..., ::-1, :]
            bands = tuple(indexes[region.slices[:-2]].ravel().tolist())
            values = np.ascontiguousarray(values, header.dtype.name)
            target.write(values.reshape(-1, *values.shape[-2:]), bands, window_of(tile))
            checksums[tile, bands] = _checksum(values)

        yield target, write
    # GDAL writes its last blocks on closing, where rasterio raises no error for a full disk.
    with opened(path, driver) as (written, _), environment():
        for (tile, bands), expected in checksums.items():
            if _checksum(written.read(bands, window=window_of(tile))) != expected:
                raise OSError("it does not read back as written; is the disk full?")


def _checksum(values: Array) -> int:
    # GDAL may store any NaN for a block of nodata NaNs, and 0 for -0.
    return zlib.crc32((np.nan_to_num(values) + 0 if values.dtype.kind == "f" else values).data)


def _copy_georeferencing(source: Raster, target: DatasetWriter) -> bool:
    """Returns whether the rows are to be flipped, so that north is up."""
    if source.header.scale != (1, 0):
        target.scales, target.offsets = ([own] * target.count for own in source.header.scale)
    if not source.view:
        if not (source.georeferenced and (place := source.place)):
            return False
        flipped = bool(place.affine[1, 1] > 0)
        affine = (place.upside_down() if flipped else place).affine
        target.crs, target.transform = place.system or rasterio.CRS(), Affine(*affine.flat)
        return flipped
    data = source.view.dataset
    if data.crs:
        target.crs = data.crs
    if source.view.transform is not None:
        target.transform = source.view.transform
    if data.gcps[0]:
        target.gcps = data.gcps[0], data.gcps[1] or rasterio.CRS()
    if data.count == target.count:  # else a palette became full channels
        if any(data.descriptions):
            target.descriptions = data.descriptions
        if source.view.metadata["scale"]:
            target.scales, target.offsets = data.scales, data.offsets
    return False
