"""What is known of an image before its pixels are read, in terms that no format owns."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal, Self

import numpy as np

from torchsure.support.images import Size

Colour = Literal["plain", "CMYK", "special"]
"""Plain channels are gray, RGB or spectral bands. Special ones, such as Lab, only TIFF can name."""

UPRIGHT = 1
ORIENTATION_TAG = 274


@dataclass(frozen=True)
class Header:
    """An image's shape, its type of values, and the metadata that can pass between formats.

    Attributes:
        shape: (..., C, H, W), with any alpha channels. Leading axes are the frames of a stack.
        bits: how many bits of an unsigned integer are in use, if not all.
        alpha: the channels that hold opacity.
        orientation: as EXIF and TIFF number it. Pixels are always handled as they are stored.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    bits: int | None = None
    colour: Colour = "plain"
    alpha: tuple[int, ...] = ()
    nodata: float | None = None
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
    def size(self) -> Size:
        return self.shape[-2], self.shape[-1]

    @property
    def count(self) -> int:
        """The pixels of all channels and frames."""
        return prod(self.shape)

    @property
    def bands(self) -> list[int]:
        """The channels that hold the picture: all but alpha."""
        return [channel for channel in range(self.shape[-3]) if channel not in self.alpha]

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
            "nodata": self.nodata is not None,
            "colour profile": bool(self.icc_profile),
            "pixel size": self.dpi is not None,
            "orientation": self.orientation != UPRIGHT,
            "EXIF": bool(self.exif),
        }
        return {name for name, found in present.items() if found}

    def with_dtype(self, dtype: np.dtype[Any]) -> Self:
        """The header of the same image in a floating `dtype`."""
        with np.errstate(over="ignore"):
            nodata = None if self.nodata is None else float(dtype.type(self.nodata))
        return replace(self, dtype=dtype, bits=None, nodata=nodata)
