"""TIFF, with ImageJ and OME stacks, through tifffile."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffPage, TiffPageSeries

from torchsure.io.axes import Axes, depth_and_time, frame_letters
from torchsure.io.formats import tiff_tags
from torchsure.io.formats.tiff_copy import CLASSIC_BYTES, planes_of, write_copy
from torchsure.io.formats.tiff_pages import images_of, open_tiff
from torchsure.io.header import ORIENTATION_TAG, UPRIGHT, Colour, Header
from torchsure.io.mapped import MappedArray, scratch
from torchsure.io.palettes import DISPLAY_NOTE
from torchsure.io.raster import ArrayRaster, Draft, Stored, Write, writer
from torchsure.io.recognition import becomes_ome, is_ome_name
from torchsure.support.images import Array

_AS_CHANNELS = str.maketrans("ES", "CC")  # tifffile's letters for wavelength and sample
# Other kinds are vendors' formats, whose tags point into the file and cannot be copied.
_OPEN_KINDS = ("uniform", "generic", "shaped", "imagej", "ome")
_COLOURS: dict[int, Colour] = {
    PHOTOMETRIC.MINISBLACK: "plain",
    PHOTOMETRIC.RGB: "plain",
    PHOTOMETRIC.PALETTE: "plain",
    PHOTOMETRIC.YCBCR: "plain",  # decoded to RGB
    PHOTOMETRIC.SEPARATED: "CMYK",
}


class Tiff(ArrayRaster):
    """Channels and samples are bands; time, depth and further images are frames.

    Pages are coded one at a time, to and from a flat array that takes any window.
    """

    name = "TIFF"
    driver = "GTiff"
    keeps = frozenset(
        {"alpha as such", "colour model", "colour profile", "pixel size", "orientation"}
    )

    def _open(self, channel_axis: int | None) -> None:
        self.file = self.resources.enter_context(open_tiff(self.path))
        self.images = images_of(self.file)
        first = self.images[0]
        page = first.keyframe
        if page.photometric == PHOTOMETRIC.CFA:
            raise ValueError("it is a camera's raw mosaic; develop it first")
        if page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG:
            raise ValueError("it holds YCbCr without JPEG compression")
        self.indexed = tiff_tags.is_indexed(page)
        guessed = not self.indexed and first.kind not in ("imagej", "ome")
        if page.photometric == PHOTOMETRIC.PALETTE and guessed:
            self.notes.append(DISPLAY_NOTE)
        self.axes = self._axes(channel_axis)
        dtype = np.dtype(np.uint8) if self.indexed else first.dtype
        partial = (
            dtype.kind == "u" and not self.indexed and page.bitspersample != 8 * dtype.itemsize
        )
        channels, nodata = self.axes.shape[-3], tiff_tags.nodata(page)
        self.header = Header(
            self.axes.shape,
            dtype,
            self.axes.frame_axes,
            bits=page.bitspersample if partial else None,
            colour=_COLOURS.get(page.photometric, "special"),
            alpha=_alpha_channels(page, channels),
            nodata=() if nodata is None else (nodata,) * channels,
            icc_profile=page.iccprofile,
            dpi=tiff_tags.dpi(page),
            orientation=int(page.tags.valueof(ORIENTATION_TAG, UPRIGHT)),
        )

    def _axes(self, channel_axis: int | None) -> Axes:
        first, several = self.images[0], len(self.images) > 1
        letters = "I" * several + first.axes + "S" * self.indexed
        stored = (len(self.images),) * several + first.shape + (3,) * self.indexed
        bare = first.kind == "shaped" and set(letters) == set("QYX")
        if bare or (letters.count("Y"), letters.count("X")) != (1, 1):
            return Axes.unlabelled(stored, channel_axis)
        return Axes(stored, letters.translate(_AS_CHANNELS))

    @property
    def metadata(self) -> set[str]:
        return super().metadata | tiff_tags.metadata(self.images[0].keyframe)

    def load(self) -> Stored:
        first, shape, dtype = self.images[0], self.axes.stored, self.header.dtype
        if first.dataoffset and first.size == prod(shape) and first.transform is None:
            file = self.resources.enter_context(self.path.open("rb"))
            stored_dtype = dtype.newbyteorder(self.file.byteorder)
            return MappedArray.in_file(file, first.dataoffset, shape, stored_dtype)
        array = self.resources.enter_context(scratch(shape, dtype))
        flat, start = array.reshaped(-1), 0
        for values in (part for image in self.images for part in self._decoded(image)):
            flat[(slice(start, start + values.size),)] = values.ravel()
            start += values.size
        return array

    def _decoded(self, image: TiffPageSeries) -> Iterator[Array]:
        """The values of a series in order, a page at a time where it has one for each plane."""
        if len(image) * image.keyframe.size != image.size or image.transform is not None:
            yield image.asarray()
            return
        for page in image:
            assert page is not None
            values = page.asarray()
            yield (
                tiff_tags.palette(page.aspage())[values.astype(np.uint8)]
                if self.indexed
                else values
            )

    @classmethod
    def held(cls, header: Header) -> int:
        return prod(header.shape[-3:])

    @classmethod
    @contextmanager
    def create(cls, draft: Draft) -> Iterator[Write]:
        source = draft.source
        original = source if isinstance(source, Tiff) else None
        if original and (kind := original.images[0].kind) not in _OPEN_KINDS:
            draft.notes.append(f"not kept: the vendor's metadata ({kind})")
            original = None
        elif original and becomes_ome(source.path, draft.path) and not original.file.is_ome:
            lost = tiff_tags.metadata(original.images[0].keyframe)
            draft.notes.extend([f"not kept in OME-TIFF: {', '.join(sorted(lost))}"] * bool(lost))
            original = None
        axes = original.axes if original else _new_axes(draft)
        with scratch(axes.stored, draft.header.dtype.newbyteorder("="), draft.path.parent) as array:
            yield writer(array, axes)
            if original is None:
                _write_new(draft, array, axes)
            elif original.indexed and not draft.changed and draft.header == original.header:
                shutil.copyfile(original.path, draft.path)
            else:
                write_copy(draft, original.images, array, expanded=original.indexed)


def _alpha_channels(page: TiffPage, channels: int) -> tuple[int, ...]:
    samples, extras = page.samplesperpixel, page.extrasamples
    kinds = dict(enumerate(extras, samples - len(extras)))
    opacity = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    return tuple(channel for channel in range(channels) if kinds.get(channel % samples) in opacity)


def _new_axes(draft: Draft) -> Axes:
    """A page for each frame, with interleaved channels; but OME has a page for each channel."""
    header = draft.header
    frames = frame_letters(header.frame_axes).replace("Q", "I")
    if is_ome_name(draft.path):
        frames = depth_and_time(header.frame_axes, draft.notes)
        if not header.is_photograph:
            return Axes(header.shape, f"{frames}CYX")
    if header.channels == 1:
        return Axes((*header.frames, *header.size), f"{frames}YX")
    return Axes((*header.frames, *header.size, header.channels), f"{frames}YXC")


def _write_new(draft: Draft, array: MappedArray, axes: Axes) -> None:
    """A TIFF from the header alone."""
    header, interleaved = draft.header, axes.letters.endswith("C")
    layout: dict[str, Any] = {"photometric": PHOTOMETRIC.MINISBLACK}
    if interleaved:
        photometric, samples = PHOTOMETRIC.MINISBLACK, 1
        if header.colour == "CMYK":
            photometric, samples = PHOTOMETRIC.SEPARATED, 4
        elif len(header.bands) == 3:
            photometric, samples = PHOTOMETRIC.RGB, 3
        layout = {"photometric": photometric, "planarconfig": "contig"}
        layout["extrasamples"] = [
            EXTRASAMPLE.UNASSALPHA if channel in header.alpha else EXTRASAMPLE.UNSPECIFIED
            for channel in range(samples, header.channels)
        ]
    tifffile.imwrite(
        draft.path,
        planes_of(array, axes.stored[axes.letters.index("Y") :]),
        shape=axes.stored,
        dtype=header.dtype.newbyteorder("="),
        bigtiff=header.count * header.dtype.itemsize > CLASSIC_BYTES,
        ome=is_ome_name(draft.path),
        iccprofile=header.icc_profile,
        resolution=header.dpi,
        metadata={"axes": axes.letters.replace("XC", "XS")},
        extratags=[
            (ORIENTATION_TAG, "H", 1, header.orientation, False),
            *tiff_tags.nodata_tag(header.common_nodata),
        ],
        **layout,
    )
