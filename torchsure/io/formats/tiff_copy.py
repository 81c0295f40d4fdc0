"""Write a TIFF with the pages, the layout and the tags of another, and new pixels."""

import re
import struct
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr, unescape

import tifffile
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import COMPRESSION, DATATYPE, PHOTOMETRIC, TiffPage, TiffPageSeries, TiffTag

from torchsure.io import codecs
from torchsure.io.formats import tiff_tags
from torchsure.io.formats.tiff_pages import has_others
from torchsure.io.header import Header
from torchsure.io.mapped import MappedArray
from torchsure.io.raster import Draft
from torchsure.support.images import Array

_LOSSLESS_NAMES = ("NONE", "LZW", "PACKBITS", "DEFLATE", "ADOBE_DEFLATE", "LZMA", "ZSTD")
_LOSSLESS = {COMPRESSION[name] for name in _LOSSLESS_NAMES}
_ARGUMENT_TAGS = {270, 282, 283, 296, 305, 320}  # description, resolution, software, palette
_ENCODING_TAGS = {280, 281, 288, 289, 292, 293, 340, 341, 347, *range(512, 533)}
_NOT_COPIED = {*tifffile.TIFF.TAG_FILTERED, *_ARGUMENT_TAGS, *_ENCODING_TAGS, tiff_tags.NODATA_TAG}
_IMAGEJ_TAGS = {50838, 50839}
_DIRECTORY_TAGS = ("ExifTag", "GPSTag")
_INTEROPERABILITY_TAG = 40965
_ENTRY_VALUE_OFFSET = 8  # after a tag's code, type and count
_PLACEHOLDER = 8  # tifffile hides a tag that points outside the file's body
_FILE_NAME = re.compile(r"""(UUID\s+FileName=)("[^"]*"|'[^']*')([^<]*)""")
CLASSIC_BYTES = 2**32 - 2**28  # with room for the tags, and for compression that does not pay


def write_copy(
    draft: Draft, images: list[TiffPageSeries], stored: MappedArray, *, expanded: bool
) -> None:
    """Write `stored`, which has the axes of `images`; and RGB last, if a palette was `expanded`."""
    header, key = draft.header, images[0].keyframe
    file, shape = key.parent, (*key.shape, *(3,) * expanded)
    first = file.pages.first if images[0].kind == "ome" else key
    bigtiff = file.is_bigtiff or header.count * header.dtype.itemsize > CLASSIC_BYTES
    directories = [name for name in _DIRECTORY_TAGS if name in first.tags and not bigtiff]
    draft.notes.extend(_changes(images, header, expanded=expanded))
    writer = tifffile.TiffWriter(draft.path, bigtiff=bigtiff, byteorder=file.byteorder, ome=False)
    with writer:

        def write(page: TiffPage, values: Any, layout: dict[str, Any], **block: Any) -> None:
            tags = _tags(page, draft, key, expanded=expanded)
            if page.offset == first.offset:
                tags["extratags"] += [(name, "I", 1, _PLACEHOLDER, True) for name in directories]
            writer.write(values, metadata=None, **layout, **tags, **block)

        if _is_one_block(images):
            layout = _layout(key, header.dtype, header.bits, expanded=expanded)
            whole = (header.count // prod(shape), *shape)
            write(key, planes_of(stored, shape), layout, shape=whole, dtype=header.dtype)
        else:
            planes = stored.reshaped(-1, *shape)
            for page, index in _pages(images):
                if index is None:
                    write(page, page.asarray(), _layout(page, page.dtype, None, expanded=False))
                else:
                    layout = _layout(page, header.dtype, header.bits, expanded=expanded)
                    write(page, planes[(slice(index, index + 1),)][0], layout)
    for name in directories:
        _append_directory(first, name, draft.path)


def planes_of(array: MappedArray, shape: tuple[int, ...]) -> Iterator[Array]:
    """The pages of this `shape` in `array`, one at a time."""
    planes = array.reshaped(-1, *shape)
    return (planes[(slice(index, index + 1),)][0] for index in range(len(planes.view())))


def _changes(images: list[TiffPageSeries], header: Header, *, expanded: bool) -> list[str]:
    key, has_thumbnails = images[0].keyframe, images[0].kind == "ome" and has_others(images)
    widened = header.bits and not codecs.WRITES_ANY_DEPTH
    changes = {
        "its palette became full channels": expanded,
        "compressed with Deflate, which loses nothing": key.compression not in _LOSSLESS,
        f"stored in whole bytes; to keep its {header.bits} bits needs {codecs.UPGRADE}": widened,
        "its thumbnails and other small images are copied, not denoised": has_thumbnails,
        # Readers that find the index assume Micro-Manager's own layout of each page.
        "not kept: Micro-Manager's summary and index": key.is_micromanager,
    }
    return [change for change, made in changes.items() if made]


def _is_one_block(images: list[TiffPageSeries]) -> bool:
    """Whether readers expect all planes to follow each other, with no tags between them."""
    key = images[0].keyframe
    plain = key.compression == COMPRESSION.NONE and not key.is_tiled
    by_imagej = key.is_imagej and images[0].kind != "ome" and not key.is_micromanager
    return images[0].is_truncated or (by_imagej and plain)


def _pages(images: list[TiffPageSeries]) -> list[tuple[TiffPage, int | None]]:
    """The pages in the file's order, each with the index of its plane, or None if it is copied."""
    pages = [page.aspage() for image in images for page in image if page is not None]
    found: dict[int, tuple[TiffPage, int | None]] = {}
    if images[0].kind == "ome":  # it refers to pages by their number, so none may go
        found = {page.offset: (page.aspage(), None) for page in pages[0].parent.pages}
    found |= {page.offset: (page, index) for index, page in enumerate(pages)}
    return sorted(found.values(), key=lambda run: run[0].treeindex)


def _layout(page: TiffPage, dtype: Any, bits: int | None, *, expanded: bool) -> dict[str, Any]:
    photometric, bits = page.photometric, bits if codecs.WRITES_ANY_DEPTH else None
    if expanded or photometric == PHOTOMETRIC.YCBCR:
        photometric = PHOTOMETRIC.RGB
    elif photometric == PHOTOMETRIC.PALETTE and dtype.kind == "f":
        photometric = PHOTOMETRIC.MINISBLACK
    compression = page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    shows_palette = photometric in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISBLACK)
    return {
        "photometric": photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap if shows_palette and dtype.kind == "u" else None,
        "bitspersample": bits,
        "compression": None if bits else compression,  # tifffile cannot do both
        "predictor": page.predictor > 1 and not bits,
        "volumetric": page.is_volumetric,
        "tile": page.tile,
        "rowsperstrip": page.rowsperstrip or None,
        "subfiletype": page.subfiletype or None,
    }


def _tags(page: TiffPage, draft: Draft, key: TiffPage, *, expanded: bool) -> dict[str, Any]:
    resolution = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    resolved = all(ratio and ratio[1] for ratio in resolution)
    description = _text(page, "ImageDescription")
    if page.is_ome:
        description = _ome_description(page, draft, key)
    elif page.is_shaped and expanded:  # the shape that it states has no colours
        description = b""
    declared = tiff_tags.NODATA_TAG in page.tags or draft.source.nodata_is_given
    # Micro-Manager has a second description, for ImageJ. One that counts the images would make
    # ImageJ read them as one block. tifffile takes such a tag only by its name.
    further = (page.tags.getall("ImageDescription") or [])[1:]
    copied = [(tag.code, tag) for tag in page.tags if tag.code not in _NOT_COPIED]
    named = [(tag.name, tag) for tag in further if "images=" not in str(tag.value)]
    extra = [
        (code, tag.dtype, tag.count, _value(tag), tag.code in _IMAGEJ_TAGS)
        for code, tag in (*copied, *named)
        if tag.dtype not in (DATATYPE.IFD, DATATYPE.IFD8)
    ]
    return {
        "description": description or None,
        "software": _text(page, "Software") or False,
        "resolution": tuple(resolution) if resolved else None,
        "resolutionunit": page.resolutionunit if resolved else None,
        "extratags": extra + tiff_tags.nodata_tag(draft.header.common_nodata if declared else None),
    }


def _value(tag: TiffTag) -> Any:
    """A tag's bytes as they are stored; but rationals as numbers, or tifffile miscounts them."""
    if tag.dtype in (DATATYPE.RATIONAL, DATATYPE.SRATIONAL):
        return tag.value
    tag.parent.filehandle.seek(tag.valueoffset)
    return tag.parent.filehandle.read(tag.valuebytecount)


def _text(page: TiffPage, name: str) -> bytes:
    return bytes(_value(page.tags[name])).rstrip(b"\0") if name in page.tags else b""


def _ome_description(page: TiffPage, draft: Draft, key: TiffPage) -> bytes:
    """OME names the file of each plane: left alone, it would send readers to the noisy one."""
    xml = page.description
    own = re.search(r"""<(?:\w+:)?OME\s[^>]*?\bUUID=["']([^"']+)""", xml)
    names = {unescape(found[2][1:-1]) for found in _FILE_NAME.finditer(xml)}

    def renamed(found: re.Match[str]) -> str:
        here = unescape(found[2][1:-1]) == draft.source.path.name or (own and own[1] in found[3])
        name = quoteattr(draft.path.name) if here or len(names) == 1 else found[2]
        return found[1] + name + found[3]

    xml = _FILE_NAME.sub(renamed, xml)
    if draft.header.dtype != key.dtype:
        xml = tiff_tags.ome_as_floats(xml, draft.header.size)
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
    with tifffile.TiffFile(path) as written:
        pointer = written.pages.first.tags[name].offset + _ENTRY_VALUE_OFFSET
    with path.open("rb+") as target:
        end = path.stat().st_size
        offset = target.seek(end + end % 2)  # a directory starts on a word
        target.write(directory.tobytes(offset))
        target.seek(pointer)
        target.write(struct.pack(f"{page.parent.byteorder}I", offset))
