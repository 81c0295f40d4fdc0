"""TIFF, with ImageJ and OME stacks, through tifffile."""

import shutil
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffPage, TiffPageSeries

from torchsure.io.axes import Axes
from torchsure.io.formats import tiff_tags
from torchsure.io.formats.tiff_copy import CLASSIC_BYTES, planes_of, write_copy
from torchsure.io.formats.tiff_pages import has_others, images_of, open_tiff
from torchsure.io.header import ORIENTATION_TAG, UPRIGHT, Colour
from torchsure.io.mapped import MappedArray, scratch
from torchsure.io.palettes import DISPLAY_NOTE
from torchsure.io.raster import ArrayRaster, Draft, Write, writer
from torchsure.io.recognition import becomes_ome, is_ome_name
from torchsure.support.images import Array

_AS_CHANNELS = str.maketrans("ES", "CC")  # tifffile's letters for wavelength and sample
# Other kinds are vendors' formats, whose tags point into the file and cannot be copied.
_OPEN_KINDS = ("uniform", "generic", "shaped", "imagej", "ome")
_RGB = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)  # the latter is decoded to RGB
_COLOURS: dict[int, Colour] = {PHOTOMETRIC.SEPARATED: "CMYK"}
_COLOURS |= dict.fromkeys((PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE, *_RGB), "plain")


class Tiff(ArrayRaster):
    """Channels and samples are bands; time, depth and further images are frames.

    Pages are coded one at a time, to and from a flat array that takes any window.
    """

    name = "TIFF"
    driver = "GTiff"
    axes_in_memory = slice(-3, None)

    def _open(self, channel_axis: int | None) -> None:
        self.file = self.resources.enter_context(open_tiff(self.path))
        self.images = images_of(self.file)
        first = self.images[0]
        page = first.keyframe
        if page.photometric == PHOTOMETRIC.CFA:
            raise ValueError("it is a camera's raw mosaic; rawpy reads it into an array")
        if page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG:
            raise ValueError("it holds YCbCr without JPEG compression")
        self.indexed = tiff_tags.is_indexed(page)
        guessed = not self.indexed and first.kind not in ("imagej", "ome")
        if page.photometric == PHOTOMETRIC.PALETTE and guessed:
            self.notes.append(DISPLAY_NOTE)
        self.axes = self._axes(channel_axis)
        dtype = np.dtype(np.uint8) if self.indexed else first.dtype
        partial = dtype.kind == "u" and page.bitspersample != 8 * dtype.itemsize
        rgb = self.indexed or page.photometric in _RGB
        channels, nodata = self.axes.shape[-3], page.tags.valueof("GDAL_NODATA")
        self.header = self.axes.header(
            dtype,
            white=2**page.bitspersample - 1 if partial and not self.indexed else None,
            is_rgb=True if rgb else False if {*first.axes} & {*"CES"} else None,
            voxel_size=tiff_tags.voxel_size(page),
            colour=_COLOURS.get(page.photometric, "special"),
            alpha=_alpha_channels(page, channels),
            nodata=() if nodata is None else (float(nodata),) * channels,
            icc_profile=page.iccprofile,
            dpi=tiff_tags.dpi(page),
            orientation=int(page.tags.valueof(ORIENTATION_TAG, UPRIGHT)),
        )
        self.own_metadata = tiff_tags.metadata(page) | {
            f"the vendor's metadata ({first.kind})": first.kind not in _OPEN_KINDS,
            "pyramid": first.is_pyramidal,
            "thumbnails and masks": has_others(self.images),
        }

    def _axes(self, channel_axis: int | None) -> Axes:
        first, several = self.images[0], len(self.images) > 1
        letters = "I" * several + first.axes + "S" * self.indexed
        stored = (len(self.images),) * several + first.shape + (3,) * self.indexed
        bare = first.kind == "shaped" and set(letters) == set("QYX")
        if bare or (letters.count("Y"), letters.count("X")) != (1, 1):
            return Axes.unlabelled(stored, channel_axis)
        return Axes(stored, letters.translate(_AS_CHANNELS))

    def load(self) -> Any:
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
            if self.indexed:
                values = tiff_tags.palette(page.aspage())[values.astype(np.uint8)]
            yield values

    def suits(self, path: Path) -> bool:
        """Whether a file at `path` can have this one's pages and tags."""
        lacks_ome = becomes_ome(self.path, path) and not self.file.is_ome
        return self.images[0].kind in _OPEN_KINDS and not lacks_ome

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        source = draft.source
        original = source if isinstance(source, Tiff) and source.suits(draft.path) else None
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
    """A page for each frame, with interleaved channels; but a microscope's have a page each."""
    header, is_ome = draft.header, is_ome_name(draft.path)
    paged = is_ome and not (header.is_photograph and header.is_rgb is not False)
    paged |= bool(header.voxel_size) and header.channels > 1 and not header.is_rgb
    frames = "TZ" if is_ome else "QTZ"
    order = "CYX" if paged else "YXC" if header.channels > 1 else "YX"
    axes = Axes.arranged(header, frames + order, draft.notes)
    return axes._replace(letters=axes.letters.replace("Q", "I"))


def _write_new(draft: Draft, array: MappedArray, axes: Axes) -> None:
    """A TIFF from the header alone."""
    header, interleaved = draft.header, axes.letters.endswith("C")
    layout: dict[str, Any] = {"photometric": PHOTOMETRIC.MINISBLACK}
    if interleaved:
        photometric, samples = PHOTOMETRIC.MINISBLACK, 1
        if header.colour == "CMYK":
            photometric, samples = PHOTOMETRIC.SEPARATED, 4
        elif len(header.bands) == 3 and header.is_rgb is not False:
            photometric, samples = PHOTOMETRIC.RGB, 3
        layout = {"photometric": photometric, "planarconfig": "contig"}
        layout["extrasamples"] = [
            EXTRASAMPLE.UNASSALPHA if channel in header.alpha else EXTRASAMPLE.UNSPECIFIED
            for channel in range(samples, header.channels)
        ]
    bigtiff, is_ome = header.count * header.dtype.itemsize > CLASSIC_BYTES, is_ome_name(draft.path)
    metadata: dict[str, Any] = {"axes": axes.letters.replace("XC", "XS")}
    layout["resolution"] = header.dpi
    if (size := header.voxel_size) and is_ome:
        for axis, step in size.steps.items():
            metadata |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": size.symbol}
    elif size:
        x, y, z = size.in_unit("micrometer")
        metadata |= {"unit": "um" if size.unit else "pixel", "spacing": z}
        imagej = header.dtype.char in "BHhf" and not (interleaved or bigtiff or "I" in axes.letters)
        layout |= {"resolution": (1 / x, 1 / y), "resolutionunit": "none", "imagej": imagej}
    orientation = ORIENTATION_TAG, "H", 1, header.orientation, False
    tifffile.imwrite(
        draft.path,
        planes_of(array, axes.stored[axes.letters.index("Y") :]),
        shape=axes.stored,
        dtype=header.dtype.newbyteorder("="),
        bigtiff=bigtiff,
        ome=is_ome,
        iccprofile=header.icc_profile,
        metadata=metadata,
        extratags=[orientation, *tiff_tags.nodata_tag(header.common_nodata)],
        **layout,
    )
