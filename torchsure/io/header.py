"""What is known of an image before its pixels are read, in terms that no format owns."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal, Self

import numpy as np

from torchsure.support.images import Size

Colour = Literal["plain", "CMYK", "special"]
"""Plain channels are gray, RGB or spectral bands. Special ones, such as Lab, only TIFF can name."""

FrameAxis = Literal["depth", "time"] | None
"""What a file calls an axis of frames."""

UPRIGHT = 1
ORIENTATION_TAG = 274


@dataclass(frozen=True)
class Header:
    """An image's shape, its type of values, and the metadata that can pass between formats.

    Attributes:
        shape: (..., C, H, W), with any alpha channels. Leading axes are the frames of a stack.
        frame_axes: one for each leading axis.
        bits: how many bits of an unsigned integer are in use, if not all.
        alpha: the channels that hold opacity.
        nodata: for each channel, the value that marks it as missing; empty if none has one.
        nodata_pixel: the values that mark a pixel as missing where all its channels have them.
        also_missing: a value that the user declared, beside the file's own `nodata`.
        orientation: as EXIF and TIFF number it. Pixels are always handled as they are stored.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    frame_axes: tuple[FrameAxis, ...] = ()
    bits: int | None = None
    colour: Colour = "plain"
    alpha: tuple[int, ...] = ()
    nodata: tuple[float | None, ...] = ()
    nodata_pixel: tuple[float, ...] = ()
    also_missing: float | None = None
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    orientation: int = UPRIGHT
    exif: bytes | None = None

    def __post_init__(self) -> None:
        if self.dtype.kind not in "buif" or self.dtype.itemsize > 8:
            raise ValueError(f"its values are {self.dtype}, not real numbers of up to 64 bits")
        if min(self.shape) < 1:
            raise ValueError(f"it has no pixels: its shape is {self.shape}")

    @property
    def frames(self) -> tuple[int, ...]:
        return self.shape[:-3]

    @property
    def channels(self) -> int:
        return self.shape[-3]

    @property
    def size(self) -> Size:
        return self.shape[-2], self.shape[-1]

    @property
    def count(self) -> int:
        """The pixels of all channels and frames."""
        return prod(self.shape)

    @property
    def bands(self) -> list[int]:
        """The channels that hold the picture: all but alpha."""
        return [channel for channel in range(self.channels) if channel not in self.alpha]

    @property
    def is_photograph(self) -> bool:
        """Whether the bands are likely the colours of a picture."""
        return self.dtype == np.uint8 and (len(self.bands) == 3 or self.colour == "CMYK")

    @property
    def common_nodata(self) -> float | None:
        """The nodata value, if all channels have the same."""
        return self.nodata[0] if len({*map(str, self.nodata)}) == 1 else None

    def missing_values(self, channel: int) -> list[float]:
        """The values that mark `channel` as missing by themselves."""
        own = self.nodata[channel] if self.nodata and not self.nodata_pixel else None
        return [value for value in (own, self.also_missing) if value is not None]

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that can be stored."""
        if self.dtype.kind == "f":
            return float(np.finfo(self.dtype).min), float(np.finfo(self.dtype).max)
        if self.dtype.kind == "i":
            return np.iinfo(self.dtype).min, np.iinfo(self.dtype).max
        return 0, 1 if self.dtype.kind == "b" else 2 ** (self.bits or 8 * self.dtype.itemsize) - 1

    @property
    def peak(self) -> float | None:
        """The value of white, for the types that have one."""
        return self.limits[1] if self.dtype.kind == "u" and self.dtype.itemsize <= 2 else None

    @property
    def metadata(self) -> set[str]:
        """The names of the optional parts that are present."""
        present = {
            "alpha as such": bool(self.alpha),
            "colour model": self.colour != "plain",
            "nodata": bool(self.nodata or self.nodata_pixel),
            "colour profile": bool(self.icc_profile),
            "pixel size": self.dpi is not None,
            "orientation": self.orientation != UPRIGHT,
            "EXIF": bool(self.exif),
        }
        return {name for name, found in present.items() if found}

    def with_dtype(self, dtype: np.dtype[Any] | str | None) -> Self:
        """The header of the same image in a floating `dtype`, if one is given."""
        if dtype is None:
            return self
        floating = np.dtype(dtype)

        def converted(value: float) -> float:
            with np.errstate(over="ignore"):
                return float(floating.type(value if self.dtype.kind == "f" else np.trunc(value)))

        nodata = tuple(None if value is None else converted(value) for value in self.nodata)
        return replace(self, dtype=floating, bits=None, nodata=nodata)

    def with_nodata(self, value: float) -> Self:
        """The header if `value` marks missing pixels too. The file's own marks stay."""
        low, high = self.limits
        if self.dtype.kind != "f":
            fits = low <= value <= high and value == int(value)
        else:
            with np.errstate(over="ignore"):
                fits = np.isinf(self.dtype.type(value)) == np.isinf(value)
        if not fits:
            raise ValueError(f"--nodata {value:g} is no value of its type, {self.dtype.name}")
        own = self.nodata or (None,) * self.channels
        nodata = tuple(value if given is None else given for given in own)
        if not self.nodata_pixel and {*map(str, nodata)} == {str(value)}:
            return replace(self, nodata=nodata)
        return replace(self, also_missing=value)
