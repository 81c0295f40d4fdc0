"""What an array's axes are: by their names, or where they have none, by the values."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool3d, normalize

from torchsure.support.cf import axis_letter

_NAMES = {
    "X": "x lon longitude easting col cols column columns width w nx rlon west_east",
    "Y": "y lat latitude northing row rows line lines height h ny rlat south_north",
    "C": "c ch channel channels band bands wavelength wavelengths wl variable rgb color colour",
    "Z": "z depth slice slices plane level lev plev altitude nz bottom_top",
    "T": "t time times date frame frames",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}

_MIN_SIDE = 32  # fewer slices than this are hardly the rows of an image
_MOST_BANDS_BY_SHAPE = 16
_CROP = 128
_POOLED = 32
# In satellite scenes and cubes, the bands have a coherence of 0.5 or more, and rows 0.2 or less.
_COHERENT = 0.35
_MARGIN = 2.5


def letters_of(
    names: Sequence[object],
    channel_axis: int | None = None,
    coordinates: Mapping[Any, Any] | None = None,
) -> str | None:
    """A letter for each named axis: Y, X, C for channels, Z, T, or Q for other frames.

    `coordinates` are variables with `dims`, `attrs` and `dtype`. Axes of unknown meaning take the
    roles that are left, from the last: X, Y, and then C. The result is None if no meaning is known,
    or if no two axes are left for the pixels.
    """
    known = [_letter(name, coordinates or {}) for name in names]
    if not any(known):
        return None
    letters = [
        own if own and own not in known[axis + 1 :] else "Q" for axis, own in enumerate(known)
    ]
    if channel_axis is not None:
        letters = [letter.replace("C", "Q") for letter in letters]
        letters[channel_axis] = "C"
    spare = [axis for axis, letter in enumerate(letters) if letter == "Q"]
    for role in "XY":
        if role not in letters and spare:
            letters[spare.pop()] = role
    # A second axis of time, or a height beside the rows, is frames.
    if "C" not in letters and (unknown := [axis for axis in spare if not known[axis]]):
        letters[unknown[-1]] = "C"
    return "".join(letters) if {"X", "Y"} <= {*letters} else None


def _letter(name: object, coordinates: Mapping[Any, Any]) -> str | None:
    """By the axis's own coordinate, else by its name, else by another coordinate along it."""
    along = {
        key: axis_letter(own.attrs, own.dtype)
        for key, own in coordinates.items()
        if own.dims == (name,)
    }
    word = str(name).lower()
    compound = re.search("(?:^|_)(time|depth|level)(?:$|[_\\d])", word)  # such as valid_time
    named = _LETTERS.get(compound[1] if compound else word)
    if named == "C":  # bands stay so, even with a date for each
        return named
    return along.get(name) or named or next(filter(None, along.values()), None)


def layout_sample(shape: Sequence[int]) -> tuple[slice, ...] | None:
    """The part of an array that `misplaced_bands` needs, or None if its shape leaves no doubt."""
    if len(shape) < 3 or shape[-3] < _MIN_SIDE or min(shape[-2:]) < 2 or 0 in shape:
        return None
    starts = [max(0, (side - _CROP) // 2) for side in shape[-3:]]
    middle = (slice(at, min(at + _CROP, side)) for at, side in zip(starts, shape[-3:], strict=True))
    return *(slice(0, 1) for _ in shape[:-3]), *middle


def misplaced_bands(block: Tensor) -> int | None:
    """The axis, -1 or -2, that looks like the bands of what was given as (..., C, H, W)."""
    cube = block.reshape(1, *block.shape[-3:]).cpu().double().nan_to_num(0, 0, 0)
    depth, height, width = cube.shape[1:]
    pooled = [min(side, _POOLED) for side in cube.shape[1:]]
    cube = adaptive_avg_pool3d(cube, (pooled[0], pooled[1], pooled[2]))[0]
    *_, second, (coherence, axis) = sorted((_coherence(cube, axis), axis) for axis in (-3, -2, -1))
    if coherence > max(_COHERENT, _MARGIN * second[0]):
        return None if axis == -3 else axis
    return -1 if width <= _MOST_BANDS_BY_SHAPE and 4 * width <= min(depth, height) else None


def _coherence(cube: Tensor, axis: int) -> float:
    """How much detail the distant slices along `axis` share: bands show the same edges."""
    detail = normalize(cube.movedim(axis, 0).diff(dim=1).diff(dim=2).flatten(1), eps=1e-300)
    first, second = torch.triu_indices(len(detail), len(detail), max(1, len(detail) // 4))
    return float((detail @ detail.T)[first, second].abs().mean())
