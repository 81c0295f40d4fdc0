"""The way between a stored array's axes and (..., C, H, W)."""

from math import prod
from typing import NamedTuple, Self

import numpy as np

from torchsure.io.header import FrameAxis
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
        return *frames, prod(self.stored[axis] for axis in self._channels), height, width

    @property
    def frame_axes(self) -> tuple[FrameAxis, ...]:
        return tuple(_MEANINGS.get(self.letters[axis]) for axis in self._frames)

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
        return [axis for axis, letter in enumerate(self.letters) if letter not in "CYX"]

    @property
    def _channels(self) -> list[int]:
        return [axis for axis, letter in enumerate(self.letters) if letter == "C"]

    @property
    def _pixels(self) -> list[int]:
        return [axis for axis, letter in enumerate(self.letters) if letter in "YX"]

    @property
    def _order(self) -> list[int]:
        return self._frames + self._channels + self._pixels


def frame_letters(frame_axes: tuple[FrameAxis, ...]) -> str:
    """The inverse of `Axes.frame_axes`."""
    letters = {meaning: letter for letter, meaning in _MEANINGS.items()}
    return "".join(letters.get(meaning, "Q") for meaning in frame_axes)


def depth_and_time(frame_axes: tuple[FrameAxis, ...], notes: list[str]) -> str:
    """The letters of the frames in a format that has only Z and T. A guess gets a note."""
    letters = frame_letters(frame_axes)
    for letter, meaning in _MEANINGS.items():
        if "Q" in letters and letter not in letters:
            letters = letter.join(letters.rsplit("Q", 1))
            notes.append(f"an axis of frames had no name, and is written as {meaning}")
    if letters not in ("", "Z", "T", "TZ", "ZT"):
        raise ValueError("this format has only one axis of depth and one of time")
    return letters
