"""ENVI: raw values, and a text header beside them."""

import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from torchsure.io.formats.gdal import GdalRaster, creating
from torchsure.io.gdal.view import GdalView
from torchsure.io.raster import WIDE_INTEGERS, Draft, Raster, Write
from torchsure.io.sidecars import PAM_ENDING, header_text, raw_data, raw_header

_INTERLEAVES = {"band": "bsq", "line": "bil", "pixel": "bip"}
_FIELD = re.compile(r"^([^=\n]+)=[ \t]*(\{[^}]*\}[^\n]*|[^\n]*)\n?", re.MULTILINE)
_IN_A_LIST = str.maketrans(",{}\n", ";() ")
_STORAGE = {
    *("data type", "byte order", "interleave", "header offset", "file compression"),
    *("major frame offsets", "minor frame offsets"),
}
# What GDAL turns into metadata that other formats have too.
_UNDERSTOOD = _STORAGE | {
    *("samples", "lines", "bands", "file type", "band names", "data ignore value"),
    *("map info", "projection info", "coordinate system string", "geo points", "rpc info"),
    *("wavelength", "wavelength units", "data gain values", "data offset values", "default bands"),
}


class Envi(GdalRaster):
    """A copy takes over the source's header, of which GDAL would write back only a part."""

    name = "ENVI"
    driver = "ENVI"
    dtypes = f"uint8 {WIDE_INTEGERS} float32 float64"

    def _open(self, channel_axis: int | None) -> None:
        super()._open(channel_axis)
        self.header_file = raw_header(self.path) or self.path
        self.own_files.append(self.header_file)
        fields = _fields(header_text(self.header_file))
        if fields.get("description", "").strip("{} \r\n").endswith(self.path.name):
            del fields["description"]  # GDAL puts the file's name there
        self.own_metadata |= {f"ENVI's {key}": True for key in fields.keys() - _UNDERSTOOD}
        flags = re.findall(r"[^\s,{}]+", fields.get("bbl", ""))
        if flags and len(flags) != self.header.channels:
            raise ValueError(f"its bbl has {len(flags)} entries for {self.header.channels} bands")
        bad = [band for band, flag in enumerate(flags) if not float(flag)]
        self.non_image_bands |= dict.fromkeys(bad, "the header marks it as bad (bbl)")

    @classmethod
    def sidecars(cls, path: Path, source: Raster) -> list[Path]:
        """NAME.hdr or NAME.img.hdr, as the source has it, unless another header is in the way."""
        own = source.header_file if isinstance(source, Envi) else Path("any.hdr")
        long, earlier = path.with_name(path.name + own.suffix), raw_header(path)
        if earlier and earlier.name.casefold() == long.name.casefold():
            return [earlier]  # readers look for this one first
        if source.path.suffix and own.stem.casefold() == source.path.name.casefold():
            return [long]
        if earlier is None:
            return [path.with_suffix(own.suffix)]
        serves_others = any(data != path for data in raw_data(earlier))
        return [long if serves_others and not any(map(earlier.samefile, source.files)) else earlier]

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, path = draft.source, draft.path
        order = source.dataset.profile.get("interleave") if isinstance(source, Envi) else None
        options = {"interleave": _INTERLEAVES[order or "band"], "suffix": "ADD"}
        with creating(draft, path, cls.driver, **options) as (target, write):
            names = tuple(name and name.translate(_IN_A_LIST) for name in target.descriptions)
            if names != target.descriptions:
                target.descriptions = names
                draft.notes.append("commas and braces in its band names are replaced")
            yield write
        Path(f"{path}{PAM_ENDING}").unlink(missing_ok=True)  # it repeats the header
        written = Path(f"{path}.hdr")
        # GDAL describes the file by its temporary path.
        text = header_text(written).replace(str(path), path.name)
        if source.view and source.place and not isinstance(source, Envi):
            with closing(GdalView(path, cls.driver)) as view:
                if view.place and not view.place.matches(source.place):  # ENVI has no shear
                    text = _without(text, {"map info"})
        content = _like_source(source, text, draft) if isinstance(source, Envi) else text.encode()
        written.unlink()
        draft.sidecars[0].write_bytes(content)


def _key(field: re.Match[str]) -> str:
    return " ".join(field[1].lower().replace("_", " ").split())


def _fields(text: str) -> dict[str, str]:
    return {_key(field): field[2].strip() for field in _FIELD.finditer(text)}


def _without(text: str, keys: set[str]) -> str:
    return _FIELD.sub(lambda field: "" if _key(field) in keys else field[0], text)


def _like_source(source: Envi, written: str, draft: Draft) -> bytes:
    """The source's header, with the fields of `written` that say how the values are stored."""
    text = header_text(source.header_file)
    # GDAL takes no byte-order mark and no UTF-16, but a legacy code page can stay.
    encoding = "latin-1" if source.header_file.read_bytes().decode("latin-1") == text else "utf-8"
    old, new = _fields(text), _fields(written)
    stale = {key for key in _STORAGE if old.get(key, "0").lower() != new.get(key, "0")}
    if draft.header.channels == 1:
        stale.discard("interleave")
    if str(draft.header.nodata) != str(source.view.nodata):
        stale.add("data ignore value")
    if stale:
        end = "\r\n" if "\r\n" in text else "\n"
        added = [f"{key} = {new[key]}" for key in sorted(stale) if key in new]
        text = end.join([_without(text, stale).rstrip(), *added, ""])
    return text.encode(encoding)
