"""What is known of an image before its pixels are read, in terms that no format owns."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal, Self

import numpy as np

from torchsure.io.geometry import VoxelSize
from torchsure.support.images import Size

Colour = Literal["plain", "CMYK", "special"]
"""Plain channels are gray, RGB or spectral bands. Special ones, such as Lab, only TIFF can name."""

FrameAxis = Literal["depth", "time"] | None
"""What a file calls an axis of frames."""

Metadata = dict[str, object]
"""What a file holds beside its pixels, by the name that a note gives it. False values are absent.

A copy has kept a set if it has all its members, a footprint if it lies there, and all else if it
has anything of that name.
"""

UPRIGHT = 1
ORIENTATION_TAG = 274


@dataclass(frozen=True)
class Header:
    """An image's shape, its type of values, and the metadata that can pass between formats.

    Attributes:
        shape: (..., C, H, W), with any alpha channels. Leading axes are the frames of a stack.
        frame_axes: one for each leading axis.
        white: the greatest value of an unsigned integer, if that is not its type's.
        is_rgb: whether the channels are red, green and blue; None if the file does not say.
        alpha: the channels that hold opacity.
        nodata: for each channel, the value that marks it as missing; empty if none has one.
        nodata_pixel: the values that mark a pixel as missing where all its channels have them.
        also_missing: further values that mark any channel as missing.
        valid_range: values outside it are missing.
        scale: the factor and the offset that turn stored values into physical ones.
        orientation: as EXIF and TIFF number it. Pixels are always handled as they are stored.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    frame_axes: tuple[FrameAxis, ...] = ()
    white: int | None = None
    is_rgb: bool | None = None
    colour: Colour = "plain"
    alpha: tuple[int, ...] = ()
    nodata: tuple[float | None, ...] = ()
    nodata_pixel: tuple[float, ...] = ()
    also_missing: tuple[float, ...] = ()
    valid_range: tuple[float, float] | None = None
    scale: tuple[float, float] = (1, 0)
    voxel_size: VoxelSize | None = None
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
        return [value for value in (own, *self.also_missing) if value is not None]

    @property
    def bits(self) -> int | None:
        """How many bits of an unsigned integer are in use, if not all."""
        return self.white and self.white.bit_length()

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that can be stored."""
        if self.dtype.kind == "f":
            return float(np.finfo(self.dtype).min), float(np.finfo(self.dtype).max)
        if self.dtype.kind == "b":
            return 0, 1
        return np.iinfo(self.dtype).min, self.white or np.iinfo(self.dtype).max

    @property
    def peak(self) -> float | None:
        """The value of white, for the types that have one."""
        return self.limits[1] if self.dtype.kind == "u" and self.dtype.itemsize <= 2 else None

    @property
    def metadata(self) -> Metadata:
        return {
            "alpha as such": self.alpha,
            "colour model": {self.colour} - {"plain"},
            f"white level of {self.white}": self.white,
            "nodata": self.nodata or self.nodata_pixel,
            "valid range": self.valid_range,
            "scale": self.scale != (1, 0),
            "names of the axes": {*self.frame_axes} - {None},
            "voxel size": self.voxel_size,
            "colour profile": self.icc_profile,
            "pixel size": self.dpi,
            "orientation": self.orientation != UPRIGHT,
            "EXIF": self.exif,
        }

    def with_dtype(self, dtype: np.dtype[Any] | str | None) -> Self:
        """The header of the same image in a floating `dtype`, if one is given."""
        if dtype is None:
            return self
        floating = np.dtype(dtype)

        def converted(value: float) -> float:
            with np.errstate(over="ignore"):
                return float(floating.type(value if self.dtype.kind == "f" else np.trunc(value)))

        nodata = tuple(None if value is None else converted(value) for value in self.nodata)
        return replace(self, dtype=floating, white=None, nodata=nodata)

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
        return replace(self, also_missing=(*self.also_missing, value))
