"""What the CF conventions say of a variable, in a DataArray, a netCDF file or a Zarr store.

See cfconventions.org: section 2.5.1 for missing data, and chapter 4 for the kinds of coordinate.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

MISSING_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")
"""The last is GDAL's."""

_UNITS = {
    "T": r"\w+ since .*",
    "Y": "degrees?_?n(orth)?",
    "X": "degrees?_?e(ast)?",
    "Z": "h?pa|[md]bar|millibars?",
}
_STANDARD_NAMES = {
    "T": "time|forecast_(period|reference_time)",
    "Y": "(grid_)?latitude|projection_y_.*",
    "X": "(grid_)?longitude|projection_x_.*",
    "Z": "depth|height|altitude|air_pressure|model_level_number",
    "C": ".*(wavelength|wavenumber|frequency)",
    "Q": "realization",
}


def missing_values(attributes: Mapping[Any, Any]) -> list[Any]:
    """All values that are declared as missing. Each attribute may list several."""
    declared = [attributes.get(name) for name in MISSING_ATTRIBUTES]
    values = [value for own in declared if own is not None for value in np.ravel(own).tolist()]
    return [float(value) if isinstance(value, str) else value for value in values]


def scale(attributes: Mapping[Any, Any]) -> tuple[float, float]:
    """The factor and the offset that turn stored values into physical ones."""
    factor, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    return float(np.ravel(factor)[0]), float(np.ravel(offset)[0])


def valid_range(attributes: Mapping[Any, Any]) -> tuple[float, float] | None:
    """The least and the greatest stored value that is not missing, if either is declared."""
    ends = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
    limits = attributes.get("valid_range", ends)
    if np.shape(limits) != (2,) or np.asarray(limits).dtype.kind not in "iuf":
        return None
    given = [own for own in limits if np.isfinite(own)]
    # Against the conventions, some files give the range of packed integers in physical units.
    physical = scale(attributes) != (1, 0) and np.asarray(given).dtype.kind == "f"
    return (float(limits[0]), float(limits[1])) if given and not physical else None


def axis_letter(attributes: Mapping[Any, Any], dtype: np.dtype[Any]) -> str | None:
    """What a coordinate runs along, as a letter of `dimensions.letters_of`, if it says so."""
    if dtype.kind in "Mm":
        return "T"
    if (axis := str(attributes.get("axis")).upper()) in ("X", "Y", "Z", "T"):
        return axis
    for key, patterns in ("standard_name", _STANDARD_NAMES), ("units", _UNITS):
        for letter, pattern in patterns.items():
            if re.fullmatch(pattern, str(attributes.get(key)).lower()):
                return letter
    return "Z" if "positive" in attributes else None
