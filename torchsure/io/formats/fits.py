"""FITS, the format of astronomy, through astropy."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from torchsure.io.axes import Axes
from torchsure.io.errors import require_length
from torchsure.io.geometry import Footprint
from torchsure.io.header import Header, Metadata
from torchsure.io.mapped import MappedArray, compressing, decompressed, scratch
from torchsure.io.raster import ArrayRaster, Draft, Stored, Write, writer
from torchsure.io.region import Region
from torchsure.support.images import Array

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX
_AXIS_TYPES = {
    "C": "FREQ|ENER|WAVN|VRAD|WAVE|VOPT|ZOPT|AWAV|VELO|FELO|BETA|LAMBDA|BAND",
    "T": "TIME|UTC|TAI|TT|TDB|MJD",
    "Q": "STOKES",
}


class Fits(ArrayRaster):
    """The extension SCI is the image, or else the first that is one. All others are copied."""

    name = "FITS"
    dtypes = (
        *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
        "float32",
        "float64",
    )

    def _open(self, channel_axis: int | None) -> None:
        self.file = self.resources.enter_context(decompressed(self.path))
        self.units = units = self._units()
        last = units[-1].fileinfo()
        require_length(self.file.seek(0, 2), last["datLoc"] + units[-1].size)
        if b"XTENSION" in (self.file.seek(last["datLoc"] + last["datSpan"]), self.file.read(8)):
            raise ValueError("the header of its last extension is damaged or cut short")
        readable = self._units(disable_image_compression=False)
        images = [
            n
            for n, own in enumerate(readable)
            if own.is_image and len(own.shape) > 1 and 0 not in own.shape
        ]
        if not images:
            raise ValueError("it holds no image, only tables or spectra")
        self.index = next((n for n in images if readable[n].name == "SCI"), images[0])
        self.unit = readable[self.index]
        if others := [f"{n} ({readable[n].name or 'no name'})" for n in images if n != self.index]:
            self.notes.append(f"copied, not denoised: extension {', '.join(others)}")
        cards = self.unit.header
        self.axes, self.stored_dtype = (
            _axes(cards, self.unit.shape, channel_axis),
            np.dtype(_TYPES[cards["BITPIX"]]),
        )
        dtype, scale = (
            np.dtype(self.stored_dtype.name),
            (cards.get("BSCALE", 1), cards.get("BZERO", 0)),
        )
        self.shift = 0
        if dtype.kind != "f" and scale == (1, _shift(other := _other_sign(dtype))):
            dtype, scale, self.shift = other, (1, 0), _shift(other)
        blank = cards.get("BLANK") if dtype.kind != "f" else None
        nodata = (blank + self.shift,) * self.axes.shape[-3] if isinstance(blank, int) else ()
        self.header = self.axes.header(dtype, nodata=nodata, scale=scale)

    def _units(self, *, disable_image_compression: bool = True) -> Any:
        """The headers and their data, as they are stored; by default with tiles as their table."""
        file = self.resources.enter_context(open(self.file.fileno(), "rb", 0, closefd=False))  # noqa: SIM115
        file.seek(0)
        return fits.open(
            file,
            lazy_load_hdus=False,
            do_not_scale_image_data=True,
            disable_image_compression=disable_image_compression,
        )

    @property
    def metadata(self) -> Metadata:
        return super().metadata | {
            "FITS header with the WCS": True,
            "other extensions": len(self.units) > 1 + bool(self.index),
        }

    @property
    def place(self) -> Footprint | None:
        height, width = self.header.size
        with suppress(Exception):  # most headers have no place in the sky, and many a faulty one
            sky = WCS(self.unit.header, self.units, naxis=2).pixel_to_world(
                [0, width - 1, 0], [0, 0, height - 1]
            )
            return Footprint.from_centres(None, sky.icrs.cartesian.xyz.value.T, width, height)
        return None

    def load(self) -> Stored:
        shape, dtype = self.axes.stored, self.stored_dtype
        if not isinstance(self.unit, fits.CompImageHDU):
            return MappedArray.in_file(self.file, self.unit.fileinfo()["datLoc"], shape, dtype)
        array = self.resources.enter_context(scratch(shape, dtype))
        for region in Region.whole(self.header.shape).parts(self.header.channels):
            array[self.axes.slices(region)] = self.unit.section[self.axes.slices(region)]
        return array

    def read(self, region: Region) -> Array:
        values = super().read(region)
        return values + values.dtype.type(self.shift) if self.shift else values  # it wraps around

    @classmethod
    def values_in_memory(cls, header: Header) -> int:
        return header.count

    @classmethod
    @contextmanager
    def create(cls, draft: Draft) -> Iterator[Write]:
        header, source = draft.header, draft.source if isinstance(draft.source, Fits) else None
        axes = (
            source.axes
            if source
            else Axes.arranged(
                header, "QTZCYX" if header.frames or header.channels > 1 else "YX", draft.notes
            )
        )
        values = np.empty(axes.stored, header.dtype.name)
        yield writer(values, axes)
        units = fits.HDUList(list(source.units) if source else [fits.PrimaryHDU()])
        if (
            not source
            or draft.changed
            or header.dtype != source.header.dtype
            or source.nodata_is_given
        ):
            unit = _new_unit(draft, source, values)
            if source or not isinstance(unit, fits.CompImageHDU):
                units[source.index if source else 0] = unit
            else:
                units.append(unit)
        with compressing(draft.path) as file:
            units.writeto(file, "ignore")


def _axes(cards: Any, shape: tuple[int, ...], channel_axis: int | None) -> Axes:
    """Of the axes that are no spectrum, time or polarisation, the two fastest are the pixels."""
    pixels, letters = iter("XY"), ""
    for axis in range(len(shape)):
        kind = str(cards.get(f"CTYPE{axis + 1}")).upper()
        known = (letter for letter, pattern in _AXIS_TYPES.items() if re.match(pattern, kind))
        letters = (next(known, "") or next(pixels, "?")) + letters
    if "Y" not in letters or {*letters} <= {*"?YX"}:
        return Axes.unlabelled(shape, channel_axis)
    return Axes(shape, letters.replace("?", "Q"))


def _other_sign(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(f"{'u' if dtype.kind == 'i' else 'i'}{dtype.itemsize}")


def _shift(dtype: np.dtype[Any]) -> int:
    """The BZERO by which FITS holds the integers that it has no type for."""
    if dtype.kind == "u" and dtype.itemsize > 1:
        return int(2 ** (8 * dtype.itemsize - 1))
    return -128 if dtype == np.int8 else 0


def _new_unit(draft: Draft, source: Fits | None, values: Array) -> Any:
    header, old = draft.header, source.unit if source else None
    cards, nodata, shift = (
        old.header.copy() if old else fits.Header(),
        header.common_nodata,
        _shift(values.dtype),
    )
    summed, floating = (
        "CHECKSUM" in (source.units[source.index].header if source else ()),
        values.dtype.kind == "f",
    )
    for key in ("BLANK", "CHECKSUM", "DATASUM", *("DATAMIN", "DATAMAX") * draft.changed):
        cards.remove(key, ignore_missing=True)
    if floating and nodata is not None:  # floats have no BLANK
        values[values == nodata] = np.nan
    if shift:
        values -= values.dtype.type(shift)
        values = values.view(_other_sign(values.dtype))
    if isinstance(old, fits.CompImageHDU) or (not old and draft.path.suffix.lower() == ".fz"):
        method = "GZIP_2" if floating else old.compression_type if old else "RICE_1"
        if old and floating:
            draft.notes.append("its tiles are compressed with GZIP_2, which loses nothing")
        unit = fits.CompImageHDU(
            values,
            cards,
            compression_type=method,
            tile_shape=old and old.tile_shape,
            quantize_level=0,
        )
    else:
        unit = (type(old) if old else fits.PrimaryHDU)(values, cards, do_not_scale_image_data=True)
    factor, offset = header.scale
    if shift or header.scale != (1, 0):
        unit.header.update(BSCALE=factor, BZERO=offset + factor * shift)
    if nodata is not None and not floating:
        unit.header["BLANK"] = int(nodata) - shift
    if summed and not isinstance(unit, fits.CompImageHDU):
        unit.add_checksum()
    return unit
