"""Zarr 2 and 3: an array, a group with one image such as xarray writes, or OME-Zarr."""

import base64
import shutil
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr
from zarr.storage import LocalStore

from torchsure.io.axes import Axes, depth_and_time, frame_letters
from torchsure.io.formats import zarr_store
from torchsure.io.header import Header
from torchsure.io.raster import ArrayRaster, Draft, Stored, Write, writer
from torchsure.io.recognition import is_ome_name
from torchsure.io.region import SCAN_VALUES, blocks
from torchsure.support.dimensions import NODATA_ATTRIBUTES, letters_of
from torchsure.support.tiles import Span

_CHUNK_SIDE = 1024
_FILL_VALUE = struct.Struct("<d")  # in base64, as xarray stores that of floats in Zarr 3
_NAMES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x"}
_OME_TYPES = {"T": "time", "C": "channel"}


class Zarr(ArrayRaster):
    """The full resolution is denoised, a pyramid is rebuilt from it, and all else is copied."""

    name = "Zarr"

    def _open(self, channel_axis: int | None) -> None:
        self.image = zarr_store.find_image(self.path)
        array, names = self.image.levels[0], self.image.axis_names
        letters = letters_of(names) if len(names) == array.ndim else None
        self.axes = (
            Axes(array.shape, letters) if letters else Axes.unlabelled(array.shape, channel_axis)
        )
        self.header = Header(self.axes.shape, array.dtype, self.axes.frame_axes)
        if (nodata := self._nodata()) is not None:
            self.header = replace(self.header, nodata=(nodata,) * self.header.channels)
        if (scale := array.attrs.get("scale_factor", 1)) != 1:
            self.notes.append(f"noise levels count stored values, which it multiplies by {scale}")
        if self.image.copied:
            self.notes.append(f"copied, not denoised: {', '.join(self.image.copied)}")

    def _nodata(self) -> float | None:
        """As xarray declares it. Elsewhere, a fill value is only the usual value of a chunk."""
        array = self.image.levels[0]
        value: Any = next((array.attrs[n] for n in NODATA_ATTRIBUTES if n in array.attrs), None)
        if value is None and "_ARRAY_DIMENSIONS" in array.attrs and not self.image.is_ome:
            value = array.fill_value
        if isinstance(value, str) and value.endswith("="):
            (value,) = _FILL_VALUE.unpack(base64.b64decode(value))
        return None if value is None else float(value)

    @property
    def metadata(self) -> set[str]:
        present = {
            "OME metadata": self.image.is_ome,
            "pyramid": len(self.image.levels) > 1,
            "attributes": len(self.image.levels[0].attrs),
            "the store's other arrays": self.image.levels[0].path and not self.image.is_ome,
        }
        return super().metadata | {name for name, found in present.items() if found}

    def load(self) -> Stored:
        array = self.image.levels[0]
        if (absent := array.nchunks - array.nchunks_initialized) > 0:
            self.notes.append(
                f"{absent} of its {array.nchunks} chunks are not stored, "
                f"and count as {array.fill_value}"
            )
        return cast(Stored, array)

    @classmethod
    @contextmanager
    def create(cls, draft: Draft) -> Iterator[Write]:
        source = draft.source
        if not isinstance(source, Zarr):
            yield writer(*_new_store(draft))
            return
        old, retyped = source.image.levels, draft.header.dtype != source.header.dtype
        _copy_folder(source.path, draft.path, {source.path / level.path for level in old})
        new = [_like(level, draft.path / level.path, draft.header.dtype) for level in old]
        yield writer(new[0], source.axes)
        for finer, coarser, original in zip(new, new[1:], old[1:], strict=False):
            _reduce(finer if draft.changed or retyped else original, coarser, draft.header)
        if draft.changed and len(new) > 1:
            draft.notes.append("its pyramid is rebuilt by averaging")
        if retyped and zarr_store.is_consolidated(draft.path):
            zarr.consolidate_metadata(LocalStore(draft.path))


def _copy_folder(source: Path, target: Path, skipped: set[Path]) -> None:
    """Unlike `shutil.copytree`, this leaves the copy of a read-only store writable."""
    if source not in skipped:
        target.mkdir()
        for entry in source.iterdir():
            if entry.is_dir():
                _copy_folder(entry, target / entry.name, skipped)
            else:
                shutil.copyfile(entry, target / entry.name)


def _like(array: Any, path: Path, dtype: np.dtype[Any]) -> Any:
    """An empty array with the layout and the attributes of `array`."""
    metadata, attributes = array.metadata, dict(array.attrs)
    if (
        isinstance(nodata := attributes.get("_FillValue"), int)
        and dtype.kind == "f"
        and metadata.zarr_format > 2
    ):
        attributes["_FillValue"] = base64.b64encode(_FILL_VALUE.pack(nodata)).decode()
    options: dict[str, Any] = {"filters": array.filters} if dtype == array.dtype else {}
    if metadata.zarr_format == 2:
        encoding = {"name": "v2", "separator": metadata.dimension_separator}
        options |= {"order": metadata.order, "chunk_key_encoding": encoding}
    else:
        options |= {
            key: getattr(metadata, key) for key in ("dimension_names", "chunk_key_encoding")
        }
        options |= {"serializer": array.serializer} if dtype == array.dtype else {}
    return zarr.create_array(
        LocalStore(path),
        shape=array.shape,
        dtype=dtype,
        chunks=array.chunks,
        shards=array.shards,
        compressors=array.compressors,
        fill_value=metadata.fill_value,
        attributes=attributes,
        zarr_format=metadata.zarr_format,
        config={"write_empty_chunks": True},
        **options,
    )


def _reduce(finer: Any, coarser: Any, header: Header) -> None:
    """Fill a level of a pyramid with the means of the level before it."""
    edges = list(map(_edges, finer.shape, coarser.shape))
    strides = [finer.size // int(np.prod(coarser.shape[: axis + 1])) for axis in range(finer.ndim)]
    for spans in blocks([Span(0, side) for side in coarser.shape], strides, SCAN_VALUES):
        cuts = [own[start : stop + 1] for own, (start, stop) in zip(edges, spans, strict=True)]
        means = finer[tuple(slice(cut[0], cut[-1]) for cut in cuts)]
        for axis, cut in enumerate(cuts):
            if len(cut) <= means.shape[axis]:
                sums = np.add.reduceat(means, cut[:-1] - cut[0], axis, np.float64)
                means = (sums.swapaxes(axis, -1) / np.diff(cut)).swapaxes(axis, -1)
        rounded = header.dtype.kind != "f" and means.dtype.kind == "f"
        coarser[tuple(slice(*span) for span in spans)] = means.round() if rounded else means


def _edges(fine: int, coarse: int) -> Any:
    """Where each coarse pixel starts among the fine ones, and where the last ends."""
    factor = round(fine / coarse)
    step = factor if coarse in (fine // factor, -(-fine // factor)) else fine / coarse
    return np.minimum(np.arange(coarse + 1) * step, fine).astype(int)


def _new_store(draft: Draft) -> tuple[Stored, Axes]:
    """An array with named axes; in an OME-Zarr image, if the name ends in .ome.zarr."""
    header, store = draft.header, LocalStore(draft.path)
    letters = frame_letters(header.frame_axes) + "CYX"
    sides = header.shape
    if is_ome := is_ome_name(draft.path):
        letters = depth_and_time(header.frame_axes, draft.notes) + "CYX"
        if letters.startswith("ZT"):
            raise ValueError("OME-Zarr needs the axis of time ahead of that of depth")
        lengths = dict(zip(letters, sides, strict=True))
        letters = "".join(sorted(letters, key="TCZYX".index))
        sides = tuple(lengths[letter] for letter in letters)
    names = [_NAMES.get(letter, f"dim_{axis}") for axis, letter in enumerate(letters)]
    if is_ome:
        names = list(letters.lower())
        axes = [{"name": own.lower(), "type": _OME_TYPES.get(own, "space")} for own in letters]
        scale = {"type": "scale", "scale": [1.0] * len(sides)}
        image = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
        zarr.create_group(store, attributes={"ome": {"version": "0.5", "multiscales": [image]}})
    array = zarr.create_array(
        store,
        name="0" if is_ome else None,
        shape=sides,
        dtype=header.dtype,
        chunks=(*(1 for _ in sides[:-2]), *(min(side, _CHUNK_SIDE) for side in header.size)),
        dimension_names=names,
        config={"write_empty_chunks": True},
    )
    return cast(Stored, array), Axes(sides, letters)
