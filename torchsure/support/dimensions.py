"""What an array's axes are: by their names, or where they have none, by the values."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool3d, normalize

NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")
"""Under which names xarray and its relatives declare a value for what is missing."""

_NAMES = {
    "X": "x lon longitude easting col cols column columns width w",
    "Y": "y lat latitude northing row rows line lines height h",
    "C": "c ch channel channels band bands wavelength wavelengths wl variable rgb color colour",
    "Z": "z depth slice slices plane level lev",
    "T": "t time date frame frames",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}

_MIN_SIDE = 32  # fewer slices than this are hardly the rows of an image
_MOST_BANDS_BY_SHAPE = 16
_CROP = 128
_POOLED = 32
# In satellite scenes and cubes, the bands have a coherence of 0.5 or more, and rows 0.2 or less.
_COHERENT = 0.35
_MARGIN = 2.5


def letters_of(names: Sequence[object], channel_axis: int | None = None) -> str | None:
    """A letter for each named axis: Y, X, C for channels, Z, T, or Q for other frames.

    Axes of unknown name take the roles that are left, from the last: X, Y, and then C. The result
    is None if no name is known, or if no two axes are left for the pixels.
    """
    letters = [_LETTERS.get(str(name).lower(), "Q") for name in names]
    if set(letters) <= {"Q"}:
        return None
    letters = [own if own not in letters[axis + 1 :] else "Q" for axis, own in enumerate(letters)]
    if channel_axis is not None:
        letters = [letter.replace("C", "Q") for letter in letters]
        letters[channel_axis] = "C"
    unknown = [axis for axis, letter in enumerate(letters) if letter == "Q"]
    for role in "XYC":
        if role not in letters and unknown:
            letters[unknown.pop()] = role
    return "".join(letters) if {"X", "Y"} <= {*letters} else None


def telling_block(shape: Sequence[int]) -> tuple[slice, ...] | None:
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
