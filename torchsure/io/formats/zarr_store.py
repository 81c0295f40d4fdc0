"""Find the image in a Zarr store."""

import json
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import zarr
from zarr.storage import LocalStore

_ELSEWHERE = re.compile(r"^[/\\]|://|(^|/)\.\.(/|$)")
_MOST_LISTED = 6


class StoredImage(NamedTuple):
    """The arrays of an image, the finest first, and the names of the store's other images."""

    levels: list[Any]
    axis_names: list[str]
    is_ome: bool
    copied: list[str]


def find_image(path: Path) -> StoredImage:
    """The one image of a store. Only metadata is read."""
    root = zarr.open(LocalStore(path, read_only=True), mode="r")
    nodes: dict[str, Any] = {"": root}
    if isinstance(root, zarr.Group):
        root = zarr.open_group(root.store, mode="r", use_consolidated=False)
        nodes |= dict(root.members(max_depth=None))
    for node in nodes.values():
        if isinstance(node, zarr.Group):
            _require_local(dict(node.attrs))
    pyramids = {
        name: own[0] for name, node in nodes.items() if (own := _ome(node).get("multiscales"))
    }
    image = _ome_image(nodes, pyramids) if pyramids else _plain_image(nodes)
    for level in image.levels:
        if "pickle" in repr((level.filters, level.compressors)).lower():
            raise ValueError("its chunks are pickled, and nothing is ever unpickled")
    return image


def is_consolidated(path: Path) -> bool:
    """Whether a store has a summary of its arrays' metadata."""
    root = path / "zarr.json"
    if root.is_file():
        return bool(json.loads(root.read_bytes()).get("consolidated_metadata"))
    return (path / ".zmetadata").is_file()


def _ome(node: Any) -> Any:
    """OME's attributes, which have a key of their own from version 0.5."""
    return node.attrs.get("ome", node.attrs)


def _ome_image(nodes: dict[str, Any], pyramids: dict[str, Any]) -> StoredImage:
    labels = [n for n in pyramids if "image-label" in _ome(nodes[n]) or "labels" in n.split("/")]
    name = _only([name for name in pyramids if name not in labels])
    paths = [PurePosixPath(name, own["path"]).as_posix() for own in pyramids[name]["datasets"]]
    if absent := [path for path in paths if path not in nodes]:
        raise ValueError(f"its level {absent[0]} is missing")
    axes = pyramids[name].get("axes", "tczyx")
    return StoredImage([nodes[path] for path in paths], list(map(_ome_name, axes)), True, labels)


def _ome_name(axis: Any) -> str:
    if isinstance(axis, str):
        return axis
    return str(axis["type"] if axis.get("type") in ("time", "channel") else axis["name"])


def _plain_image(nodes: dict[str, Any]) -> StoredImage:
    # By the CF conventions, these attributes name arrays that only place the data.
    notes = (
        node.attrs.get(key, "") for node in nodes.values() for key in ("coordinates", "bounds")
    )
    placing = " ".join(map(str, notes)).split()
    arrays = {name: node for name, node in nodes.items() if isinstance(node, zarr.Array)}
    array = arrays[_only([n for n, own in arrays.items() if own.ndim > 1 and n not in placing])]
    names: Any = getattr(array.metadata, "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS", ())
    return StoredImage([array], list(names), False, [])


def _only(names: list[str]) -> str:
    if not names:
        raise ValueError("it holds no image, or only labels")
    if len(names) > 1:
        listed = ", ".join(sorted(names)[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
        raise ValueError(f"it holds {len(names)} images ({listed}); name the folder of one")
    return names[0]


def _require_local(attributes: dict[str, Any]) -> None:
    own = attributes.get("ome", attributes)
    parts = [own.get(key) for key in ("multiscales", "plate", "well", "labels", "series")]
    for path in _paths(parts):
        if _ELSEWHERE.search(path):
            raise ValueError(f"it points at {path}, and only local files inside it are read")


def _paths(value: Any) -> Iterator[str]:
    """The paths in OME's attributes."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _paths(item)
    elif isinstance(value, dict):
        yield from _paths([value.get(key) for key in ("path", "datasets", "wells", "images")])
