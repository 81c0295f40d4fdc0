"""The way from stored values to the numbers that are denoised, and back."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from torchsure.io.header import Header
from torchsure.io.raster import Raster
from torchsure.io.region import Region
from torchsure.support.images import Array

# GDAL takes a float for nodata if it is this near, relative to its size, in any precision.
_NEAR = 4 * float(np.finfo(np.float32).eps)


class Patch(NamedTuple):
    """A region of a file."""

    stored: Array  # (..., C, h, w), with alpha
    bands: list[int]  # the channels that `numbers` and `valid` have
    numbers: Array  # in a floating type that holds them exactly
    valid: Array  # False at nodata, NaN, infinity, and under a mask or full transparency

    @classmethod
    def read(cls, raster: Raster, region: Region, bands: Sequence[int] | None = None) -> Self:
        """Read `region`, and find the valid values of `bands`, by default all but alpha."""
        header, view = raster.header, raster.view
        bands = list(header.bands if bands is None else bands)
        with raster.reading():
            stored = raster.read(region)
            masks = view.read_masks(region.tile) if view and view.needs_masks else None
        values = stored if len(bands) == header.channels else stored[..., bands, :, :]
        valid = np.empty(values.shape, bool)
        for band, channel in enumerate(bands):
            valid[..., band, :, :] = is_valid(values[..., band, :, :], header, channel)
        if header.nodata_pixel:
            colour = np.reshape(header.nodata_pixel, (-1, 1, 1))
            valid &= (stored != colour).any(-3, keepdims=True)
        if header.alpha:
            valid &= stored[..., header.alpha, :, :].any(-3, keepdims=True)
        if masks is not None:
            valid &= masks[bands] if len(masks) == header.channels else masks.all(0)
        numbers = values.astype(np.result_type(values.dtype, np.float32), order="C")
        return cls(stored, bands, numbers, valid)

    def changes(self, numbers: Array) -> Array:
        """True where `numbers` are to replace the patch's own."""
        changed: Array = self.valid & (numbers != self.numbers)
        return changed

    def updated(self, numbers: Array, header: Header) -> Array:
        """The values to store under `header`: `numbers` where valid, and else what was there."""
        with np.errstate(over="ignore"):
            stored = self.stored.astype(header.dtype)
        # Unchanged values are left alone, since float64 cannot hold every 64-bit integer.
        changed = self.changes(numbers)
        for band, channel in enumerate(self.bands):
            where = changed[..., band, :, :]
            new = quantise(numbers[..., band, :, :][where], header, channel)
            stored[..., channel, :, :][where] = new
        if header.nodata_pixel:
            _avoid_nodata_pixel(stored, changed, header)
        return stored


def is_valid(values: Array, header: Header, channel: int = 0) -> Array:
    """False at the values that mark `channel` as missing."""
    valid: Array = np.isfinite(values)
    for nodata in header.missing_values(channel):
        valid &= ~_is_nodata(values, nodata)
    if header.valid_range:
        valid &= (values >= header.valid_range[0]) & (values <= header.valid_range[1])
    return valid


def quantise(numbers: Array, header: Header, channel: int = 0) -> Array:
    """The nearest values that `header` can store in `channel`, other than its nodata values."""
    low, high = header.limits
    exact = numbers.astype(np.float64).clip(*header.valid_range or (-np.inf, np.inf))
    # The greatest 64-bit integers round up in float64, to a number that would wrap around.
    top = high if float(high) == high else np.nextafter(float(high), 0)
    rounded = exact if header.dtype.kind == "f" else exact.round()
    values: Array = rounded.clip(low, top).astype(header.dtype)
    for nodata in header.missing_values(channel):
        if (hit := _is_nodata(values, nodata)).any():
            values[hit] = _next_to(nodata, exact[hit] >= nodata, header)
    return values


def _is_nodata(values: Array, nodata: float) -> Array:
    if values.dtype.kind != "f":
        return np.asarray(values == (int(nodata) if np.isfinite(nodata) else nodata))
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray((np.abs(values - nodata) <= _NEAR * abs(nodata)) & np.isfinite(nodata))


def _next_to(nodata: float, above: Array, header: Header) -> Array:
    """The nearest valid value, on the side that `above` asks for if there is room."""
    low, high = header.limits
    if header.dtype.kind == "f":
        precision = np.finfo(header.dtype)
        relative = max(2 * _NEAR, float(precision.eps))
        step = max(relative * abs(nodata), float(precision.smallest_subnormal))
    else:
        nodata, step = int(nodata), 1
    up = above & (nodata + step <= high) | (nodata - step < low)
    return np.where(up, min(nodata + step, high), max(nodata - step, low))


def _avoid_nodata_pixel(stored: Array, changed: Array, header: Header) -> None:
    hit = changed.any(-3) & (stored == np.reshape(header.nodata_pixel, (-1, 1, 1))).all(-3)
    stored[..., 0, :, :][hit] = _next_to(header.nodata_pixel[0], hit[hit], header)
