"""netCDF, classic and version 4. xarray reads it, and netCDF4 writes it in place, by regions."""

import shutil
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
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
from torchsure.io.raster import WIDE_INTEGERS, Draft, Write, writer

# `open_groups` takes no notice of decode_cf=False.
_DECODERS = "mask_and_scale decode_times decode_timedelta decode_coords concat_characters"
_AS_STORED: dict[str, Any] = dict.fromkeys(_DECODERS.split(), False)


class NetCdf(labelled.LabelledRaster):
    """One variable is the image. A copy has all the rest as it was."""

    name = "netCDF"
    dtypes = f"int8 uint8 {WIDE_INTEGERS} float32 float64"

    def _open(self, channel_axis: int | None) -> None:
        require_whole_netcdf(self.path)
        self.alias = self.resources.enter_context(readable_alias(self.path))
        groups = xr.open_groups(self.alias, engine="netcdf4", cache=False, **_AS_STORED)
        variables = {
            f"{path}/{name}".lstrip("/"): labelled.Variable(own.dims, own.attrs, own.dtype, own)
            for path, group in groups.items()
            for name, own in self.resources.enter_context(group).variables.items()
        }
        names = labelled.image_names(variables, *(own.attrs for own in groups.values()))
        advice = "open it with xarray, and pass one to torchsure.denoise"
        self.describe(variables, labelled.only_image(names, advice), channel_axis)
        self.own_metadata["global attributes"] = {*groups["/"].attrs}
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

    def load(self) -> Any:
        return self.variable.values

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, header = draft.source, draft.header
        if isinstance(source, NetCdf):
            key, axes = source.key, source.axes
            attributes = labelled.attributes_of(draft, source.variable.attrs)
            if header.dtype == source.header.dtype:
                shutil.copyfile(source.path, draft.path)
            else:
                old = source.resources.enter_context(netCDF4.Dataset(source.alias))
                with netCDF4.Dataset(draft.path, "w", format=old.data_model) as new:
                    _copy_group(old, new, old[key], header.dtype, attributes)
        else:
            key, attributes = "image", labelled.attributes_of(draft)
            axes = Axes.arranged(header, "QTZCYX" if header.channels > 1 else "QTZYX", draft.notes)
            with netCDF4.Dataset(draft.path, "w") as new:
                dims = map(new.createDimension, labelled.dimension_names(axes), axes.stored)
                new.createVariable(key, header.dtype.name, list(dims))
        with netCDF4.Dataset(draft.path, "r+") as file:
            variable: Any = file[key]
            variable.set_auto_maskandscale(False)
            variable.setncatts({k: attributes[k] for k in attributes.keys() - variable.ncattrs()})
            yield writer(variable, axes)
            if draft.changed and "actual_range" in attributes:
                variable.delncattr("actual_range")


def _copy_group(old: Any, new: Any, image: Any, dtype: Any, attributes: dict[Any, Any]) -> None:
    """All but the values of `image`, which gets a new type. xarray would rearrange the file."""
    old.set_auto_chartostring(False)
    new.setncatts(old.__dict__)
    for name, own in old.dimensions.items():
        new.createDimension(name, None if own.isunlimited() else len(own))
    for name, own in old.variables.items():
        kind, attrs = (dtype, {**attributes}) if own is image else (own.dtype, own.__dict__)
        layout = {"fill_value": attrs.pop("_FillValue", None)}
        if isinstance(chunks := own.chunking(), list):
            layout |= {"chunksizes": chunks, "zlib": any(own.filters().values())}
        copy = new.createVariable(name, kind, own.dimensions, **layout)
        copy.setncatts(attrs)
        if own is not image:
            own.set_auto_maskandscale(False)
            copy.set_auto_maskandscale(False)
            copy[...] = own[...]
    for name, own in old.groups.items():
        _copy_group(own, new.createGroup(name), image, dtype, attributes)
