"""Find the image in a Zarr store, and what OME's or xarray's attributes say of it."""

import base64
import os
import struct
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import zarr
from zarr.storage import LocalStore

from torchsure.io.formats.labelled import Variable, image_names, only_image
from torchsure.io.recognition import is_store

_FILL_VALUE = struct.Struct("<d")  # in base64, as xarray stores that of floats in Zarr 3
_ADVICE = "name the folder of one"


class StoredImage(NamedTuple):
    """The arrays of an image, the finest first, and what belongs to them."""

    levels: list[Any]
    variables: dict[str, Variable]  # the finest level first, and then any coordinates
    multiscale: Any = None  # OME's entry, whose first dataset is the first level
    labels: tuple[str, ...] = ()


def find_image(path: Path) -> StoredImage:
    """The one image of a store. Only metadata is read, and no path in it is followed outside."""
    nodes = _nodes(path, None)
    if isinstance(nodes[""], zarr.Array):
        return _in_its_group(nodes[""], Path(os.path.abspath(path)))  # noqa: PTH100
    pyramids = {name: own for name in nodes if (own := _multiscale(nodes[name]))}
    levels = {
        name: [PurePosixPath(name, level["path"]).as_posix() for level in own["datasets"]]
        for name, own in pyramids.items()
    }
    if absent := [path for own in levels.values() for path in own if path not in nodes]:
        raise ValueError(f"its level {absent[0]} is missing; only local files inside it are read")
    # Other programs have pyramids too, whose levels are groups.
    if images := [name for name, own in levels.items() if isinstance(nodes[own[0]], zarr.Array)]:
        labels = [n for n in images if "image-label" in _ome(nodes[n]) or "labels" in n.split("/")]
        name = only_image([name for name in images if name not in labels], _ADVICE)
        return _ome_image([nodes[path] for path in levels[name]], pyramids[name], *labels)
    variables = _variables(nodes)
    name = only_image(image_names(variables, *(own.attrs for own in nodes.values())), _ADVICE)
    return StoredImage([nodes[name]], {name: variables[name]} | variables)


def _nodes(path: Path, depth: int | None) -> dict[str, Any]:
    root = zarr.open(LocalStore(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        return {"": root}
    root = zarr.open_group(root.store, mode="r", use_consolidated=False)
    return {"": root} | dict(root.members(max_depth=depth))


def _in_its_group(array: Any, path: Path) -> StoredImage:
    """An array that is named by itself still has the axes and coordinates that its group gives."""
    for folder in filter(is_store, path.parents[:2]):
        multiscale = _multiscale(zarr.open(LocalStore(folder, read_only=True), mode="r")) or {}
        for level in multiscale.get("datasets", ()):
            if folder / level["path"] == path:
                return _ome_image([array], multiscale | {"datasets": [level]})
    others = _variables(_nodes(path.parent, 0)) if is_store(path.parent) else {}
    images = image_names(others)
    coordinates = {name: own for name, own in others.items() if name not in images}
    return StoredImage([array], {path.name: _variable(array)} | coordinates)


def _variables(nodes: dict[str, Any]) -> dict[str, Variable]:
    return {name: _variable(node) for name, node in nodes.items() if isinstance(node, zarr.Array)}


def _variable(array: Any) -> Variable:
    if "pickle" in repr((array.filters, array.compressors)).lower():
        raise ValueError("its chunks are pickled, and nothing is ever unpickled")
    attributes = dict(array.attrs)
    names = attributes.get("_ARRAY_DIMENSIONS", ())
    dims = getattr(array.metadata, "dimension_names", None) or names
    if isinstance(fill := attributes.get("_FillValue"), str) and fill.endswith("="):
        (attributes["_FillValue"],) = _FILL_VALUE.unpack(base64.b64decode(fill))
    # Only for xarray is the fill value of Zarr 2 more than the usual value of a chunk.
    if names and array.fill_value is not None and array.dtype.kind in "iuf":
        attributes.setdefault("_FillValue", array.fill_value)
    return Variable(tuple(dims), attributes, array.dtype, array)


def encoded_fill(value: float) -> str:
    """The `_FillValue` of floats in Zarr 3."""
    return base64.b64encode(_FILL_VALUE.pack(value)).decode()


def _ome(node: Any) -> Any:
    """OME's attributes, which have a key of their own from version 0.5."""
    return node.attrs.get("ome", node.attrs)


def _multiscale(node: Any) -> Any:
    entries = _ome(node).get("multiscales")
    first = entries[0] if entries and isinstance(entries, list) else {}
    return first if first.get("datasets") else None


def _ome_image(levels: list[Any], multiscale: Any, *labels: str) -> StoredImage:
    axes = [{"name": a} if isinstance(a, str) else a for a in multiscale.get("axes", "tczyx")]
    names = [own["type"] if own.get("type") in ("time", "channel") else own["name"] for own in axes]
    space = [axis for axis, own in enumerate(axes) if own.get("type") == "space"]
    if not {names[axis].lower() for axis in space} <= {*"xyz"}:
        for axis, name in zip(space[::-1], "xyz", strict=False):
            names[axis] = name
    variable, *_ = map(_variable, levels)
    attributes = {key: own for key, own in variable.attrs.items() if key in levels[0].attrs}
    variable = variable._replace(dims=tuple(names), attrs=attributes)
    return StoredImage(levels, {"image": variable}, multiscale | {"axes": axes}, labels)
