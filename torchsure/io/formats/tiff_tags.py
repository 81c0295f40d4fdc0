"""What the tags of a TIFF page say."""

import re
from html import unescape
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from torchsure.io.geometry import VoxelSize
from torchsure.io.header import Metadata
from torchsure.io.palettes import is_ramp
from torchsure.support.images import Array, Size

NODATA_TAG = 42113
_OME_PIXELS = r"<(?:\w+:)?Pixels\s[^>]*"

GEO_TAGS = (
    *("ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag", "GeoKeyDirectoryTag"),
    *("RPCCoefficientTag", "GDAL_METADATA", "GDAL_NODATA"),
)
_METADATA = {"XMP": "XMP", "IPTCNAA": "IPTC", "ExifTag": "EXIF tags", "Make": "camera's name"}
_METADATA["GPSTag"] = "GPS position"
_UNITS_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}


def metadata(page: TiffPage) -> Metadata:
    """What only a TIFF keeps."""
    return camera_metadata(page) | {
        "palette": page.colormap is not None and not is_indexed(page),
        "Micro-Manager metadata": page.is_micromanager,
        "GeoTIFF tags": any(name in page.tags for name in GEO_TAGS[:-1]),
        "ImageJ metadata": page.is_imagej,
        "OME-XML": page.is_ome,
        "text": page.description and not (page.is_imagej or page.is_ome or page.is_shaped),
    }


def camera_metadata(page: TiffPage) -> Metadata:
    """What cameras and photo editors add."""
    return {name: True for tag, name in _METADATA.items() if tag in page.tags}


def voxel_size(page: TiffPage) -> VoxelSize | None:
    """As OME states it for an image of the page's width, or else as ImageJ does."""
    file = page.parent
    for own in ome_pixels(file):
        if own.get("SizeX") == str(page.imagewidth):
            keys = {axis: (f"PhysicalSize{axis}", f"PhysicalSize{axis}Unit") for axis in "XYZ"}
            return VoxelSize.of({a: (own.get(s), own.get(u, "µm")) for a, (s, u) in keys.items()})
    own = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    steps = [1 / density if density else 0 for density in page.resolution] + [own.get("spacing")]
    units = [own.get(f"{axis}unit", own.get("unit")) for axis in "xyz"]
    lengths = dict(zip("XYZ", zip(steps, units, strict=True), strict=True))
    return VoxelSize.of(lengths) if "unit" in own or (file.is_imagej and steps[2]) else None


def ome_pixels(file: TiffFile) -> list[dict[str, str]]:
    """What its OME-XML says of the pixels of each image."""
    return list(map(_attributes, re.findall(_OME_PIXELS, file.ome_metadata or "")))


def _attributes(element: str) -> dict[str, str]:
    return {key: unescape(value) for key, value in re.findall(r"""(\w+)=["']([^"']*)""", element)}


def ome_as_floats(xml: str, size: Size) -> str:
    """OME-XML in which the images of this `size` have the type float32."""

    def retyped(found: re.Match[str]) -> str:
        own = _attributes(found[0])
        if (own.get("SizeY"), own.get("SizeX")) != tuple(map(str, size)):
            return found[0]  # a thumbnail
        pixels = re.sub(r"""(\s(?:Pixel)?Type=["'])\w+""", r"\1float", found[0])
        return re.sub(r"""\sSignificantBits=["']\d+["']""", "", pixels)

    return re.sub(_OME_PIXELS, retyped, xml)


def is_indexed(page: TiffPage) -> bool:
    """Whether the pixels are numbers of colours, and not intensities that a palette shows."""
    if page.photometric != PHOTOMETRIC.PALETTE or page.parent.is_imagej or page.parent.is_ome:
        return False
    return page.bitspersample < 8 or (page.bitspersample == 8 and not is_ramp(palette(page)))


def nodata_tag(value: float | None) -> list[tuple[Any, ...]]:
    """The value that marks missing pixels, as tifffile's `extratags`."""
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
