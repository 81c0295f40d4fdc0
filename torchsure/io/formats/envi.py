"""ENVI: raw values, and a text header beside them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchsure.io.formats.gdal import GdalRaster
from torchsure.io.header import Header
from torchsure.io.raster import Draft, Write
from torchsure.io.sidecars import envi_header

_INTERLEAVES = {"band": "bsq", "line": "bil", "pixel": "bip"}
_STORAGE_LINE = re.compile(
    rb"^[ \t]*(?:data type|byte order|header offset|file compression)[ \t]*=.*\n?",
    re.IGNORECASE | re.MULTILINE,
)


class Envi(GdalRaster):
    """A copy takes over the source's header, of which GDAL would write back only a part."""

    name = "ENVI"
    driver = "ENVI"
    keeps = frozenset({"nodata", "georeferencing", "band names"})

    def __init__(self, path: Path, channel_axis: int | None = None) -> None:
        super().__init__(path)
        fields = self.dataset.tags(ns="ENVI")
        needed = (
            int(fields.get("header_offset", 0)) + self.header.count * self.header.dtype.itemsize
        )
        # GDAL would read the missing part as zeros.
        if fields.get("file_compression", "0") == "0" and path.stat().st_size < needed:
            self.close()
            raise ValueError("it is shorter than its header says")

    @classmethod
    def obstacle(cls, header: Header) -> str | None:
        if header.frames:
            return "a stack of frames"
        unknown = header.dtype.name in ("bool", "int8", "float16")
        return f"{header.dtype.name} values" if unknown else None

    @classmethod
    def sidecars(cls, path: Path) -> list[Path]:
        return [path.with_suffix(".hdr")]

    @classmethod
    @contextmanager
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, path = draft.source, draft.path
        order = source.dataset.profile["interleave"] if isinstance(source, Envi) else "band"
        with cls._creating(draft, interleave=_INTERLEAVES[order]) as (_, write):
            yield write
        path.with_name(f"{path.name}.aux.xml").unlink(missing_ok=True)  # it repeats the header
        (header,) = cls.sidecars(path)
        # GDAL describes the file by its temporary path.
        text = header.read_bytes().replace(bytes(path.absolute()), bytes(Path(path.name)))
        if isinstance(source, Envi) and (original := envi_header(source.path)):
            text = _with_storage(original.read_bytes(), text)
        header.write_bytes(text)


def _with_storage(original: bytes, written: bytes) -> bytes:
    """The `original` header, with the lines of `written` that say how the values are stored."""
    storage = _STORAGE_LINE.findall(written)
    if [line.split() for line in _STORAGE_LINE.findall(original)] == [s.split() for s in storage]:
        return original
    return _STORAGE_LINE.sub(b"", original).rstrip() + b"\n" + b"".join(storage)
