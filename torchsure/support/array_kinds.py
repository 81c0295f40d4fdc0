"""Masked arrays and xarray's DataArray, as plain values with a mask, and the way back."""

import sys
from collections.abc import Callable
from functools import reduce
from math import isnan
from operator import and_
from typing import Any, NamedTuple

import numpy as np

from torchsure.support.cf import MISSING_ATTRIBUTES, missing_values
from torchsure.support.dimensions import letters_of
from torchsure.support.images import Array, as_tensor, require_mask, resolve_channel_axis

_STORAGE = ("dtype", "rasterio_dtype", "filters", "serializer")  # of xarray's `encoding`


class Unwrapped(NamedTuple):
    """The arguments for a plain array, and a function that gives a result the caller's kind.

    `values` and `mask` are tensors, NumPy arrays or Dask arrays.
    """

    values: Any
    mask: Any
    channel_axis: int | None
    rewrap: Callable[[Any], Any]
    order: tuple[int, ...] | None = None  # of the caller's axes in `values`, if they were moved


def unwrap(image: Any, mask: Any = None, channel_axis: int | str | None = None) -> Unwrapped:
    """Take an image of any kind apart. What it marks as missing is False in the mask."""
    if _is_xarray(image, "Dataset"):
        raise TypeError("a Dataset is several images; pass one variable, or dataset.to_dataarray()")
    if _is_xarray(image, "DataArray"):
        return _from_labelled(image, mask, channel_axis)
    if isinstance(channel_axis, str):
        raise TypeError(f"channel_axis={channel_axis!r} is a name, but only a DataArray has names")
    _require_known_sizes(image)
    mask = _plain_mask(mask)
    if _is_masked(image):
        return _from_masked(image, mask, channel_axis)
    if is_lazy(image):
        image = image.map_blocks(_require_unmasked, meta=image._meta)
    return Unwrapped(image, mask, channel_axis, lambda result: result)


def plain_stack_axis(image: Any, plain: Unwrapped, stack_axis: int | str | None) -> int | None:
    """Where the caller's `stack_axis` is in the `plain` values of `image`."""
    if isinstance(stack_axis, str):
        names = tuple(getattr(image, "dims", ()))
        if stack_axis not in names:
            raise ValueError(f"stack_axis={stack_axis!r} is none of the image's named axes {names}")
        stack_axis = names.index(stack_axis)
    if plain.order is None or stack_axis is None or not -image.ndim <= stack_axis < image.ndim:
        return stack_axis
    place = plain.order.index(stack_axis % image.ndim)
    # A channel axis may have been put in before the pixels.
    return place if place < image.ndim - 2 else place - int(image.ndim)


def is_lazy(array: object) -> bool:
    """Whether `array` is a Dask array."""
    return hasattr(array, "__dask_graph__") and hasattr(array, "rechunk")


def _is_xarray(array: object, kind: str) -> bool:
    # Whoever has such an object has imported xarray, which is optional.
    return isinstance(array, getattr(sys.modules.get("xarray"), kind, ()))


def _is_masked(array: Any) -> bool:
    return isinstance(array._meta if is_lazy(array) else array, np.ma.MaskedArray)


def _blockwise(function: Callable[..., Array], meta: Array, first: Any, *others: Any) -> Any:
    if is_lazy(first):
        return first.map_blocks(function, *others, meta=meta)
    return function(first, *others)


def _require_known_sizes(array: Any) -> None:
    if is_lazy(array) and any(map(isnan, array.shape)):
        raise ValueError(
            f"a Dask array has chunks of unknown size, in its shape {array.shape}; "
            "call its compute_chunk_sizes() first"
        )


def _require_unmasked(chunk: Array) -> Array:
    if np.ma.is_masked(chunk):
        raise TypeError(
            "this Dask array has masked chunks, but does not declare them; "
            "wrap it in dask.array.ma.masked_array"
        )
    return chunk


def _plain_mask(mask: Any) -> Any:
    mask = mask.data if _is_xarray(mask, "DataArray") else mask
    _require_known_sizes(mask)
    if not _is_masked(mask):
        return mask
    return _blockwise(lambda chunk: np.ma.filled(chunk, False), np.empty(0, mask.dtype), mask)


def _as_array(mask: Any) -> Any:
    return mask if is_lazy(mask) else as_tensor(mask).numpy(force=True)


def _in_layout(mask: Any, shape: tuple[int, ...], channel_axis: int | None) -> Any:
    """The caller's `mask`, checked, and with the axes of an image of `shape`."""
    if mask.ndim < len(shape) > 2:
        axis = resolve_channel_axis(shape, channel_axis)
        mask = np.moveaxis(mask[(None,) * (len(shape) - mask.ndim)], -3, axis)
    require_mask(as_tensor(np.zeros((), mask.dtype)).expand(mask.shape), shape)
    return mask


def _unless_complete(valid: Any) -> Any:
    """No mask is faster than one that leaves nothing out."""
    return None if not is_lazy(valid) and valid.all() else valid


def _from_masked(image: Any, mask: Any, channel_axis: int | None) -> Unwrapped:
    values = _blockwise(np.ma.getdata, np.empty(0, image.dtype), image)
    valid = ~_blockwise(np.ma.getmaskarray, np.empty(0, bool), image)
    if mask is not None:
        valid = valid & _in_layout(_as_array(mask), image.shape, channel_axis)

    def rewrap(result: Any) -> Any:
        return _blockwise(_masked_like, np.ma.empty(0, result.dtype), result, image)

    return Unwrapped(values, _unless_complete(valid), channel_axis, rewrap)


def _masked_like(result: Array, original: Array) -> Array:
    like = np.ma.asarray(original)
    with np.errstate(over="ignore"):  # the default fill value does not fit float16
        return np.ma.MaskedArray(
            result, like.mask.copy(), fill_value=like.fill_value, hard_mask=like.hardmask
        )


def _from_labelled(image: Any, mask: Any, channel_axis: int | str | None) -> Unwrapped:
    _require_known_sizes(image.data)
    if isinstance(channel_axis, str):
        if channel_axis not in image.dims:
            raise ValueError(f"channel_axis={channel_axis!r} is none of the axes {image.dims}")
        channel_axis = int(image.dims.index(channel_axis))
    if channel_axis is not None:
        resolve_channel_axis(image.shape, channel_axis)
    if _is_xarray(mask, "DataArray"):
        mask = _aligned(mask, image)
    mask, order, new_axis = _plain_mask(mask), list(range(image.ndim)), False
    if letters := letters_of(image.dims, channel_axis, image.coords):
        # Frames, channels, and then the pixels; each in the order that they had.
        order.sort(key=lambda axis: {"C": 1, "Y": 2, "X": 2}.get(letters[axis], 0))
        channel_axis, new_axis = -3, "C" not in letters

    def arranged(array: Any) -> Any:
        return array.transpose(order)[..., None, :, :] if new_axis else array.transpose(order)

    values = arranged(image.data)
    parts = [values != missing for missing in missing_values(image.attrs)]
    if values.dtype.kind == "f":
        parts.append(~np.isnan(values))
    if mask is not None:
        mask = _as_array(mask)
        mask = arranged(mask) if mask.ndim == image.ndim else mask
        parts.append(_in_layout(mask, values.shape, channel_axis))
    plain = unwrap(values, _unless_complete(reduce(and_, parts)) if parts else None, channel_axis)

    def rewrap(result: Any) -> Any:
        result = plain.rewrap(result)[np.s_[..., 0, :, :] if new_axis else ...]
        result = image.copy(data=result.transpose(np.argsort(order).tolist()))
        # Saved as the input was, the result would be rounded again, and could wrap around.
        if image.encoding.get("dtype", result.dtype) != result.dtype:
            packed = {"scale_factor", "add_offset", "_Unsigned"} & image.encoding.keys()
            stale = {*_STORAGE, *packed, *MISSING_ATTRIBUTES * bool(packed)}
            result.encoding = {key: own for key, own in image.encoding.items() if key not in stale}
        return result

    return plain._replace(rewrap=rewrap, order=tuple(order))


def _aligned(mask: Any, image: Any) -> Any:
    """The values of a labelled mask, with the image's axes in the image's order."""
    if not {*mask.dims} <= {*image.dims}:
        raise ValueError(f"the mask has the axes {mask.dims}, but the image has {image.dims}")
    sys.modules["xarray"].align(mask, image, join="exact", copy=False)
    return mask.variable.set_dims(image.dims).data
