"""A part of an image or a stack, as it is read and written."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import NamedTuple, Self

import numpy as np

from torchsure.support.tiles import Span, Tile

Index = tuple[slice, ...]

BLOCK = 256
"""Tiles are cut at multiples of this."""
SCAN_VALUES = 2**22
"""How many values a plain pass over a file takes at a time."""
MAX_HELD = 4 * 10**8
"""The most values that are held in memory at once, unless the user raises the limit."""


class Region(NamedTuple):
    """A tile, in all channels, of a range of frames: one span for each frame axis."""

    tile: Tile
    frames: tuple[Span, ...] = ()

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> Self:
        """All of an image (..., C, H, W)."""
        return cls(Tile.whole((shape[-2], shape[-1])), tuple(Span(0, n) for n in shape[:-3]))

    @property
    def slices(self) -> Index:
        """Into an array (..., C, H, W)."""
        frames, pixels = ([slice(*span) for span in spans] for spans in (self.frames, self.tile))
        return *frames, slice(None), *pixels

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(span.length for span in self.frames)

    def by_frames(self, count: int) -> list["Region"]:
        """Parts of at most `count` frames, and at least one, in row-major order."""
        strides = [prod(self.frame_shape[axis + 1 :]) for axis in range(len(self.frames))]
        return [Region(self.tile, frames) for frames in blocks(self.frames, strides, count)]

    def parts(self, channels: int) -> list["Region"]:
        """Parts of about `SCAN_VALUES` values."""
        pixels = max(1, SCAN_VALUES // channels)
        groups = self.by_frames(pixels // prod(span.length for span in self.tile))
        tiles = [tile for row in self.tile.grid(pixels, BLOCK) for tile in row]
        return [Region(tile, group.frames) for group in groups for tile in tiles]

    def sample_frames(self, count: int = 5) -> list["Region"]:
        """Up to `count` single frames of a whole image, spread evenly."""
        spread = np.unique(np.linspace(0, prod(self.frame_shape) - 1, count, dtype=int))
        places = (np.unravel_index(index, self.frame_shape) for index in spread)
        return [Region(self.tile, tuple(Span(int(n), int(n) + 1) for n in at)) for at in places]


def blocks(spans: Sequence[Span], strides: Sequence[int], budget: int) -> list[tuple[Span, ...]]:
    """Cut a box of an array into parts that each stretch over about `budget` of its memory."""
    steps = [max(1, budget // max(1, stride)) for stride in strides]
    return list(product(*map(Span.split, spans, steps)))
