"""What netCDF and Zarr share: a variable among others, described by the CF conventions."""

from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np
from rasterio.crs import CRS

from torchsure.io.axes import Axes
from torchsure.io.geometry import Footprint
from torchsure.io.raster import ArrayRaster, Draft
from torchsure.support.cf import MISSING_ATTRIBUTES, axis_letter, missing_values, scale, valid_range
from torchsure.support.dimensions import letters_of

_NAMES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x"}
_LINKS = ("coordinates", "bounds", "cell_measures", "formula_terms", "ancillary_variables")
_IN_STORED_UNITS = (*MISSING_ATTRIBUTES, "valid_range", "valid_min", "valid_max")
_IN_THE_HEADER = ("_ARRAY_DIMENSIONS", "_Unsigned", "actual_range", "scale_factor", "add_offset")
_MOST_LISTED = 6


class Variable(NamedTuple):
    """An array as it is stored, whose `values` are read by slices."""

    dims: tuple[Any, ...]
    attrs: Mapping[Any, Any]
    dtype: np.dtype[Any]
    values: Any


class LabelledRaster(ArrayRaster):
    """Values are handled as they are stored, without their scale."""

    def describe(self, variables: dict[str, Variable], key: str, channel_axis: int | None) -> None:
        """Set the axes and the header of the image `key`. Variables are known by their paths."""
        self.key, self.variable = key, variables[key]
        dims, attrs, dtype, values = self.variable
        # The variables of its own group hide those of the groups above it.
        paths = sorted(map(PurePosixPath, variables.keys() - {key}), key=lambda p: len(p.parts))
        above = PurePosixPath(key).parents
        self.others = {path.name: variables[str(path)] for path in paths if path.parent in above}
        letters = letters_of(dims, None, self.others) if len(dims) == values.ndim else None
        shape = values.shape
        self.axes = Axes(shape, letters) if letters else Axes.unlabelled(shape, channel_axis)
        if dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
            attrs = {**attrs, **_converted(attrs, dtype)}
        missing = sorted(dict.fromkeys(missing_values(attrs)), key=np.isnan)
        has_bands = "C" in (letters or "") and not {"rgb", "color", "colour"} & {*dims}
        self.header = self.axes.header(
            dtype,
            is_rgb=False if has_bands else None,
            nodata=tuple(missing[:1]) * self.axes.shape[-3],
            also_missing=tuple(missing[1:]),
            valid_range=valid_range(attrs),
            scale=scale(attrs),
        )
        self.own_metadata = {
            "dimension names": {*dims} - {None},
            "attributes": {*attrs} - {*_IN_STORED_UNITS, *_IN_THE_HEADER},
            "coordinates and other variables": {*self.others},
            "further missing values": {*map(str, missing[1:])} - {"nan"},
        }
        if "flag_meanings" in attrs:
            self.non_image_bands = dict.fromkeys(self.header.bands, "it has flag_meanings")

    def coordinate(self, letter: str) -> Variable | None:
        """The numbers along X or Y, or else the longitude or latitude of each pixel."""
        names = dict(zip(self.axes.letters, self.variable.dims, strict=False))
        sides = {names.get(own): side for own, side in zip("YX", self.header.size, strict=True)}
        marked = [v for v in self.others.values() if axis_letter(v.attrs, v.dtype) == letter]
        for own in filter(None, [self.others.get(names.get(letter, "")), *marked]):
            fits = own.dims and own.values.shape == tuple(map(sides.get, own.dims))
            if fits and own.dtype.kind in "iuf":
                return own
        return None

    @property
    def place(self) -> Footprint | None:
        if not ((x := self.coordinate("X")) and (y := self.coordinate("Y"))):
            return None
        across, down = (self.variable.dims[self.axes.letters.index(letter)] for letter in "XY")
        corners = {across: 0, down: 0}, {across: -1, down: 0}, {across: 0, down: -1}
        centres = [[_physical(x, corner), _physical(y, corner)] for corner in corners]
        mapping = self.others.get(self.variable.attrs.get("grid_mapping", "spatial_ref"))
        wkt = mapping and mapping.attrs.get("crs_wkt", mapping.attrs.get("spatial_ref"))
        place = Footprint.from_centres(wkt and CRS.from_wkt(wkt), centres, *self.header.size[::-1])
        return place if np.isfinite(place.affine).all() else None


def image_names(variables: dict[str, Variable], *attributes: Mapping[Any, Any]) -> list[str]:
    """The variables that are images: no coordinates, and none that only go with another."""
    holders = *attributes, *(own.attrs for own in variables.values())
    linked = " ".join(str(own.get(key, "")) for own in holders for key in _LINKS).split()
    names = [
        name
        for name, own in variables.items()
        if own.values.ndim > 1 and own.dtype.kind not in "SUOT"
        if PurePosixPath(name).name not in linked
        if axis_letter(own.attrs, own.dtype) not in ("X", "Y")
    ]
    return [name for name in names if "flag_meanings" not in variables[name].attrs] or names


def only_image(names: list[str], advice: str) -> str:
    """The one of `names`, or else an error with this `advice`."""
    if not names:
        raise ValueError("it holds no image, or only labels")
    if len(names) > 1:
        listed = ", ".join(sorted(names)[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
        raise ValueError(f"it holds {len(names)} images ({listed}); {advice}")
    return names[0]


def dimension_names(axes: Axes) -> list[str]:
    """For a new variable."""
    return [_NAMES.get(letter, f"dim_{axis}") for axis, letter in enumerate(axes.letters)]


def attributes_of(draft: Draft, original: Mapping[Any, Any] | None = None) -> dict[Any, Any]:
    """The attributes of a new variable, or of a copy of one with the `original` ones."""
    header, attributes = draft.header, dict(original or {})
    if original is None and header.scale != (1, 0):
        attributes |= {"scale_factor": float(header.scale[0]), "add_offset": float(header.scale[1])}
    if header.dtype != draft.source.header.dtype:
        if attributes.pop("_Unsigned", None):
            attributes |= _converted(attributes, draft.source.header.dtype)
        attributes |= _converted(attributes, header.dtype)
    nodata, is_new = header.common_nodata, original is None or draft.source.nodata_is_given
    if is_new and nodata is not None and np.isfinite(nodata):
        attributes["missing_value"] = header.dtype.type(nodata)
    return attributes


def _converted(attributes: Mapping[Any, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    given = {key: np.asarray(attributes[key]) for key in _IN_STORED_UNITS if key in attributes}
    return {key: own.astype(dtype)[()] for key, own in given.items() if own.dtype.kind in "iuf"}


def _physical(variable: Variable, place: dict[Any, int]) -> float:
    value = float(variable.values[tuple(map(place.get, variable.dims))])
    factor, offset = scale(variable.attrs)
    return np.nan if value in missing_values(variable.attrs) else factor * value + offset
