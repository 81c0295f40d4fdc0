"""Which pages of a TIFF are its image, and whether they are all there."""

import re
import struct
from math import prod
from pathlib import Path

from tifffile import COMPRESSION, TiffFile, TiffFrame, TiffPage, TiffPageSeries

from torchsure.io.errors import require_length
from torchsure.io.formats import tiff_tags
from torchsure.io.region import MAX_HELD

_PREVIEW_NAMES = re.compile("thumb|preview|label|macro|overview", re.IGNORECASE)


def open_tiff(path: Path) -> TiffFile:
    """A Micro-Manager stack is read by its OME-XML: its own index spans all files of a run."""
    return TiffFile(path, is_mmstack=False)


def is_geotiff(path: Path) -> bool:
    """Whether the file is one image that GDAL handles best, to judge by the file alone."""
    with open_tiff(path) as file:
        first, *others = _series(file)
        page = first.keyframe
        if others or first.size != page.size:
            return False
        file.filehandle.seek(0)
        by_gdal = b"GDAL_STRUCTURAL_METADATA" in file.filehandle.read(64)
        masked = any(own.aspage().is_mask for own in file.pages)
        huge = page.size > MAX_HELD and not (page.is_ome or page.is_imagej)
        return any(name in page.tags for name in tiff_tags.GEO_TAGS) or by_gdal or masked or huge


def images_of(file: TiffFile) -> list[TiffPageSeries]:
    """The series that are denoised, which are all alike."""
    series = _series(file)
    largest = max(series, key=lambda own: own.size)
    if largest.kind == "ome":
        series = [own for own in series if not _is_preview(own, largest)]
    if len({(own.shape, own.dtype, own.axes) for own in series}) > 1:
        raise ValueError(f"it holds {len(series)} images that differ in size or type")
    if any(page is None or page.parent is not file for own in series for page in own):
        raise ValueError("some of its planes are missing, or in other files")
    require_complete(file)
    planes = sum(own.size // own.keyframe.size for own in series)
    if largest.kind != "ome" and (file.imagej_metadata or {}).get("images", 1) > planes:
        raise ValueError("it is truncated or damaged")
    return series


def has_others(images: list[TiffPageSeries]) -> bool:
    """Whether their file holds further series, such as thumbnails or masks."""
    file = images[0].keyframe.parent
    return sum(series.keyframe.parent is file for series in file.series) > len(images)


def require_complete(file: TiffFile) -> None:
    """Readers take the pages, tags and pixels that are left of a file, and only log the loss."""
    handle, form = file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset or 0)
    lost = handle.read(form.offsetsize) != bytes(form.offsetsize)
    for page in file.pages.first, file.pages[-1].aspage():
        handle.seek(page.offset)
        lost |= struct.unpack(form.tagnoformat, handle.read(form.tagnosize))[0] > len(page.tags)
    levels = [level for series in file.series for level in series.levels]
    pages = [page for level in levels for page in level if page is not None and page.parent is file]
    if lost or any(map(_lacks_pixels, pages)):
        raise ValueError("it is truncated or damaged")
    for level in levels:
        if level.is_truncated and level.dataoffset:  # only the first of its planes has a page
            require_length(handle.size, level.dataoffset + level.nbytes)


def _series(file: TiffFile) -> list[TiffPageSeries]:
    """Without reduced copies and masks, and without the images that OME has in other files."""
    # tifffile lists every plane that OME-XML claims.
    for sides in tiff_tags.ome_pixels(file):
        planes = prod(int(sides.get(f"Size{axis}", 1)) for axis in "ZCT")
        require_length(file.filehandle.size, planes // 100)
    own = [s for s in file.series if any(page is not None and page.parent is file for page in s)]
    if not (series := [s for s in own if not (s.keyframe.is_reduced or s.keyframe.is_mask)]):
        raise ValueError("it is truncated, or holds no image")
    return series


def _is_preview(series: TiffPageSeries, largest: TiffPageSeries) -> bool:
    page, full = series.keyframe, largest.keyframe
    small = 2 * page.imagewidth <= full.imagewidth and 2 * page.imagelength <= full.imagelength
    named = series.shape != largest.shape and _PREVIEW_NAMES.search(series.name)
    return small or bool(named)


def _lacks_pixels(page: TiffPage | TiffFrame) -> bool:
    size, key = page.parent.filehandle.size, page.keyframe
    assert key is not None
    segments = zip(page.dataoffsets, page.databytecounts, strict=False)
    present = sum(min(count, max(size - offset, 0)) for offset, count in segments)
    # Some writers overstate the length of their last strip.
    raw = key.compression == COMPRESSION.NONE and not key.is_tiled
    enough = raw and 8 * present >= prod(key.shaped) * key.bitspersample
    return present < sum(page.databytecounts) and not enough
