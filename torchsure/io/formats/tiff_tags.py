"""What the tags of a TIFF page say."""

import numpy as np
from tifffile import PHOTOMETRIC, RESUNIT, TiffPage

from torchsure.io.palettes import is_ramp
from torchsure.support.images import Array

NODATA_TAG = 42113

_GEO_TAGS = (
    "ModelPixelScaleTag",
    "ModelTiepointTag",
    "ModelTransformationTag",
    "GeoKeyDirectoryTag",
    "RPCCoefficientTag",
    "GDAL_METADATA",
    "GDAL_NODATA",
)
_METADATA = {
    "XMP": "XMP",
    "IPTCNAA": "IPTC",
    "ExifTag": "EXIF tags",
    "GPSTag": "GPS position",
    "Make": "camera's name",
}
_UNITS_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}


def is_georeferenced(page: TiffPage) -> bool:
    """Whether the page has tags of GeoTIFF or GDAL."""
    return any(name in page.tags for name in _GEO_TAGS)


def metadata(page: TiffPage) -> set[str]:
    """The names of the metadata that only a TIFF keeps."""
    present = {
        "palette": page.colormap is not None and not is_indexed(page),
        "Micro-Manager metadata": page.is_micromanager,
        "georeferencing": is_georeferenced(page),
        "ImageJ metadata": page.is_imagej,
        "OME metadata": page.is_ome,
        "text": bool(page.description) and not (page.is_imagej or page.is_ome or page.is_shaped),
    }
    return camera_metadata(page) | {name for name, found in present.items() if found}


def camera_metadata(page: TiffPage) -> set[str]:
    """The names of the metadata that cameras and photo editors add."""
    return {name for tag, name in _METADATA.items() if tag in page.tags}


def is_indexed(page: TiffPage) -> bool:
    """Whether the pixels are numbers of colours, and not intensities that a palette shows."""
    if page.photometric != PHOTOMETRIC.PALETTE or page.parent.is_imagej or page.parent.is_ome:
        return False
    return page.bitspersample < 8 or (page.bitspersample == 8 and not is_ramp(palette(page)))


def nodata(page: TiffPage) -> float | None:
    """The value that marks missing pixels."""
    text = page.tags.valueof("GDAL_NODATA")
    return None if text is None else float(text)


def nodata_tag(value: float | None) -> list[tuple[int, str, int, str, bool]]:
    """The inverse of `nodata`, as tifffile's `extratags`."""
    return [] if value is None else [(NODATA_TAG, "s", 0, f"{value:.17g}", False)]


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
