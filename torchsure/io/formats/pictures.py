"""What PNG, JPEG, BMP and WebP share: one frame of interleaved channels, and Pillow's metadata."""

from typing import Any

import numpy as np
from PIL import Image

from torchsure.io.header import ORIENTATION_TAG, UPRIGHT, Header
from torchsure.support.images import Array

PICTURE_METADATA = frozenset(
    {"alpha as such", "colour model", "colour profile", "pixel size", "orientation", "EXIF"}
)


def picture_obstacle(
    header: Header, dtypes: tuple[str, ...], models: tuple[str, ...]
) -> str | None:
    """What does not fit a format with these `dtypes` and colour `models`."""
    if header.frames:
        return "a stack of frames"
    if header.dtype.name not in dtypes:
        return f"{header.dtype.name} values"
    return None if (model := _colour_model(header)) in models else model


def header_fields(image: Image.Image, exif: bytes | None) -> dict[str, Any]:
    """The metadata of `image`, as arguments for a `Header`."""
    tags = Image.Exif()
    try:
        tags.load(exif or b"")
    except (SyntaxError, ValueError):  # damaged EXIF is passed on, but says nothing
        tags.clear()
    dpi = image.info.get("dpi")
    return {
        "icc_profile": image.info.get("icc_profile"),
        "dpi": (float(dpi[0]), float(dpi[1])) if dpi and all(dpi) else None,
        "orientation": tags.get(ORIENTATION_TAG, UPRIGHT),
        "exif": exif,
    }


def byte_header(image: Image.Image, mode: str) -> Header:
    """The header of a picture of 8 bits that is decoded in Pillow's `mode`."""
    return Header(
        (Image.getmodebands(mode), image.height, image.width),
        np.dtype(np.uint8),
        colour="CMYK" if mode == "CMYK" else "plain",
        alpha=(3,) * (mode == "RGBA"),
        **header_fields(image, image.info.get("exif")),
    )


def save_options(header: Header) -> dict[str, Any]:
    """The metadata of `header`, as arguments for `Image.save`."""
    exif = header.exif
    if not exif and header.orientation != UPRIGHT:
        tags = Image.Exif()
        tags[ORIENTATION_TAG] = header.orientation
        exif = tags.tobytes()
    options = {"icc_profile": header.icc_profile, "dpi": header.dpi, "exif": exif}
    return {name: value for name, value in options.items() if value}


def to_planes(interleaved: Array) -> Array:
    """(H, W) or (H, W, C) to (C, H, W)."""
    return np.moveaxis(np.atleast_3d(interleaved), -1, 0)


def interleave(planes: Array) -> Array:
    """The inverse of `to_planes`, contiguous and in the machine's byte order."""
    pixels = planes[0] if len(planes) == 1 else np.moveaxis(planes, 0, -1)
    return np.ascontiguousarray(pixels, planes.dtype.newbyteorder("="))


def _colour_model(header: Header) -> str:
    count = len(header.bands)
    if header.colour == "plain":
        model = {1: "gray", 3: "RGB"}.get(count, f"{count} bands")
    else:
        model = "CMYK" if header.colour == "CMYK" else "this colour model"
    if not header.alpha:
        return model
    return f"{model} with alpha" if header.alpha == (count,) else "this arrangement of alpha"
