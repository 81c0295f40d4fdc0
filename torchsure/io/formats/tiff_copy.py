"""Write a TIFF with the pages, the layout and the tags of another, and new pixels."""

import re
import struct
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import (
    COMPRESSION,
    DATATYPE,
    PHOTOMETRIC,
    TIFF,
    TiffFile,
    TiffPage,
    TiffPageSeries,
    TiffTag,
    TiffWriter,
)

from torchsure.io.raster import Draft
from torchsure.support.images import Array

_LOSSLESS = {
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.PACKBITS,
    COMPRESSION.DEFLATE,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
}
_ARGUMENT_TAGS = {270, 282, 283, 296, 305, 320}  # description, resolution, software, palette
_ENCODING_TAGS = {280, 281, 288, 289, 292, 293, 340, 341, 347, *range(512, 533)}
_NOT_COPIED = TIFF.TAG_FILTERED | _ARGUMENT_TAGS | _ENCODING_TAGS
_IMAGEJ_TAGS = {50838, 50839}
_DIRECTORY_TAGS = ("ExifTag", "GPSTag")
_INTEROPERABILITY_TAG = 40965
_ENTRY_VALUE_OFFSET = 8  # after a tag's code, type and count
_PLACEHOLDER = 8  # tifffile hides a tag that points outside the file's body
_CLASSIC_BYTES = 2**32 - 2**28  # with room for the tags, and for compression that does not pay


def write_copy(
    draft: Draft, images: list[TiffPageSeries], stored: Array, palette: Array | None
) -> None:
    """Write `stored`, which has the axes of `images`; and RGB last, if they had a `palette`."""
    first = images[0].keyframe
    file = first.parent
    planes = stored.reshape(-1, *first.shape, *(() if palette is None else (3,)))
    bigtiff = file.is_bigtiff or stored.nbytes > _CLASSIC_BYTES
    directories = [name for name in _DIRECTORY_TAGS if name in first.tags]
    if bigtiff and directories:
        draft.notes.append("not kept in BigTIFF: EXIF tags, GPS position")
        directories = []
    if palette is not None:
        draft.notes.append("its palette became full channels")
    if first.compression not in _LOSSLESS:
        draft.notes.append("compressed with Deflate, which loses nothing")
    if images[0].is_pyramidal or len(file.series) > len(images):
        draft.notes.append("not kept: reduced copies and masks")
    with TiffWriter(draft.path, bigtiff=bigtiff, byteorder=file.byteorder) as writer:
        for page, values in _runs(images, planes):
            options = _layout(page, draft, expanded=palette is not None) | _tags(page, draft)
            if page.offset == first.offset:
                options["extratags"] += [(name, "I", 1, _PLACEHOLDER, True) for name in directories]
            writer.write(values, metadata=None, **options)
    for name in directories:
        _append_directory(first, name, draft.path)


def _runs(images: list[TiffPageSeries], planes: Array) -> list[tuple[TiffPage, Array]]:
    """The planes in the file's order, each with the page whose tags it takes."""
    first = images[0].keyframe
    if first.is_imagej or images[0].is_truncated:
        return [(first, planes)]  # these readers expect all planes in one block
    pages = [page.aspage() for image in images for page in image if page is not None]
    return sorted(zip(pages, planes, strict=True), key=lambda run: run[0].treeindex)


def _layout(page: TiffPage, draft: Draft, *, expanded: bool) -> dict[str, Any]:
    header, photometric = draft.header, page.photometric
    if expanded or photometric == PHOTOMETRIC.YCBCR:
        photometric = PHOTOMETRIC.RGB
    elif photometric == PHOTOMETRIC.PALETTE and header.dtype.kind == "f":
        photometric = PHOTOMETRIC.MINISBLACK
    compression = page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    shows_palette = photometric in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISBLACK)
    return {
        "photometric": photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap if shows_palette and header.dtype.kind == "u" else None,
        "bitspersample": header.bits,
        "compression": None if header.bits else compression,  # tifffile cannot do both
        "predictor": page.predictor > 1 and not header.bits,
        "volumetric": page.is_volumetric,
        "tile": page.tile,
        "rowsperstrip": page.rowsperstrip or None,
        "subfiletype": page.subfiletype or None,
    }


def _tags(page: TiffPage, draft: Draft) -> dict[str, Any]:
    resolution = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    resolved = all(ratio and ratio[1] for ratio in resolution)
    description = _ome_description(page, draft) if page.is_ome else _text(page, "ImageDescription")
    return {
        "description": description or None,
        "software": _text(page, "Software") or False,
        "resolution": tuple(resolution) if resolved else None,
        "resolutionunit": page.resolutionunit if resolved else None,
        "extratags": [
            (tag.code, tag.dtype, tag.count, _value(tag), tag.code in _IMAGEJ_TAGS)
            for tag in page.tags
            if tag.code not in _NOT_COPIED and tag.dtype not in (DATATYPE.IFD, DATATYPE.IFD8)
        ],
    }


def _value(tag: TiffTag) -> Any:
    """A tag's bytes as they are stored; but rationals as numbers, or tifffile miscounts them."""
    if tag.dtype in (DATATYPE.RATIONAL, DATATYPE.SRATIONAL):
        return tag.value
    tag.parent.filehandle.seek(tag.valueoffset)
    return tag.parent.filehandle.read(tag.valuebytecount)


def _text(page: TiffPage, name: str) -> bytes:
    return bytes(_value(page.tags[name])).rstrip(b"\0") if name in page.tags else b""


def _ome_description(page: TiffPage, draft: Draft) -> bytes:
    """OME names the file of each plane: left alone, it would send readers to the noisy one."""
    name = quoteattr(draft.path.name)
    xml = re.sub(
        r"""(UUID\s+FileName=)("[^"]*"|'[^']*')""", lambda m: m[1] + name, page.description
    )
    if draft.header.dtype != page.dtype:
        xml = re.sub(r"""(Pixels\s[^>]*?\b(?:Pixel)?Type=["'])\w+""", r"\1float", xml)
        xml = re.sub(r"""\sSignificantBits=["']\d+["']""", "", xml)
    return xml.encode()


def _append_directory(page: TiffPage, name: str, path: Path) -> None:
    """Copy the EXIF or GPS directory, which tifffile does not write, and point its tag at it."""
    tag = page.tags[name]
    with Path(page.parent.filehandle.path).open("rb") as source:
        directory = ImageFileDirectory_v2(source.read(8), group=tag.code)
        source.seek(tag.valueoffset)
        directory.load(source)
    directory.update(dict(directory))  # Pillow writes only the tags that it has decoded
    directory.pop(_INTEROPERABILITY_TAG, None)  # a pointer into the old file
    with TiffFile(path) as written:
        pointer = written.pages.first.tags[name].offset + _ENTRY_VALUE_OFFSET
    with path.open("rb+") as target:
        end = path.stat().st_size
        offset = target.seek(end + end % 2)  # a directory starts on a word
        target.write(directory.tobytes(offset))
        target.seek(pointer)
        target.write(struct.pack(f"{page.parent.byteorder}I", offset))
