"""The way from stored values to the numbers that are denoised, and back."""

from typing import NamedTuple, Self

import numpy as np

from torchsure.io.errors import blaming
from torchsure.io.header import Header
from torchsure.io.raster import Raster
from torchsure.support.images import Array
from torchsure.support.tiles import Tile


class Patch(NamedTuple):
    """A tile of a file."""

    stored: Array  # (..., C, h, w), with alpha
    numbers: Array  # the bands, in a floating type that holds them exactly
    valid: Array  # False at nodata, NaN, infinity, and under full transparency

    @classmethod
    def read(cls, raster: Raster, tile: Tile) -> Self:
        """Read `tile`, and find its valid values."""
        header = raster.header
        with blaming(raster.path, f"read this {raster.name} file"):
            stored, footprint = raster.read(tile), raster.footprint(tile)
        bands = stored[..., header.bands, :, :] if header.alpha else stored
        valid = np.isfinite(bands)
        if header.nodata is not None:
            valid &= bands != header.nodata
        if header.alpha:
            valid &= stored[..., header.alpha, :, :].any(-3, keepdims=True)
        if footprint is not None:
            valid &= footprint
        return cls(stored, bands.astype(np.result_type(bands.dtype, np.float32), order="C"), valid)

    def updated(self, numbers: Array, header: Header) -> Array:
        """The values to store under `header`: `numbers` where valid, and else what was there."""
        with np.errstate(over="ignore"):
            stored = self.stored.astype(header.dtype)
        # Unchanged values are left alone, since float64 cannot hold every 64-bit integer.
        changed = self.valid & (numbers != self.numbers)
        for band, channel in enumerate(header.bands):
            where = changed[..., band, :, :]
            stored[..., channel, :, :][where] = quantise(numbers[..., band, :, :][where], header)
        return stored


def quantise(numbers: Array, header: Header) -> Array:
    """The nearest values that `header` can store, other than its nodata value."""
    low, high = header.limits
    floating = header.dtype.kind == "f"
    exact = numbers.astype(np.float64)
    # The greatest 64-bit integers round up in float64, to a number that would wrap around.
    top = high if float(high) == high else np.nextafter(float(high), 0)
    values: Array = (exact if floating else exact.round()).clip(low, top).astype(header.dtype)
    if (nodata := header.nodata) is not None and (hit := values == nodata).any():
        up = (exact[hit] >= nodata) & (nodata < high) | (nodata <= low)
        if floating:
            values[hit] = np.nextafter(values[hit], np.where(up, high, low).astype(header.dtype))
        else:
            values[hit] = np.where(up, int(nodata) + 1, int(nodata) - 1)
    return values
