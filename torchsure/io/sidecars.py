"""The files beside an image that belong to it."""

from pathlib import Path

ENVI_ENDINGS = (".img", ".dat", ".bsq", ".bil", ".bip", ".raw")
_HEADER_ENDINGS = (".hdr", ".HDR")
_GEO_ENDINGS = (".tfw", ".tifw", ".wld", ".rpb")


def envi_header(data: Path) -> Path | None:
    """The header of an ENVI data file, if it has one."""
    names = [stem + ending for stem in (data.name, data.stem) for ending in _HEADER_ENDINGS]
    return next((path for name in names if (path := data.parent / name).is_file()), None)


def envi_data(path: Path) -> Path:
    """The data file, if `path` is the ENVI header of one; otherwise `path`."""
    if path.suffix not in _HEADER_ENDINGS:
        return path
    candidates = _beside(path, ("", *ENVI_ENDINGS))
    return next(iter(candidates), path)


def has_geo_sidecar(tiff: Path) -> bool:
    """Whether another file places `tiff` on the map."""
    return bool(_beside(tiff, (*_GEO_ENDINGS, f"{tiff.suffix}.aux.xml")))


def _beside(path: Path, endings: tuple[str, ...]) -> list[Path]:
    names = [path.stem + spelling for ending in endings for spelling in (ending, ending.upper())]
    return [found for name in names if (found := path.parent / name).is_file()]
