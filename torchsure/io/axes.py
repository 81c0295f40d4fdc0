"""The way between a stored array's axes and (..., C, H, W)."""

from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from torchsure.io.header import FrameAxis, Header
from torchsure.io.region import Index, Region
from torchsure.support.images import Array, looks_channels_last

_MEANINGS: dict[str, FrameAxis] = {"Z": "depth", "T": "time"}


class Axes(NamedTuple):
    """A stored shape, and a letter for each axis.

    Y and X are the pixels, and C are channels. All others are frames: Z depth, T time, and Q of
    no known meaning.
    """

    stored: tuple[int, ...]
    letters: str
    assumed: bool = False  # whether neither the file nor the user said where the channels are
    frame_order: tuple[int, ...] = ()  # the axes of the frames, if not in their stored order

    @classmethod
    def arranged(cls, header: Header, order: str, notes: list[str]) -> Self:
        """The axes of a new file, in the `order` of these letters. One channel needs no C.

        If `order` has no Q, unnamed frames become depth or time, with a note.
        """
        named = {meaning: letter for letter, meaning in _MEANINGS.items()}
        letters = "".join(named.get(meaning, "Q") for meaning in header.frame_axes) + "CYX"
        for letter, meaning in _MEANINGS.items():
            if "Q" in letters and "Q" not in order and letter not in letters:
                letters = letter.join(letters.rsplit("Q", 1))
                notes.append(f"an axis of frames had no name, and is written as {meaning}")
        if "Q" not in order and ("Q" in letters or len({*letters}) < len(letters)):
            raise ValueError("this format has only one axis of depth and one of time")
        axes = [axis for axis, letter in enumerate(letters) if letter in order]
        axes.sort(key=lambda axis: order.index(letters[axis]))
        stored, frames = tuple(header.shape[a] for a in axes), range(len(header.frames))
        return cls(stored, "".join(letters[a] for a in axes), False, tuple(map(axes.index, frames)))

    @classmethod
    def unlabelled(cls, shape: tuple[int, ...], channel_axis: int | None) -> Self:
        """The axes of a bare array: (H, W), or (..., C, H, W) unless `channel_axis` says else."""
        if len(shape) < 2:
            raise ValueError(f"an image is (H, W) or (..., C, H, W), but its shape is {shape}")
        if len(shape) == 2:
            return cls(shape, "YX")
        if channel_axis is None and looks_channels_last(shape):
            raise ValueError(
                f"its shape {shape} looks like (H, W, C); pass --channel-axis -1, "
                f"or --channel-axis -3 if it really is {shape[-1]} pixels wide"
            )
        axis = -3 if channel_axis is None else channel_axis
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"--channel-axis {axis} does not fit its shape {shape}")
        letters = list("Q" * (len(shape) - 3) + "YX")
        letters.insert(axis % len(shape), "C")
        return cls(shape, "".join(letters), assumed=channel_axis is None)

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., C, H, W)."""
        *frames, height, width = (self.stored[axis] for axis in self._frames + self._pixels)
        if (channels := prod(self.stored[axis] for axis in self._channels)) > 2**20:
            raise ValueError(f"it claims {channels:,} channels")  # each takes memory of its own
        return *frames, channels, height, width

    def header(self, dtype: np.dtype[Any], **fields: Any) -> Header:
        """The header of an array with these axes."""
        frame_axes = tuple(_MEANINGS.get(self.letters[axis]) for axis in self._frames)
        return Header(self.shape, dtype, frame_axes, **fields)

    def slices(self, region: Region) -> Index:
        """Where `region` lies in the stored array."""
        spans = dict(zip(self._frames + self._pixels, (*region.frames, *region.tile), strict=True))
        return tuple(slice(*spans.get(axis, (0, n))) for axis, n in enumerate(self.stored))

    def to_planes(self, block: Array) -> Array:
        """A part of the stored array, as (..., C, h, w)."""
        return block.transpose(self._order).reshape(self._replace(stored=block.shape).shape)

    def to_stored(self, planes: Array) -> Array:
        """The inverse of `to_planes`."""
        channels = [self.stored[axis] for axis in self._channels]
        ordered = planes.reshape(*planes.shape[:-3], *channels, *planes.shape[-2:])
        return ordered.transpose(np.argsort(self._order))

    @property
    def _frames(self) -> list[int]:
        stored = (axis for axis, letter in enumerate(self.letters) if letter not in "CYX")
        return list(self.frame_order or stored)

    @property
    def _channels(self) -> list[int]:
        return [axis for axis, letter in enumerate(self.letters) if letter == "C"]

    @property
    def _pixels(self) -> list[int]:
        return [self.letters.index("Y"), self.letters.index("X")]

    @property
    def _order(self) -> list[int]:
        return self._frames + self._channels + self._pixels
