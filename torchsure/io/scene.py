"""The bands of one or several files, as the tensors of one image."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
import torch
from torch import Tensor

from torchsure.io.errors import FileError
from torchsure.io.raster import Raster
from torchsure.io.values import Patch
from torchsure.support.images import Array
from torchsure.support.tiles import Tile

_SCAN_VALUES = 2**22


class Scene:
    """Files of one size, whose bands follow each other along the channel axis."""

    def __init__(self, rasters: Sequence[Raster]) -> None:
        self.rasters = rasters
        first = rasters[0].header
        for raster in rasters[1:]:
            own, wanted = ((*header.frames, *header.size) for header in (raster.header, first))
            if own != wanted:
                raise FileError(
                    raster.path,
                    f"its size is {own}, but that of {rasters[0].path} is {wanted}; "
                    "--joint needs files of one size",
                )
        self.frames, self.size = first.frames, first.size
        self._counts = [len(raster.header.bands) for raster in rasters]
        self.channels = sum(self._counts)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.frames, self.channels, *self.size

    @property
    def peak(self) -> float | None:
        """The value of white, if the files agree on one."""
        peaks = {raster.header.peak for raster in self.rasters}
        return peaks.pop() if len(peaks) == 1 else None

    def read(self, tile: Tile) -> tuple[Tensor, Tensor | None]:
        """Numbers (..., C, h, w), and their mask unless the whole scene is valid."""
        masked = self._has_gaps
        patches = self._patches(tile)
        numbers = _join([patch.numbers for patch in patches])
        return numbers, _join([patch.valid for patch in patches]) if masked else None

    def split(self, numbers: Tensor) -> list[Array]:
        """Each file's share of numbers (..., C, h, w)."""
        return [part.numpy() for part in numbers.split(self._counts, -3)]

    def _patches(self, tile: Tile) -> list[Patch]:
        return [Patch.read(raster, tile) for raster in self.rasters]

    @cached_property
    def _has_gaps(self) -> bool:
        grid = Tile.whole(self.size).grid(max(1, _SCAN_VALUES // prod(self.shape[:-2])))
        return not all(p.valid.all() for row in grid for tile in row for p in self._patches(tile))


def _join(parts: list[Array]) -> Tensor:
    return torch.from_numpy(parts[0] if len(parts) == 1 else np.concatenate(parts, -3))
