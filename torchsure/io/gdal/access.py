"""Open files with GDAL: only local ones, and only whole ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import RasterioIOError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from torchsure.io.aliases import readable_alias
from torchsure.io.gdal.truncation import require_whole
from torchsure.io.gdal.vrt import is_vrt, references
from torchsure.io.recognition import by_content, is_raw
from torchsure.io.sidecars import MASK_ENDING, OVERVIEW_ENDING, sidecar
from torchsure.support.images import Array
from torchsure.support.tiles import Tile

_SETTINGS = {
    "GDAL_CACHEMAX": 160 * 2**20,  # its own default is 5% of the machine's memory
    "GDAL_TIFF_INTERNAL_MASK": True,
    # With their defaults, these three let a file that is cut short end in a constant.
    "GDAL_NUM_THREADS": 1,  # the errors of JPEG 2000's other threads are lost
    "GDAL_ONE_BIG_READ": False,
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": False,  # it would write beside the input
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_VRT_ENABLE_PYTHON": False,
}
# Web services, and indexes of other datasets that could be anywhere.
_INDIRECT = (
    *("DAAS", "EEDAI", "HTTP", "NGW", "OGCAPI", "PLMOSAIC", "PostGISRaster", "WCS", "WMS", "WMTS"),
    *("DERIVED", "GTI", "KMLSUPEROVERLAY", "STACIT", "STACTA", "Zarr"),
)
# These take any file that has a .hdr beside it.
_BY_HEADER = ["ENVI", "EHdr", "GenBin"]


def environment() -> rasterio.Env:
    """GDAL's settings."""
    return rasterio.Env(**_SETTINGS)


def window_of(tile: Tile) -> Window:
    """`tile` in rasterio's terms."""
    return Window.from_slices(tile.rows, tile.columns)


def read_tile(dataset: DatasetReader, tile: Tile) -> Array:
    """(C, h, w), in a type that holds all bands."""
    with environment():
        if len(set(dataset.dtypes)) == 1:
            return np.asarray(dataset.read(window=window_of(tile)))
        return np.stack([dataset.read(band, window=window_of(tile)) for band in dataset.indexes])


def driver_of(path: Path) -> str | None:
    """The driver that knows a file by itself, without a .hdr."""
    if is_vrt(path):
        return "VRT"
    with readable_alias(path) as alias, environment() as settings:
        try:
            with DatasetReader(str(alias), driver=_drivers(settings)) as dataset:
                return str(dataset.driver)
        except RasterioIOError as error:
            if "not recognized" in str(error) or is_raw(path):
                return None
            raise


@contextmanager
def opened(path: Path, driver: str | None = None) -> Iterator[tuple[DatasetReader, list[Path]]]:
    """A dataset, and the files that it is read from. All are checked before it is opened."""
    files = _referred_files(path, ())
    with _dataset(path, driver) as dataset:
        folder = Path(dataset.name).parent  # perhaps that of an alias
        own = [Path(name) for name in dataset.files]
        yield dataset, files + [path.with_name(f.name) if f.parent == folder else f for f in own]


@contextmanager
def _dataset(path: Path, driver: str | None = None) -> Iterator[DatasetReader]:
    # The alias is an absolute path, which is never taken for a URL.
    with readable_alias(path) as alias:
        with environment() as settings:
            raw = is_raw(path) and not by_content(path)
            drivers = [driver] if driver else _drivers(settings) + _BY_HEADER * raw
            dataset = DatasetReader(str(alias), driver=drivers)
        with dataset:
            require_whole(path, dataset)
            yield dataset


def _drivers(settings: rasterio.Env) -> list[str]:
    return [name for name in settings.drivers() if name not in (*_INDIRECT, *_BY_HEADER)]


def _referred_files(path: Path, above: tuple[Path, ...]) -> list[Path]:
    """All that GDAL would open for `path` with a driver of its own choice, each one checked."""
    if path.resolve() in above:
        raise ValueError(f"{path} refers to itself")
    sources = dict(references(path)) if is_vrt(path) else {}
    for ending in MASK_ENDING, OVERVIEW_ENDING:
        if found := sidecar(path, ending):
            sources[found] = True
    files = list(sources)
    for source in filter(sources.get, sources):
        files += _referred_files(source, (*above, path.resolve()))
        try:
            with _dataset(source) as dataset:
                files += map(Path, dataset.files)
        except (RasterioIOError, ValueError) as error:
            raise ValueError(f"it refers to {source}, which cannot be read: {error}") from None
    return files
