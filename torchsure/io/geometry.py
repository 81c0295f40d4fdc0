"""Where an image lies, and how large its voxels are."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from torchsure.support.images import Array

# By OME-Zarr's names: the length in metres, OME-XML's symbol, and other spellings.
_UNITS: dict[str, tuple[Any, ...]] = {
    "meter": (1, "m"),
    "inch": (0.0254, "in"),
    "centimeter": (1e-2, "cm"),
    "millimeter": (1e-3, "mm"),
    "micrometer": (1e-6, "µm", "μm", "um", "micron", "microns", "\\u00B5m"),
    "nanometer": (1e-9, "nm"),
    "angstrom": (1e-10, "Å", "\\u00C5"),
    "picometer": (1e-12, "pm"),
}
_SPELLINGS = {word: unit for unit, (_, *words) in _UNITS.items() for word in (unit, *words)}


class Footprint(NamedTuple):
    """Where an image lies: on the map, in the sky, or in a scanner."""

    system: Any  # None if the file names none
    affine: Array  # from (column, row, ..., 1), counted from the outer corner, to coordinates
    sides: Sequence[int]  # the width, the height, and any depth

    @classmethod
    def from_centres(cls, system: Any, centres: Any, width: int, height: int) -> Self:
        """From the coordinates of the first pixel, and of the last in its row and its column."""
        first, *ends = np.asarray(centres, float)
        steps = (ends - first).T / np.maximum([width - 1, height - 1], 1)
        return cls(system, np.column_stack([steps, first - steps.sum(1) / 2]), (width, height))

    def upside_down(self) -> Self:
        """Of a plane whose rows are put in the opposite order."""
        return self._replace(affine=self.affine @ [[1, 0, 0], [0, -1, self.sides[1]], [0, 0, 1]])

    def matches(self, other: "Footprint") -> bool:
        """Whether both cover the same ground, to less than half of the larger pixel."""
        differ = self.system and other.system and self.system != other.system
        if differ or self.affine.shape != other.affine.shape:
            return False
        gaps = self.affine * (*self.sides, 1) - other.affine * (*other.sides, 1)
        gaps[:, :-1] += gaps[:, -1:]  # at the corners
        pixel = max(np.linalg.norm(own.affine[:, :-1], axis=0).min() for own in (self, other))
        return bool(np.abs(gaps).max() <= 0.49 * pixel)


class VoxelSize(NamedTuple):
    """The step along X, Y and Z, as far as known, in one `unit`; None if the file names none."""

    steps: dict[str, float]
    unit: str | None

    @classmethod
    def of(cls, lengths: Mapping[str, tuple[Any, Any]]) -> Self | None:
        """From a length and a unit for each axis. Steps of 1 without a unit say nothing."""
        known = {a: own for a, own in lengths.items() if own[0] and 0 < float(own[0]) < np.inf}
        unit = _SPELLINGS.get(known["X"][1]) if "X" in known else None
        steps = {a: float(n) * _ratio(_SPELLINGS.get(own), unit) for a, (n, own) in known.items()}
        return cls(steps, unit) if unit or {*steps.values()} - {1} else None

    @property
    def symbol(self) -> str:
        """The unit as OME-XML has it."""
        return str(_UNITS[self.unit][1]) if self.unit else "reference frame"

    def in_unit(self, unit: str | None, unknown: float = 1) -> list[float]:
        """The steps along X, Y and Z. Without a unit on either side, the numbers stay."""
        ratio = _ratio(self.unit, unit)
        return [self.steps[axis] * ratio if axis in self.steps else unknown for axis in "XYZ"]


def _ratio(unit: str | None, other: str | None) -> float:
    return float(_UNITS[unit][0] / _UNITS[other][0]) if unit and other else 1
