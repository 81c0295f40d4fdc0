"""The one place where a caller's image is checked and brought to (B, C, H, W), and back."""

import sys
import warnings
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import takewhile
from math import prod
from traceback import walk_stack
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsure.support.checks import is_transformed, require_finite
from torchsure.support.dimensions import layout_sample, misplaced_bands
from torchsure.support.precision import working_dtype

Array = NDArray[Any]
Size = tuple[int, int]
ImageShape = tuple[int, int, int]  # (C, H, W)


def as_tensor(array: Tensor | Array) -> Tensor:
    """A tensor over the same memory, or over a copy where torch cannot share it."""
    if isinstance(array, Tensor):
        return array
    array = np.asarray(array)
    if not (array.dtype.isnative and array.flags.writeable) or min(array.strides, default=0) < 0:
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def as_plain(tensor: Tensor) -> Tensor:
    """`tensor` without a subclass that carries labels, such as MONAI's `MetaTensor`."""
    kind = type(tensor)
    if kind is Tensor or torch.compiler.is_compiling() or isinstance(tensor, torch.nn.Parameter):
        return tensor
    # A subclass with a dispatch of its own, such as a fake tensor, has no plain values inside.
    own_dispatch = kind.__torch_dispatch__ is not Tensor.__torch_dispatch__
    return tensor if own_dispatch else tensor.as_subclass(Tensor)


def size_of(image: Tensor) -> Size:
    """Height and width."""
    return image.shape[-2], image.shape[-1]


def broadcasts(own: Sequence[int], shape: Sequence[int]) -> bool:
    """Whether a tensor of its `own` shape can be expanded to `shape`."""
    pairs = zip(reversed(own), reversed(shape), strict=False)
    return len(own) <= len(shape) and all(side in (1, wanted) for side, wanted in pairs)


def require_image(image: Tensor) -> None:
    """Raise unless `image` is a real tensor with at least one row and one column."""
    if not isinstance(image, Tensor):
        raise TypeError(f"expected a torch.Tensor; got {type(image).__name__}")
    if image.ndim < 2 or 0 in image.shape[-2:]:
        raise ValueError(f"an image is (H, W) or (..., C, H, W); got shape {tuple(image.shape)}")
    working_dtype(image.dtype)


def looks_channels_last(shape: tuple[int, ...]) -> bool:
    """Whether `shape` is far more likely (..., H, W, C) than (..., C, H, W)."""
    return len(shape) >= 3 and shape[-1] <= 4 < min(shape[-3], shape[-2])


def resolve_channel_axis(shape: tuple[int, ...], channel_axis: int | None) -> int:
    """The channel axis of an image of three or more axes."""
    if channel_axis is None and looks_channels_last(shape):
        raise ValueError(
            f"shape {tuple(shape)} looks like (H, W, C), but images are (..., C, H, W); "
            f"pass channel_axis=-1, or channel_axis=-3 if it really is {shape[-1]} pixels wide"
        )
    if channel_axis is not None and not (
        len(shape) > 2 and -len(shape) <= channel_axis < len(shape)
    ):
        raise ValueError(f"channel_axis={channel_axis} does not fit shape {tuple(shape)}")
    return -3 if channel_axis is None else channel_axis


@dataclass(frozen=True)
class ImageBatch:
    """Checked images as (B, C, H, W), still in the caller's dtype, with the way back."""

    pixels: Tensor
    mask: Tensor | None
    leading: tuple[int, ...]
    channel_axis: int | None  # None for a bare (H, W) image
    labelled: Tensor | None = None  # the caller's tensor, if it is of a subclass

    @classmethod
    def of(cls, image: Tensor, mask: Tensor | None = None, channel_axis: int | None = None) -> Self:
        """Check `image` and `mask`, and fold their leading axes into one."""
        require_image(image)
        axis = resolve_channel_axis(image.shape, channel_axis)
        given, image = image, as_plain(image)
        if channel_axis is None:
            _warn_of_misplaced_bands(image)
        labelled, bare = None if image is given else given, image.ndim == 2
        image = image[None] if bare else image.movedim(axis, -3)
        if 0 in image.shape[-3:]:
            raise ValueError(f"an image needs a channel and a pixel; got {tuple(image.shape)}")
        leading = tuple(image.shape[:-3])
        shape = (prod(leading), *image.shape[-3:])
        if mask is not None:
            mask = as_plain(mask)
            mask = mask.movedim(axis, -3) if mask.ndim == image.ndim else mask
            require_mask(mask, image.shape)
            mask = mask.to(image.device).expand_as(image)
        require_finite(image, mask)
        mask = None if mask is None else mask.reshape(shape)
        return cls(image.reshape(shape), mask, leading, None if bare else axis, labelled)

    @property
    def ndim(self) -> int:
        """Of the caller's tensor."""
        return len(self.leading) + (2 if self.channel_axis is None else 3)

    def unfold(self, per_image: Tensor) -> Tensor:
        """(B, ...) to the caller's leading axes."""
        return per_image.reshape(self.leading + tuple(per_image.shape[1:]))

    def restore(self, images: Tensor) -> Tensor:
        """(B, C, H, W) to the caller's layout, and kind of tensor."""
        images = self.unfold(images)
        images = images[0] if self.channel_axis is None else images.movedim(-3, self.channel_axis)
        if self.labelled is not None:
            images = images.as_subclass(type(self.labelled))
            vars(images).update({name: copy(label) for name, label in vars(self.labelled).items()})
        return images


def _warn_of_misplaced_bands(image: Tensor) -> None:
    if image.is_meta or is_transformed(image) or not (block := layout_sample(image.shape)):
        return
    if axis := misplaced_bands(image.detach()[block]):
        modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
        inner = takewhile(lambda name: name.startswith(("torchsure.", "torch.")), modules)
        warnings.warn(
            f"the bands of this image of shape {tuple(image.shape)} seem to lie along axis {axis}, "
            f"but images are (..., C, H, W); pass channel_axis={axis}, or channel_axis=-3 if it "
            "really has that layout",
            stacklevel=len(list(inner)) + 1,
        )


def require_mask(mask: Tensor, shape: tuple[int, ...]) -> None:
    """Raise unless `mask` is boolean, and broadcasts to `shape`."""
    if mask.dtype != torch.bool:
        raise TypeError(f"mask must be boolean, True at valid values; got {mask.dtype}")
    if not broadcasts(mask.shape, shape):
        raise ValueError(
            f"a mask of shape {tuple(mask.shape)} does not fit images of shape "
            f"{tuple(shape)}; give it their shape, or (H, W)"
        )
