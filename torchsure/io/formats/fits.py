"""FITS, the format of astronomy, through astropy."""

import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from io import FileIO
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from torchsure.io.axes import Axes
from torchsure.io.errors import require_length
from torchsure.io.geometry import Footprint
from torchsure.io.mapped import MappedArray, compressing, decompressed, scratch
from torchsure.io.raster import WIDE_INTEGERS, ArrayRaster, Draft, Write, writer
from torchsure.io.region import Region
from torchsure.support.images import Array

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX
_SPECTRAL = "FREQ|ENER|WAVN|VRAD|WAVE|VOPT|ZOPT|AWAV|VELO|FELO|BETA|LAMBDA|BAND"
_AXIS_TYPES = {"C": _SPECTRAL, "T": "TIME|UTC|TAI|TT|TDB|MJD", "Q": "STOKES"}  # by CTYPE


class Fits(ArrayRaster):
    """The extension SCI is the image, or else the first that is one. All others are copied."""

    name = "FITS"
    dtypes = f"int8 uint8 {WIDE_INTEGERS} float32 float64"
    axes_in_memory = slice(None)

    def _open(self, channel_axis: int | None) -> None:
        self.file = self.resources.enter_context(decompressed(self.path))
        content = np.memmap(self.file, mode="r").data
        if any(re.search(key + rb" *= +\d{4}", content) for key in (b"NAXIS", b"TFIELDS")):
            raise ValueError("it claims more than 999 axes or columns")  # astropy would list them
        self.units = self._units(disable_image_compression=True)  # tiles stay in their table
        last = self.units[-1].fileinfo()
        require_length(len(content), last["datLoc"] + self.units[-1].size)
        if bytes(content[last["datLoc"] + last["datSpan"] :][:8]) == b"XTENSION":
            raise ValueError("the header of its last extension is damaged or cut short")
        images = {n: own for n, own in enumerate(self._units()) if own.is_image and own.shape[1:]}
        if not (images := {n: own for n, own in images.items() if all(own.shape)}):
            raise ValueError("it holds no image, only tables or spectra")
        self.index = min(images, key=lambda n: images[n].name != "SCI")
        self.unit = images.pop(self.index)
        if others := ", ".join(f"{n} ({own.name or 'no name'})" for n, own in images.items()):
            self.notes.append(f"copied, not denoised: extension {others}")
        cards = self.unit.header
        self.axes = _axes(cards, self.unit.shape, channel_axis)
        self.stored_dtype = np.dtype(_TYPES[cards["BITPIX"]])
        dtype, self.shift = np.dtype(self.stored_dtype.name), 0
        scale = cards.get("BSCALE", 1), cards.get("BZERO", 0)
        if dtype.kind != "f" and scale == (1, _shift(other := _other_sign(dtype))):
            dtype, scale, self.shift = other, (1, 0), _shift(other)
        blank = cards.get("BLANK") if dtype.kind != "f" else None
        nodata = (blank + self.shift,) * self.axes.shape[-3] if isinstance(blank, int) else ()
        self.header = self.axes.header(dtype, nodata=nodata, scale=scale)
        extensions = len(self.units) > 1 + bool(self.index)
        self.own_metadata = {"FITS header with the WCS": True, "other extensions": extensions}

    def _units(self, **options: bool) -> Any:
        """The headers, and their data without its scale."""
        file = self.resources.enter_context(FileIO(self.file.fileno(), closefd=False))
        file.seek(0)
        return fits.open(file, lazy_load_hdus=False, do_not_scale_image_data=True, **options)

    @property
    def place(self) -> Footprint | None:
        height, width = self.header.size
        with suppress(Exception):  # most headers have no place in the sky, and many a faulty one
            system = WCS(self.unit.header, self.units, naxis=2)
            sky = system.pixel_to_world([0, width - 1, 0], [0, 0, height - 1])
            return Footprint.from_centres(None, sky.cartesian.xyz.value.T, width, height)
        return None

    def load(self) -> Any:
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
    def create(cls, draft: Draft) -> Iterator[Write]:
        header, source = draft.header, draft.source if isinstance(draft.source, Fits) else None
        order = "QTZCYX" if header.frames or header.channels > 1 else "YX"
        axes = source.axes if source else Axes.arranged(header, order, draft.notes)
        values = np.empty(axes.stored, header.dtype.name)
        yield writer(values, axes)
        with compressing(draft.path) as file:
            same = source and (header, draft.path.suffix) == (source.header, source.path.suffix)
            if source and same and not (draft.changed or source.nodata_is_given):
                source.file.seek(0)
                shutil.copyfileobj(source.file, file)
                return
            units, index = ([*source.units], source.index) if source else ([fits.PrimaryHDU()], 0)
            units[index] = _new_unit(draft, source, values)
            if isinstance(units[0], fits.CompImageHDU):  # tiles are always an extension
                units.insert(0, fits.PrimaryHDU())
            fits.HDUList(units).writeto(file, "ignore")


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
    header, old = draft.header, source.unit if source else fits.PrimaryHDU()
    cards, nodata, shift = old.header.copy(), header.common_nodata, _shift(values.dtype)
    floating, tiled = values.dtype.kind == "f", isinstance(old, fits.CompImageHDU)
    stale = "BLANK BSCALE BZERO CHECKSUM DATASUM" + " DATAMIN DATAMAX" * draft.changed
    for key in stale.split():
        cards.remove(key, ignore_missing=True)
    if floating and nodata is not None and (blank := values == nodata).any():
        values[blank] = np.nan
        draft.notes.append("its missing values are written as NaN, since floats have no BLANK")
    if shift:
        values = (values - values.dtype.type(shift)).view(_other_sign(values.dtype))
    if tiled or draft.path.suffix.lower() == ".fz":
        wide = floating or values.itemsize == 8  # which other methods round or refuse
        method = "GZIP_2" if wide else old.compression_type if tiled else "RICE_1"
        if tiled and method != old.compression_type:
            draft.notes.append("its tiles are compressed with GZIP_2, which loses nothing")
        layout = {"compression_type": method, "tile_shape": old.tile_shape if tiled else None}
        unit = fits.CompImageHDU(values, cards, quantize_level=0, **layout)
    else:
        unit = type(old)(values, cards, do_not_scale_image_data=True)
    factor, offset = header.scale
    if shift or header.scale != (1, 0):
        unit.header.update(BSCALE=factor, BZERO=offset + factor * shift)
    if nodata is not None and not floating:
        unit.header["BLANK"] = int(nodata) - shift
    if "CHECKSUM" in old.header and not isinstance(unit, fits.CompImageHDU):
        unit.add_checksum()
    return unit
