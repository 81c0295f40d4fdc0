"""netCDF, classic and version 4, through xarray."""

import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from torchsure.io.aliases import readable_alias
from torchsure.io.axes import Axes
from torchsure.io.formats import labelled
from torchsure.io.gdal.truncation import require_whole_netcdf
from torchsure.io.gdal.view import GdalView
from torchsure.io.geometry import Footprint
from torchsure.io.header import Metadata
from torchsure.io.raster import Draft, Stored, Write, writer


class NetCdf(labelled.LabelledRaster):
    """One variable is the image. A copy has all the rest as it was."""

    name = "netCDF"
    dtypes = (
        *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
        "float32",
        "float64",
    )

    def _open(self, channel_axis: int | None) -> None:
        require_whole_netcdf(self.path)
        self.alias = self.resources.enter_context(readable_alias(self.path))
        self.groups = xr.open_groups(self.alias, engine="netcdf4", decode_cf=False, cache=False)
        variables = {
            f"{path}/{name}".lstrip("/"): labelled.Variable(own.dims, own.attrs, own.dtype, own)
            for path, group in self.groups.items()
            for name, own in self.resources.enter_context(group).variables.items()
        }
        names = labelled.image_names(variables, *(own.attrs for own in self.groups.values()))
        advice = "open it with xarray, and pass one to torchsure.denoise"
        self.describe(variables, labelled.only_image(names, advice), channel_axis)
        header, stored = self.header, self.variable.dtype
        if "_FillValue" not in self.variable.attrs and stored.itemsize > 1:  # the library's own
            unwritten = np.array(netCDF4.default_fillvals[stored.str[1:]]).astype(header.dtype)
            self.header = replace(header, also_missing=(*header.also_missing, unwritten.item()))
        self.georeferenced = all(map(self._is_even, "XY")) and self.place is not None

    def _is_even(self, letter: str) -> bool:
        own = self.coordinate(letter)
        if not (own and len(own.dims) == 1 and own.values.size > 1):
            return False
        values = np.asarray(own.values, float)
        even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
        return bool(np.abs(values - even).max() < 0.1 * abs(step))

    @property
    def place(self) -> Footprint | None:
        """GDAL knows the projections that have only CF's parameters, but may turn the rows."""
        place = super().place
        if not place or place.system or "grid_mapping" not in self.variable.attrs:
            return place
        with closing(GdalView(self.path, "netCDF")) as view:
            if not (seen := view.place) or not self.axes.letters.endswith("YX"):
                return place._replace(system=view.dataset.crs)
        turned = place.affine[1, 1] * seen.affine[1, 1] < 0
        return seen.upside_down() if turned else seen

    @property
    def metadata(self) -> Metadata:
        return super().metadata | {"global attributes": {*self.groups["/"].attrs}}

    def load(self) -> Stored:
        array: Stored = self.variable.values
        return array

    @classmethod
    @contextmanager
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, header = draft.source, draft.header
        if isinstance(source, NetCdf):
            key, axes = source.key, source.axes
            attributes = labelled.attributes_of(draft, source.variable.attrs)
            if header.dtype == source.header.dtype:
                shutil.copyfile(source.path, draft.path)
            else:
                _copy_as_floats(source, draft, attributes)
        else:
            key, attributes = "image", labelled.attributes_of(draft)
            axes = Axes.arranged(header, "QTZCYX" if header.channels > 1 else "QTZYX", draft.notes)
            empty = labelled.dimension_names(axes), np.zeros(axes.stored, header.dtype.name)
            xr.Dataset({key: empty}).to_netcdf(draft.path, engine="netcdf4")
        with netCDF4.Dataset(draft.path, "r+") as file:
            variable: Any = file[key]
            variable.set_auto_maskandscale(False)
            variable.setncatts(
                {name: own for name, own in attributes.items() if name not in variable.ncattrs()}
            )
            yield writer(variable, axes)
            if draft.changed and "actual_range" in attributes:
                variable.delncattr("actual_range")


def _copy_as_floats(source: NetCdf, draft: Draft, attributes: dict[Any, Any]) -> None:
    """All of `source`, with zeros for its image, which take no memory while they are only read."""
    image = PurePosixPath("/", source.key)
    with netCDF4.Dataset(source.alias) as file:
        version: Any = file.data_model.removesuffix("_OFFSET")
    for path, original in source.groups.items():
        group = original.copy()
        if path == str(image.parent):
            old = group[image.name]
            layout = {key: own for key, own in old.encoding.items() if key != "dtype"}
            group[image.name] = xr.Variable(
                old.dims, np.zeros(old.shape, draft.header.dtype), attributes, layout
            )
        for variable in group.variables.values():
            if "_FillValue" not in variable.attrs:
                variable.encoding["_FillValue"] = None  # or xarray adds one
        group.to_netcdf(draft.path, "w" if path == "/" else "a", version, path, "netcdf4")
