"""Zarr 2 and 3: an array, a group with one image such as xarray writes, or OME-Zarr."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from torchsure.io.axes import Axes
from torchsure.io.formats import labelled, zarr_store
from torchsure.io.formats.tiff_tags import ome_as_floats
from torchsure.io.geometry import Footprint, VoxelSize
from torchsure.io.header import Header
from torchsure.io.raster import Draft, Write, writer
from torchsure.io.recognition import is_ome_name
from torchsure.io.region import SCAN_VALUES, blocks
from torchsure.io.values import is_valid, quantise
from torchsure.support.tiles import Span

_CHUNK_SIDE = 1024
_METADATA_FILES = ("zarr.json", ".zarray", ".zattrs")


class Zarr(labelled.LabelledRaster):
    """The full resolution is denoised, a pyramid is rebuilt from it, and all else is copied."""

    name = "Zarr"

    def _open(self, channel_axis: int | None) -> None:
        self.image = image = zarr_store.find_image(self.path)
        self.describe(image.variables, next(iter(image.variables)), channel_axis)
        most = max(8 * self.header.count, 2**26)
        if any(prod(own.shards or own.chunks) > most for own in image.levels):
            raise ValueError("its metadata claims chunks that are far larger than the image")
        if any(max(np.subtract(b.shape, a.shape)) > 0 for a, b in pairwise(image.levels)):
            raise ValueError("a level of its pyramid is larger than the one before it")
        if image.multiscale:
            steps = self._transformed()[0]
            units = [own.get("unit") for own in image.multiscale["axes"]]
            lengths = dict(zip(self.axes.letters, zip(steps, units, strict=False), strict=False))
            size = VoxelSize.of({axis: lengths[axis] for axis in "XYZ" if axis in lengths})
            self.header = replace(self.header, voxel_size=size)
        self.own_metadata |= {"OME-Zarr's metadata": image.multiscale, "labels": image.labels}
        self.own_metadata["pyramid"] = image.levels[1:]
        if image.labels:
            self.notes.append(f"copied, not denoised: {', '.join(image.labels)}")

    def _transformed(self) -> Any:
        """For each axis of an OME image, the step and the position of the first voxel."""
        found, entry = np.outer([1.0, 0], np.ones(len(self.axes.stored))), self.image.multiscale
        for holder in entry["datasets"][0], entry:
            for own in holder.get("coordinateTransformations") or ():
                found *= own.get("scale", 1)
                found[1] += own.get("translation", 0)
        return found

    @property
    def place(self) -> Footprint | None:
        if not self.image.multiscale:
            return super().place
        axes = [self.axes.letters.index(own) for own in "XYZ" if own in self.axes.letters]
        steps, first = self._transformed()[:, axes]
        affine = np.column_stack([np.diag(steps), first - steps / 2])
        return Footprint(None, affine, [self.axes.stored[axis] for axis in axes])

    def load(self) -> Any:
        array = self.image.levels[0]
        if (absent := array.nchunks - array.nchunks_initialized) > 0:
            chunks = f"{absent} of its {array.nchunks} chunks"
            self.notes.append(f"{chunks} are not stored, and count as {array.fill_value}")
        return array

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, header = draft.source, draft.header
        ome = isinstance(source, Zarr) and source.image.multiscale and source.variable.values.path
        if not isinstance(source, Zarr) or (is_ome_name(draft.path) and not ome):
            yield _new_store(draft)
            return
        old, retyped = source.image.levels, header.dtype != source.header.dtype
        _copy_folder(source.path, draft.path, {source.path / level.path for level in old})
        new = [_copy_of(level, draft, source.variable.attrs) for level in old]
        yield writer(new[0], source.axes)
        for finer, coarser, original in zip(new, new[1:], old[1:], strict=False):
            _reduce(finer if draft.changed or retyped else original, coarser, header)
        if draft.changed and len(new) > 1:
            draft.notes.append("its pyramid is rebuilt by averaging")
        if retyped and (xml := draft.path / "OME/METADATA.ome.xml").is_file():
            xml.write_text(ome_as_floats(xml.read_text("utf-8"), header.size), "utf-8")
        root = zarr.open(LocalStore(draft.path), mode="r").metadata
        if (retyped or source.nodata_is_given) and getattr(root, "consolidated_metadata", None):
            zarr.consolidate_metadata(LocalStore(draft.path))


def _copy_folder(source: Path, target: Path, arrays: set[Path]) -> None:
    """All but the chunks of `arrays`. Unlike with `shutil.copytree`, the copy is writable."""
    target.mkdir()
    for entry in source.iterdir():
        if source not in arrays and entry.is_dir():
            _copy_folder(entry, target / entry.name, arrays)
        elif source not in arrays or entry.name in _METADATA_FILES:
            shutil.copyfile(entry, target / entry.name)


def _copy_of(array: Any, draft: Draft, decoded: Any) -> Any:
    """The copy of `array`, of which only the metadata is there, ready for its new values."""
    store, metadata, dtype = LocalStore(draft.path / array.path), array.metadata, draft.header.dtype
    kept = {key: decoded.get(key, own) for key, own in array.attrs.items()}
    attributes = _as_json(labelled.attributes_of(draft, kept))
    if "_FillValue" in kept and dtype.kind == "f" and metadata.zarr_format > 2:
        attributes["_FillValue"] = zarr_store.encoded_fill(attributes["_FillValue"])
    if dtype != draft.source.header.dtype:  # filters are made for one type, and are left out
        layout = {key: getattr(array, key) for key in ("shape", "chunks", "shards", "compressors")}
        keys = {"name": "v2", "separator": getattr(metadata, "dimension_separator", ".")}
        usual = {"zarr_format": 3, "chunk_key_encoding": keys, "dimension_names": None}
        layout |= {key: getattr(metadata, key, own) for key, own in usual.items()}
        if (fill := metadata.fill_value) is not None:
            fill = np.array(fill).astype(draft.source.header.dtype)
        layout |= {"dtype": dtype, "fill_value": fill, "attributes": attributes}
        zarr.create_array(store, overwrite=True, **layout)
    with zarr.config.set({"array.write_empty_chunks": True}):
        copy = zarr.open_array(store, mode="r+")
        return copy.update_attributes(attributes) if draft.source.nodata_is_given else copy


def _as_json(attributes: dict[str, Any]) -> dict[str, Any]:
    return {key: own.tolist() if hasattr(own, "tolist") else own for key, own in attributes.items()}


def _reduce(finer: Any, coarser: Any, header: Header) -> None:
    """Fill a level of a pyramid with the means of the valid values in the level before it."""
    edges = list(map(_edges, finer.shape, coarser.shape))
    strides = [finer.size // prod(coarser.shape[: axis + 1]) for axis in range(finer.ndim)]
    for spans in blocks([Span(0, side) for side in coarser.shape], strides, SCAN_VALUES):
        cuts = [own[start : stop + 1] for own, (start, stop) in zip(edges, spans, strict=True)]
        values = finer[tuple(slice(cut[0], cut[-1]) for cut in cuts)].astype(header.dtype)
        starts, counts = [cut[:-1] - cut[0] for cut in cuts], is_valid(values, header)
        sums, means = np.where(counts, values, 0), values[np.ix_(*starts)]
        if means.shape != values.shape:
            for axis, own in enumerate(starts):
                sums, counts = (np.add.reduceat(x, own, axis, np.float64) for x in (sums, counts))
            means[counts > 0] = quantise(sums[counts > 0] / counts[counts > 0], header)
        coarser[tuple(slice(*span) for span in spans)] = means


def _edges(fine: int, coarse: int) -> Any:
    """Where each coarse pixel starts among the fine ones, and where the last ends."""
    factor = round(fine / coarse)
    step = factor if coarse in (fine // factor, -(-fine // factor)) else fine / coarse
    return np.minimum(np.arange(coarse + 1) * step, fine).astype(int)


def _new_store(draft: Draft) -> Write:
    """An array with named axes; in an OME-Zarr image, if the name ends in .ome.zarr."""
    header, store, is_ome = draft.header, LocalStore(draft.path), is_ome_name(draft.path)
    axes = Axes.arranged(header, "TCZYX" if is_ome else "QTZCYX", draft.notes)
    names = list(axes.letters.lower()) if is_ome else labelled.dimension_names(axes)
    if is_ome:
        size = header.voxel_size or VoxelSize({}, None)
        space = {"type": "space"} | ({"unit": size.unit} if size.unit else {})
        kinds = {"T": {"type": "time"}, "C": {"type": "channel"}}
        scale = {"type": "scale", "scale": [size.steps.get(own, 1.0) for own in axes.letters]}
        image: Any = {
            "axes": [{"name": own.lower()} | kinds.get(own, space) for own in axes.letters],
            "datasets": [{"path": "0", "coordinateTransformations": [scale]}],
        }
        zarr.create_group(store, attributes={"ome": {"version": "0.5", "multiscales": [image]}})
    array: Any = zarr.create_array(
        store,
        name="0" if is_ome else None,
        shape=axes.stored,
        dtype=header.dtype,
        chunks=(*(1 for _ in names[:-2]), *(min(side, _CHUNK_SIDE) for side in header.size)),
        dimension_names=names,
        attributes=_as_json(labelled.attributes_of(draft)),
        config={"write_empty_chunks": True},
    )
    return writer(array, axes)
