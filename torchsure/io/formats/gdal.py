"""What GeoTIFF and ENVI share: windows and metadata through rasterio."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader, DatasetWriter
from rasterio.windows import Window

from torchsure.io.header import Header
from torchsure.io.raster import Draft, Raster, Write
from torchsure.support.images import Array
from torchsure.support.tiles import Tile

# GDAL's own default is 5% of the machine's memory.
_CACHE_BYTES = 160 * 2**20


class GdalRaster(Raster):
    """A georeferenced image (C, H, W)."""

    driver: ClassVar[str]

    def __init__(self, path: Path, channel_axis: int | None = None) -> None:
        super().__init__(path)
        self.dataset = data = self._open(path)
        roles = data.colorinterp
        if ColorInterp.palette in roles:
            self.close()
            raise ValueError("it has a colour table, so its values are classes, not measurements")
        bits = data.tags(1, ns="IMAGE_STRUCTURE").get("NBITS")
        dtype = np.dtype(data.dtypes[0].replace("complex_int16", "complex64"))
        self.header = Header(
            (data.count, data.height, data.width),
            dtype,
            bits=int(bits) if bits and dtype.kind == "u" else None,
            colour="CMYK" if ColorInterp.cyan in roles else "plain",
            alpha=tuple(band for band, role in enumerate(roles) if role == ColorInterp.alpha),
            nodata=data.nodata,
        )
        self.has_mask = data.mask_flag_enums[0] == [MaskFlags.per_dataset]

    @property
    def metadata(self) -> set[str]:
        data = self.dataset
        present = {
            "georeferencing": data.crs or not data.transform.is_identity,
            "control points": data.gcps[0] or data.rpcs,
            "band names": any(data.descriptions),
            "scales and units": {*data.scales} != {1} or any(data.offsets) or any(data.units),
            "tags": data.tags().keys() - {"AREA_OR_POINT"},
            "mask": self.has_mask,
        }
        return super().metadata | {name for name, found in present.items() if found}

    def read(self, tile: Tile) -> Array:
        with environment():
            return np.asarray(self.dataset.read(window=window_of(tile)))

    def footprint(self, tile: Tile) -> Array | None:
        if not self.has_mask:
            return None
        with environment():
            return np.asarray(self.dataset.read_masks(1, window=window_of(tile)) > 0)

    def close(self) -> None:
        self.dataset.close()

    @classmethod
    @contextmanager
    def _creating(cls, draft: Draft, **options: Any) -> Iterator[tuple[DatasetWriter, Write]]:
        """A new dataset with the source's georeferencing, which is read back once it is closed."""
        header, checksums = draft.header, {}
        count, height, width = header.shape
        options |= {"count": count, "height": height, "width": width, "nodata": header.nodata}
        with (
            environment(),
            rasterio.open(
                draft.path.absolute(), "w", cls.driver, dtype=header.dtype.name, **options
            ) as target,
        ):
            if isinstance(draft.source, GdalRaster):
                _copy_georeferencing(draft.source.dataset, target)

            def write(tile: Tile, values: Array) -> None:
                values = np.ascontiguousarray(values, header.dtype.name)
                target.write(values, window=window_of(tile))
                checksums[tile] = _checksum(values, header)

            yield target, write
        # GDAL writes its last blocks on closing, where rasterio raises no error for a full disk.
        with environment(), cls._open(draft.path) as written:
            for tile, checksum in checksums.items():
                if _checksum(written.read(window=window_of(tile)), header) != checksum:
                    raise OSError("it does not read back as written; is the disk full?")

    @classmethod
    def _open(cls, path: Path) -> DatasetReader:
        # An absolute path is never taken for a URL.
        with environment():
            return rasterio.open(path.absolute(), driver=cls.driver)


def environment() -> rasterio.Env:
    """GDAL's settings."""
    return rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_TIFF_INTERNAL_MASK=True)


def window_of(tile: Tile) -> Window:
    """`tile` in rasterio's terms."""
    return Window.from_slices(tile.rows, tile.columns)


def _checksum(values: Array, header: Header) -> int:
    # GDAL may store any NaN for a block of nodata NaNs, and 0 for -0.
    return zlib.crc32((np.nan_to_num(values) + 0 if header.dtype.kind == "f" else values).data)


def _copy_georeferencing(source: DatasetReader, target: DatasetWriter) -> None:
    if source.crs:
        target.crs = source.crs
    if not source.transform.is_identity:
        target.transform = source.transform
    if source.gcps[0]:
        target.gcps = source.gcps[0], source.gcps[1] or rasterio.CRS()
    if any(source.descriptions):
        target.descriptions = source.descriptions
    if {*source.scales} != {1} or any(source.offsets):
        target.scales, target.offsets = source.scales, source.offsets
