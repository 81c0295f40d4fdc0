"""What the tags of a TIFF page say."""

import numpy as np
from tifffile import RESUNIT, TiffPage

from torchsure.support.images import Array

_GEO_TAGS = (
    "ModelPixelScaleTag",
    "ModelTiepointTag",
    "ModelTransformationTag",
    "GeoKeyDirectoryTag",
    "RPCCoefficientTag",
    "GDAL_METADATA",
    "GDAL_NODATA",
)
_METADATA = {"XMP": "XMP", "IPTCNAA": "IPTC", "ExifTag": "EXIF tags", "GPSTag": "GPS position"}
_UNITS_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}


def is_georeferenced(page: TiffPage) -> bool:
    """Whether the page has tags of GeoTIFF or GDAL."""
    return any(name in page.tags for name in _GEO_TAGS)


def metadata(page: TiffPage) -> set[str]:
    """The names of the metadata that only a TIFF keeps."""
    present = {name: tag in page.tags for tag, name in _METADATA.items()} | {
        "georeferencing": is_georeferenced(page),
        "ImageJ metadata": page.is_imagej,
        "OME metadata": page.is_ome,
        "text": bool(page.description) and not (page.is_imagej or page.is_ome or page.is_shaped),
    }
    return {name for name, found in present.items() if found}


def nodata(page: TiffPage) -> float | None:
    """The value that marks missing pixels."""
    text = page.tags.valueof("GDAL_NODATA")
    return None if text is None else float(text)


def dpi(page: TiffPage) -> tuple[float, float] | None:
    """Pixels per inch along the rows and the columns."""
    scale = _UNITS_PER_INCH.get(page.resolutionunit)
    across, down = (page.tags.valueof(name, (0, 0)) for name in ("XResolution", "YResolution"))
    if scale is None or 0 in (*across, *down):
        return None
    return scale * across[0] / across[1], scale * down[0] / down[1]


def palette(page: TiffPage) -> Array:
    """(entries, 3) in 8 bits."""
    if page.colormap is None:
        raise ValueError("its palette is missing")
    # The standard asks for 16 bits, but some writers store 8.
    shift = 8 if page.colormap.max() > 255 else 0
    return (page.colormap.T >> shift).astype(np.uint8)
