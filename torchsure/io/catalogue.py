"""Which format a file has: inputs are known by their content, and outputs by their ending."""

from importlib import import_module
from pathlib import Path

from torchsure.io.errors import FileError, blaming
from torchsure.io.raster import Raster
from torchsure.io.sidecars import ENVI_ENDINGS, envi_header
from torchsure.support.extras import needs_extra

_SIGNATURES = {
    "Png": (b"\x89PNG",),
    "Jpeg": (b"\xff\xd8\xff",),
    "Tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "Npy": (b"\x93NUMPY",),
}
_ENDINGS = {
    ".png": "Png",
    ".jpg": "Jpeg",
    ".jpeg": "Jpeg",
    **dict.fromkeys((".tif", ".tiff", ".btf"), "Tiff"),
    ".npy": "Npy",
    **dict.fromkeys(ENVI_ENDINGS, "Envi"),
}


def is_image(path: Path) -> bool:
    """Whether a file in a folder is meant as an image, to judge by names alone."""
    kind = _ENDINGS.get(path.suffix.lower())
    if kind == "Envi" or not path.suffix:
        return envi_header(path) is not None
    return kind is not None


def open_raster(path: Path, channel_axis: int | None = None) -> Raster:
    """Read the header of an image file. `channel_axis` is for arrays whose axes have no names."""
    with blaming(path, "read it"):
        kind = _load(_identify(path))
    with blaming(path, f"read this {kind.name} file"):
        return kind(path, channel_axis)


def output_format(path: Path, source: Raster) -> type[Raster]:
    """The format in which to write `source` to `path`."""
    kind = _ENDINGS.get(path.suffix.lower())
    if kind is None and path.suffix == source.path.suffix:
        return type(source)
    if kind is None:
        raise FileError(
            path, f"its ending names no format; use one of {' '.join(_ENDINGS)}, or / for a folder"
        )
    with blaming(path, "write it"):
        return _load("GeoTiff" if kind == "Tiff" and source.name in ("GeoTIFF", "ENVI") else kind)


def _identify(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(8)
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return "GeoTiff" if kind == "Tiff" and _is_geotiff(path) else kind
    if path.suffix.lower() == ".hdr":
        raise ValueError("found no ENVI data file beside this header")
    if envi_header(path):
        return "Envi"
    raise ValueError(
        "it is not PNG, JPEG, TIFF, .npy, or ENVI with a .hdr" if start else "it is empty"
    )


def _is_geotiff(path: Path) -> bool:
    with needs_extra("files"):
        from torchsure.io.formats.tiff import is_geotiff
    return is_geotiff(path)


def _load(kind: str) -> type[Raster]:
    with needs_extra("files"):
        found: type[Raster] = getattr(import_module(f"torchsure.io.formats.{kind.lower()}"), kind)
    return found
