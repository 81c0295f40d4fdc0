"""Which format a file has: inputs are known by their content, and outputs by their ending."""

import re
from contextlib import ExitStack, closing
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from torchsure.io import recognition
from torchsure.io.errors import FileError, blaming
from torchsure.io.raster import Raster
from torchsure.io.recognition import FORMATS, becomes_ome, by_content, by_ending, ending_of, is_raw
from torchsure.io.sidecars import header_text, raw_header
from torchsure.support.extras import needs_extra

_ANALYZE_SIZES = {size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")}


def open_raster(
    path: Path, channel_axis: int | None = None, nodata: float | None = None, *, stack: bool = False
) -> Raster:
    """Read the header of an image file.

    `channel_axis` is for arrays whose axes have no names, and `nodata` marks missing pixels. With
    `stack`, such an array of three axes is frames, and not channels.
    """
    with blaming(path, "read it"):
        kind = _load(_identify(path))
    with blaming(path, f"read this {kind.name} file"), ExitStack() as on_error:
        raster = on_error.enter_context(closing(open_as(kind, path, channel_axis)))
        if stack:
            raster.take_for_stack()
        if nodata is not None:
            raster.declare_nodata(nodata)
        if (factor := raster.header.scale[0]) != 1:
            raster.notes.append(f"noise levels count stored values, before its scale of {factor:g}")
        on_error.pop_all()
    return raster


def open_as(kind: type[Raster], path: Path, channel_axis: int | None) -> Raster:
    """Open a file of a known format, with what GDAL finds in its sidecars."""
    with ExitStack() as on_error:
        raster = on_error.enter_context(closing(kind(path, channel_axis)))
        if raster.view is None and raster.needs_gdal:
            _consult_gdal(raster)
        on_error.pop_all()
    return raster


def output_format(path: Path, source: Raster) -> type[Raster]:
    """The format in which to write `source` to `path`."""
    kind = by_ending(path)
    # Many formats share the endings of raw data and of MRC, such as .img and .map.
    if kind in (None, "Envi", "Mrc") and ending_of(path) == ending_of(source.path):
        return type(source)
    if kind is None:
        endings = " ".join(own.endings.split()[0] for own in FORMATS.values())
        raise FileError(path, f"its ending names no format; use {endings}, or / for a folder")
    if path.suffix.lower() == ".img" and source.name == "NIfTI" and source.header.frames:
        return type(source)
    as_bands = not source.header.frames or source.header.channels == 1
    if kind == "Tiff" and source.georeferenced and as_bands and not becomes_ome(source.path, path):
        kind = "GeoTiff"
    with blaming(path, "write it"):
        return _load(kind)


def _identify(path: Path) -> str:
    if not path.exists() and re.match(r"[a-z][a-z0-9+]+:/|/vsi", str(path)):
        raise ValueError("only local files are read; download it first")
    if not (kind := by_content(path)):
        return _identify_unsigned(path)
    if kind != "Tiff":
        return kind
    with needs_extra("files"):
        from torchsure.io.formats.tiff_pages import is_geotiff
    return "GeoTiff" if is_geotiff(path) else kind


def _identify_unsigned(path: Path) -> str:
    """The format of a file that has none of the signatures in `FORMATS`."""
    if not path.stat().st_size:
        raise ValueError("it is empty")
    with needs_extra("files"):
        from torchsure.io.gdal.access import driver_of
    advice, raw = recognition.unread_format(path), is_raw(path)
    # Version 4 of netCDF has the signature of HDF5.
    driver = "netCDF" if advice and by_ending(path) == "NetCdf" else driver_of(path) or ""
    if driver == "netCDF":
        return "NetCdf"
    # GDAL knows nothing of what is built on HDF5 or TIFF, and tries ISCE only after ENVI.
    misread = (advice and driver in ("HDF5", "HDF5Image", "GTiff")) or (driver == "ISCE" and raw)
    if driver and not misread:
        return "Other"
    if advice:
        raise ValueError(advice)
    if raw and (header := raw_header(path)):
        if header.read_bytes()[:4] in _ANALYZE_SIZES:
            return "Nifti"
        return "Envi" if header_text(header).lstrip().upper().startswith("ENVI") else "Other"
    if (kind := by_ending(path)) in ("Mrc", "Nifti"):  # older files have no signature
        return kind
    if path.suffix.lower() == ".hdr":
        raise ValueError("this header has no data file beside it, or several; name the data file")
    raise ValueError("it is not PNG, JPEG, TIFF, raw data with a .hdr, or any format that is read")


def _consult_gdal(raster: Raster) -> None:
    """Add what sidecars say to a file that its own library reads, with all its tags."""
    with needs_extra("files"):
        from torchsure.io.gdal.view import GdalView
    view = raster.resources.enter_context(closing(GdalView(raster.path, raster.driver)))
    raster.view, header = view, raster.header
    if view.dataset.count != header.channels:  # a palette, or channels on several pages
        view.ask_for_all_masks()
    elif view.nodata or view.nodata_pixel:
        raster.header = replace(header, nodata=view.nodata, nodata_pixel=view.nodata_pixel)


def _load(kind: str) -> type[Raster]:
    with needs_extra("files"):
        found: type[Raster] = getattr(import_module(f"torchsure.io.formats.{kind.lower()}"), kind)
    return found
