"""The files beside an image that belong to it, found by name as GDAL finds them."""

import codecs
import mimetypes
import os
import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

RAW_ENDINGS = (".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".envi")
# These follow the image's whole name.
PAM_ENDING, MASK_ENDING, OVERVIEW_ENDING = ".aux.xml", ".msk", ".ovr"
# These replace its ending, so images of several formats may share them.
_SHARED_ENDINGS = (".wld", ".prj", ".tab", ".rpb", "_rpc.txt", ".imd")
_NEVER_RAW = r"\.(hdr|aux|xml|msk|ovr|rrd|sta|stx|enp|roi|clr|prj|wld|tab|rpb|imd|bak|log|md5|..w)"
_COMMON_ENDINGS = mimetypes.MimeTypes().types_map[True]  # Python's table, not the machine's
_MOST_LISTED = 1000  # in a larger folder, GDAL too tries only an ending's upper and lower case


def gdal_sidecars(image: Path) -> list[Path]:
    """The files from which GDAL takes the image's place, mask, metadata or overviews."""
    own = [(image.name, ending) for ending in (PAM_ENDING, MASK_ENDING, OVERVIEW_ENDING)]
    placing = [(image.stem, ending) for ending in (*_world_endings(image), *_SHARED_ENDINGS)]
    erdas = [(image.name, ".aux"), (image.stem, ".aux")]
    return _beside(image, own + placing + erdas)


def is_shared(sidecar: Path) -> bool:
    """Whether a sidecar's name fits images of other formats too."""
    return sidecar.name.lower().endswith((*_SHARED_ENDINGS, ".aux"))


def placing_sidecars(image: Path, copy: Path) -> dict[Path, Path]:
    """World files and their like, each with the name that it needs beside `copy`."""
    renamed = dict(zip(_world_endings(image), _world_endings(copy), strict=True))
    found = {}
    for ending in (*renamed, *_SHARED_ENDINGS):
        for file in _beside(image, [(image.stem, ending)]):
            new = renamed.get(ending, ending)
            spelled = file.name[-len(ending) :] if new == ending else new
            found[file] = copy.with_name(copy.stem + spelled)
    return found


def sidecar(image: Path, ending: str) -> Path | None:
    """The file with `ending` after the image's whole name."""
    return next(iter(_beside(image, [(image.name, ending)])), None)


def raw_header(data: Path) -> Path | None:
    """The .hdr that would describe `data`: NAME.img.hdr, or else NAME.hdr."""
    return next(iter(_beside(data, [(data.name, ".hdr"), (data.stem, ".hdr")])), None)


def may_be_raw(path: Path) -> bool:
    """Whether nothing in its name says that a file is other than raw values."""
    if (ending := path.suffix.lower()) in (*RAW_ENDINGS, ".bin", ".gz"):
        return True
    return not (re.fullmatch(_NEVER_RAW, ending) or ending in _COMMON_ENDINGS)


def raw_data(header: Path) -> list[Path]:
    """The files that `header` describes. Those of unusual endings count only if no others do."""
    stem = header.stem.casefold()
    alike = (f for f in header.parent.iterdir() if stem in (f.name.casefold(), f.stem.casefold()))
    served = sorted(f for f in alike if f.is_file() and may_be_raw(f) and raw_header(f) == header)
    usual = [f for f in served if f.name.casefold() == stem or f.suffix.lower() in RAW_ENDINGS]
    return usual or served


def header_text(header: Path) -> str:
    """A text header, in whichever encoding it was saved."""
    content = header.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def _world_endings(image: Path) -> tuple[str, str]:
    """Such as .tfw and .tifw."""
    ending = image.suffix.lower()
    return (f"{ending[:2]}{ending[-1]}w", f"{ending}w") if ending else (".wld", ".wld")


def _beside(path: Path, names: Iterable[tuple[str, str]]) -> list[Path]:
    """The files beside `path` with these stems and endings, in any letter case."""
    try:
        with os.scandir(path.parent) as entries:
            listed = {entry.name.casefold(): entry.name for entry in islice(entries, _MOST_LISTED)}
    except OSError:
        listed = {}
    found: list[Path] = []
    for stem, ending in names:
        spellings = [stem + ending, stem + ending.upper(), listed.get((stem + ending).casefold())]
        files = (path.parent / name for name in spellings if name and name != path.name)
        found += islice(filter(os.path.isfile, files), 1)
    return list(dict.fromkeys(found))
