"""The way between a stored array's axes and (..., C, H, W)."""

from math import prod
from typing import NamedTuple, Self

import numpy as np

from torchsure.support.images import Array, looks_channels_last


class Axes(NamedTuple):
    """A stored shape and its channel axes. The last two of the other axes are rows and columns."""

    stored: tuple[int, ...]
    channels: tuple[int, ...]

    @classmethod
    def unlabelled(cls, shape: tuple[int, ...], channel_axis: int | None) -> Self:
        """The axes of a bare array: (H, W), or (..., C, H, W) unless `channel_axis` says else."""
        if len(shape) < 2:
            raise ValueError(f"an image is (H, W) or (..., C, H, W), but its shape is {shape}")
        if len(shape) == 2:
            return cls(shape, ())
        if channel_axis is None and looks_channels_last(shape):
            raise ValueError(
                f"its shape {shape} looks like (H, W, C); pass --channel-axis -1, "
                f"or --channel-axis -3 if it really is {shape[-1]} pixels wide"
            )
        axis = -3 if channel_axis is None else channel_axis
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"--channel-axis {axis} does not fit its shape {shape}")
        return cls(shape, (axis % len(shape),))

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., C, H, W)."""
        *frames, height, width = (self.stored[axis] for axis in self._others)
        return *frames, prod(self.stored[axis] for axis in self.channels), height, width

    def to_planes(self, stored: Array) -> Array:
        """(..., C, H, W); a view, unless there are several channel axes."""
        return stored.transpose(self._order).reshape(self.shape)

    def to_stored(self, planes: Array) -> Array:
        """The inverse of `to_planes`."""
        ordered = planes.reshape([self.stored[axis] for axis in self._order])
        return ordered.transpose(np.argsort(self._order))

    @property
    def _others(self) -> list[int]:
        return [axis for axis in range(len(self.stored)) if axis not in self.channels]

    @property
    def _order(self) -> list[int]:
        return [*self._others[:-2], *self.channels, *self._others[-2:]]
