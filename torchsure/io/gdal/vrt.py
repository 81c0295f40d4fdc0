"""The files that a VRT refers to, found without letting GDAL open any."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring

from torchsure.io.errors import require_length

_REFERENCE = re.compile(r"(?i)^source(filename|dataset)$|_dataset_filename|dempath|^[xy]_dataset$")
_VARIABLE = re.compile(r'(?:NETCDF|HDF5):"?(.+?)"?:[^:]+', re.IGNORECASE)
_NOT_LOCAL = re.compile(r"^/vsi|^[/\\]{2}|^\w{2,}:|://|<")


class Reference(NamedTuple):
    """A local file: a dataset, or else raw values."""

    path: Path
    is_dataset: bool


def is_vrt(path: Path) -> bool:
    """As GDAL tells it, whatever the name."""
    with path.open("rb") as file:
        return b"<VRTDataset" in file.read(1024)


def references(vrt: Path) -> Iterator[Reference]:
    """All that `vrt` names itself. Anything but a local file is an error."""
    root = fromstring(vrt.read_bytes().decode("utf-8-sig", "replace"))
    for parent in root.iter():
        raw = _fields(parent).get("subclass", "").lower() == "vrtrawrasterband"
        for element in parent:
            relative = _fields(element).get("relativetovrt", "1" if raw else "0") != "0"
            for name in _names(element):
                path = _local(name, vrt.resolve().parent if relative else Path())
                if raw:  # GDAL would read the missing part as zeros
                    require_length(path.stat().st_size, _raw_length(parent, root))
                yield Reference(path, not raw)


def _fields(element: Element) -> dict[str, str]:
    """GDAL ignores the case of names, and takes an attribute for a child of that name."""
    children = {child.tag: (child.text or "").strip() for child in element}
    return {key.lower(): value for key, value in (children | element.attrib).items()}


def _names(element: Element) -> list[str]:
    names = [value for key, value in element.attrib.items() if _REFERENCE.search(key)]
    labels = element.tag.rpartition("}")[2], element.get("key", ""), element.get("name", "")
    if any(map(_REFERENCE.search, labels)):
        names.append((element.text or "").strip())
    return list(filter(None, names))


def _local(name: str, folder: Path) -> Path:
    file = variable[1] if (variable := _VARIABLE.fullmatch(name)) else name
    if _NOT_LOCAL.search(file):
        raise ValueError(f"it points at {name}, and only plain local files are read")
    if not (folder / file).is_file():
        raise ValueError(f"it points at {name}, which is not a local file")
    return folder / file


def _raw_length(band: Element, root: Element) -> int:
    """Where the last value of a band of raw values ends."""
    fields = _fields(root) | _fields(band)
    width, height = int(fields["rasterxsize"]), int(fields["rasterysize"])
    size = int(re.sub(r"\D", "", fields.get("datatype", "")) or 8) // 8
    pixel = int(fields.get("pixeloffset", size))
    line = int(fields.get("lineoffset", pixel * width))
    last = max(0, (height - 1) * line) + max(0, (width - 1) * pixel)
    return int(fields.get("imageoffset", 0)) + last + size
