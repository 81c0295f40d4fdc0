"""TIFF, with ImageJ and OME stacks, through tifffile."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries

from torchsure.io.axes import Axes
from torchsure.io.formats import tiff_tags
from torchsure.io.formats.tiff_copy import write_copy
from torchsure.io.header import ORIENTATION_TAG, UPRIGHT, Colour, Header
from torchsure.io.raster import Draft, WholeRaster
from torchsure.io.sidecars import has_geo_sidecar
from torchsure.support.images import Array

_CHANNEL_AXES = "CES"  # tifffile's letters for channel, wavelength and sample
# Other kinds are vendors' formats, whose tags point into the file and cannot be copied.
_OPEN_KINDS = ("uniform", "generic", "shaped", "imagej", "ome")
_COLOURS: dict[int, Colour] = {
    PHOTOMETRIC.MINISBLACK: "plain",
    PHOTOMETRIC.RGB: "plain",
    PHOTOMETRIC.PALETTE: "plain",
    PHOTOMETRIC.YCBCR: "plain",  # decoded to RGB
    PHOTOMETRIC.SEPARATED: "CMYK",
}


def is_geotiff(path: Path) -> bool:
    """Whether the file is one georeferenced image, which GDAL handles best."""
    with TiffFile(path) as file:
        images = _images(file)
        mapped = has_geo_sidecar(path) or tiff_tags.is_georeferenced(images[0].keyframe)
        return mapped and len(images) == 1 and images[0].size == images[0].keyframe.size


class Tiff(WholeRaster):
    """Channels and samples are bands; time, depth and further images are frames."""

    name = "TIFF"
    keeps = frozenset(
        {"alpha as such", "colour model", "colour profile", "pixel size", "orientation"}
    )

    def __init__(self, path: Path, channel_axis: int | None = None) -> None:
        super().__init__(path)
        self.file = TiffFile(path)
        try:
            self._read_header(channel_axis)
        except Exception:
            self.close()
            raise

    def _read_header(self, channel_axis: int | None) -> None:
        self.images = _images(self.file)
        _require_whole(self.file, self.images)
        first = self.images[0]
        page = first.keyframe
        # In a microscope's stack, a palette only says how to show the intensities.
        indexed = page.photometric == PHOTOMETRIC.PALETTE and first.kind not in ("imagej", "ome")
        self.palette = tiff_tags.palette(page) if indexed else None
        self.reproducible = not indexed
        self.letters = "I" * (len(self.images) > 1) + first.axes + "S" * indexed
        stored = (len(self.images),) * (len(self.images) > 1) + first.shape + (3,) * indexed
        if first.kind == "shaped" and set(self.letters) == set("QYX"):
            self.axes = Axes.unlabelled(stored, channel_axis)
        else:
            named = [axis for axis, letter in enumerate(self.letters) if letter in _CHANNEL_AXES]
            self.axes = Axes(stored, tuple(named))
        dtype = first.dtype if self.palette is None else self.palette.dtype
        partial = dtype.kind == "u" and not indexed and page.bitspersample != 8 * dtype.itemsize
        self.header = Header(
            self.axes.shape,
            dtype,
            bits=page.bitspersample if partial else None,
            colour=_COLOURS.get(page.photometric, "special"),
            alpha=_alpha_channels(page, self.axes.shape[-3]),
            nodata=tiff_tags.nodata(page),
            icc_profile=page.iccprofile,
            dpi=tiff_tags.dpi(page),
            orientation=int(page.tags.valueof(ORIENTATION_TAG, UPRIGHT)),
        )

    @property
    def metadata(self) -> set[str]:
        return super().metadata | tiff_tags.metadata(self.images[0].keyframe)

    def decode(self) -> Array:
        if self.palette is not None:
            parts = [
                tiff_tags.palette(page.aspage())[page.asarray().astype(np.uint16)]
                for image in self.images
                for page in image
                if page is not None
            ]
        else:
            parts = [image.asarray() for image in self.images]
        stored = parts[0] if len(parts) == 1 else np.stack(parts)
        return self.axes.to_planes(stored.reshape(self.axes.stored))

    def close(self) -> None:
        self.file.close()

    @classmethod
    def encode(cls, draft: Draft, values: Array) -> None:
        source = draft.source
        if not isinstance(source, Tiff):
            _write_new(draft, values)
        elif (kind := source.images[0].kind) in _OPEN_KINDS:
            write_copy(draft, source.images, source.axes.to_stored(values), source.palette)
        else:
            draft.notes.append(f"not kept: the vendor's metadata ({kind})")
            _write_new(draft, values)


def _images(file: TiffFile) -> list[TiffPageSeries]:
    """The series of a file, without its thumbnails and masks."""
    images = [s for s in file.series if not (s.keyframe.is_reduced or s.keyframe.is_mask)]
    if not images:
        raise ValueError("it is truncated, or holds no image")
    return images


def _require_whole(file: TiffFile, images: list[TiffPageSeries]) -> None:
    if len({(image.shape, image.dtype, image.axes) for image in images}) > 1:
        raise ValueError(f"it holds {len(images)} images that differ in size or type")
    page = images[0].keyframe
    if page.photometric == PHOTOMETRIC.CFA:
        raise ValueError("it is a camera's raw mosaic; develop it first")
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG:
        raise ValueError("it holds YCbCr without JPEG compression")
    if any(image.is_multifile or None in list(image) for image in images):
        raise ValueError("some of its planes are missing, or in other files")
    if _is_cut_short(file, images[0]):
        raise ValueError("it is truncated or damaged")


def _is_cut_short(file: TiffFile, image: TiffPageSeries) -> bool:
    """tifffile reads the pages and tags that are left, and only logs the loss."""
    handle, form, page = file.filehandle, file.tiff, image.keyframe
    handle.seek(file.pages.next_page_offset or 0)
    pages_lost = handle.read(form.offsetsize) != bytes(form.offsetsize)
    handle.seek(page.offset)
    tags_lost = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))[0] > len(page.tags)
    planes_lost = (file.imagej_metadata or {}).get("images", 1) > image.size // page.size
    return bool(pages_lost or tags_lost or planes_lost)


def _alpha_channels(page: TiffPage, channels: int) -> tuple[int, ...]:
    samples, extras = page.samplesperpixel, page.extrasamples
    kinds = dict(enumerate(extras, samples - len(extras)))
    opacity = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    return tuple(channel for channel in range(channels) if kinds.get(channel % samples) in opacity)


def _write_new(draft: Draft, values: Array) -> None:
    """A TIFF with a page for each frame, from the header alone."""
    header = draft.header
    photometric, samples = PHOTOMETRIC.MINISBLACK, 1
    if header.colour == "CMYK":
        photometric, samples = PHOTOMETRIC.SEPARATED, 4
    elif len(header.bands) == 3:
        photometric, samples = PHOTOMETRIC.RGB, 3
    layout: dict[str, Any] = {}
    if header.shape[-3] == 1:
        values, letters = values[..., 0, :, :], "YX"
    else:
        values, letters = np.moveaxis(values, -3, -1), "YXS"
        layout["planarconfig"] = "contig"
        layout["extrasamples"] = [
            EXTRASAMPLE.UNASSALPHA if channel in header.alpha else EXTRASAMPLE.UNSPECIFIED
            for channel in range(samples, header.shape[-3])
        ]
    tifffile.imwrite(
        draft.path,
        values,
        photometric=photometric,
        iccprofile=header.icc_profile,
        resolution=header.dpi,
        metadata={"axes": "I" * len(header.frames) + letters},
        extratags=[(ORIENTATION_TAG, "H", 1, header.orientation, False)],
        **layout,
    )
