"""A scene as it is read with `--remove`, and an account of what was taken out."""

from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import product
from math import prod, sqrt
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchsure.artefacts import removal
from torchsure.artefacts.removal import Cleaned, Stripes
from torchsure.artefacts.stripes import Pattern
from torchsure.io.region import SCAN_VALUES, Region
from torchsure.io.scene import Scene
from torchsure.support.chunks import map_tensors
from torchsure.support.tiles import Piece, Reader, Span, Tile

Removed = dict[str, dict[str, Any]]
"""The report's `removed`."""
_Frames = tuple[Span, ...]


class CleanedScene:
    """Reads as `scene` does, without what `remove` names. Frames along `axis` are a stack."""

    def __init__(self, scene: Scene, remove: list[str], axis: int | None) -> None:
        self._scene, self._shape = scene, (scene.channels, *scene.size)
        self._stripes = self._measure_stripes(axis) if "stripes" in remove else None
        self._has_spikes = "spikes" in remove
        self._values, self._spikes, self._energy = 0, 0, 0.0
        # A small region is counted right after it was read.
        self._cleaned = lru_cache(1)(self._clean)

    def read(self, region: Region) -> Piece:
        """As `Scene.read`."""
        image, valid, _ = self._cleaned(region)
        return image, None if valid.all() else valid

    def reader(self, frames: _Frames) -> Reader:
        """As `Scene.reader`."""
        masked = self._scene.reader(frames)(Tile.whole((1, 1)))[1] is not None

        def read(tile: Tile) -> Piece:
            image, valid, _ = self._cleaned(Region(tile, frames))
            return image, valid if masked else None

        return read

    def count(self, region: Region) -> Tensor:
        """Add `region` to the account, and give the values that were taken out of it."""
        image, valid, spikes = self._cleaned(region)
        taken = (self._scene.read(region)[0] - image).where(valid, 0)
        self._values += int(valid.sum())
        self._spikes += int(spikes.sum())
        self._energy += float(taken.where(~spikes, 0).double().square().sum())
        return taken

    def removed(self) -> Removed:
        """The account of the regions that were counted."""
        removed: Removed = {}
        if self._stripes is not None:
            columns, rows = (int(((p.offset != 0) | p.dead).any(-1).sum()) for p in self._stripes)
            removed["stripes"] = {
                "bands": prod(self._scene.shape[:-2]),
                "along_columns": columns,
                "along_rows": rows,
                "dead_lines": sum(int(pattern.dead.sum()) for pattern in self._stripes),
                "rms": sqrt(self._energy / max(self._values, 1)),
            }
        if self._has_spikes:
            removed["spikes"] = {"count": self._spikes, "values": self._values}
        return removed

    def _clean(self, region: Region) -> Cleaned:
        read = partial(self._read, region.frames)
        stripes = map_tensors(itemgetter(region.slices[:-3]), self._stripes)
        return removal.read_cleaned(
            read, self._shape, stripes, region.tile, spikes=self._has_spikes
        )

    def _read(self, frames: _Frames, tile: Tile) -> tuple[Tensor, Tensor]:
        numbers, valid = self._scene.read(Region(tile, frames))
        return numbers, torch.ones_like(numbers, dtype=torch.bool) if valid is None else valid

    def _measure_stripes(self, axis: int | None) -> Stripes:
        def blank(length: int) -> Pattern:
            zeros = torch.zeros(*self._scene.shape[:-2], length, dtype=dtype)
            return Pattern(zeros, zeros.clone(), zeros.bool())

        stripes = None
        for region, shared in self._groups(axis):
            found = Stripes.of(partial(self._read, region.frames), self._shape, shared)
            dtype = found.rows.offset.dtype
            stripes = stripes or Stripes(blank(self._shape[2]), blank(self._shape[1]))
            for whole, part in zip(sum(stripes, ()), sum(found, ()), strict=True):
                whole[region.slices[:-3]] = part
        assert stripes is not None
        return stripes

    def _groups(self, axis: int | None) -> Iterator[tuple[Region, Stripes | None]]:
        """A few frames at a time, with the stripes that their stack shares."""
        whole, count = Region.whole(self._scene.shape), SCAN_VALUES // prod(self._shape)
        if axis is None:
            yield from ((region, None) for region in whole.by_frames(count))
            return
        spans = [[own] if n == axis else own.split(1) for n, own in enumerate(whole.frames)]
        for frames in product(*spans):
            shared = Stripes.of(partial(self._mean_frame, frames, axis), self._shape)
            yield from ((region, shared) for region in Region(whole.tile, frames).by_frames(count))

    def _mean_frame(self, frames: _Frames, axis: int, tile: Tile) -> Piece:
        few = frames[axis].split(1)[removal.sharing_frames(frames[axis].length)]
        pieces = (self._read((*frames[:axis], own, *frames[axis + 1 :]), tile) for own in few)
        numbers, valid = (torch.cat(parts, axis) for parts in zip(*pieces, strict=True))
        return removal.mean_frame((numbers, valid), axis)


def removed_in_words(removed: Removed) -> list[str]:
    """A line for each kind that was asked for."""
    lines = []
    if stripes := removed.get("stripes"):
        along = [
            f"along {name}" + f" in {count} of {stripes['bands']} bands" * (stripes["bands"] > 1)
            for name in ("columns", "rows")
            if (count := stripes[f"along_{name}"])
        ]
        dead = f"; dead lines filled in: {stripes['dead_lines']}" * bool(stripes["dead_lines"])
        found = f"{stripes['rms']:.4g} rms taken out, {' and '.join(along)}{dead}"
        lines.append(f"stripes: {found if along else 'none were found'}")
    if spikes := removed.get("spikes"):
        found = f"{spikes['count']:,} of {spikes['values']:,} values filled in"
        lines.append(f"spikes: {found if spikes['count'] else 'none were found'}")
    return lines
