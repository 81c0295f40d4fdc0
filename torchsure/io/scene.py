"""The bands of one or several files, as the tensors of one image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchsure.io.errors import FileError
from torchsure.io.header import FrameAxis
from torchsure.io.raster import Raster
from torchsure.io.region import Region
from torchsure.io.values import Patch
from torchsure.support.images import Array
from torchsure.support.tiles import Piece, Span, Tile


@dataclass
class Layer:
    """A file of a scene: the channels that are denoised, and what is left alone in them.

    Each of `exclusions` takes numbers, with a `margin` around them, and is True at those to leave.
    """

    raster: Raster
    bands: list[int]
    exclusions: list[Callable[[Array], Array]] = field(default_factory=list)
    margin: int = 0

    def read(self, region: Region) -> tuple[Array, Array]:
        """The numbers of `bands`, and True where they are valid."""
        around = region.tile.grown(self.margin, self.raster.header.size)
        _, _, numbers, valid = Patch.read(self.raster, region._replace(tile=around), self.bands)
        for excluded in self.exclusions:
            valid &= ~excluded(numbers)
        rows, columns = (slice(*span) for span in region.tile.within(around))
        return numbers[..., rows, columns], valid[..., rows, columns]


class Scene:
    """Files of one size and place, whose bands follow each other along the channel axis.

    Attributes:
        remarks: what the user should know about how the files are put together.
    """

    def __init__(self, rasters: Sequence[Raster]) -> None:
        self.rasters = rasters
        self.frames, self.size = rasters[0].header.frames, rasters[0].header.size
        self.layers = [Layer(raster, raster.header.bands) for raster in rasters]
        self.remarks: list[str] = []
        self._require_one_size()
        self._require_one_place()

    @property
    def notes(self) -> list[str]:
        """The files' own notes, and the `remarks`."""
        own = [f"{raster.path}: {note}" for raster in self.rasters for note in raster.notes]
        return own + self.remarks

    @property
    def denoised(self) -> list[bool]:
        """For each band of the files, whether it is a channel of the scene."""
        return [band in layer.bands for layer in self.layers for band in layer.raster.header.bands]

    @property
    def channels(self) -> int:
        return sum(self.denoised)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.frames, self.channels, *self.size

    @property
    def frame_axes(self) -> tuple[FrameAxis, ...]:
        """What the files call each axis of frames, by the first that names it."""
        names = zip(*(raster.header.frame_axes for raster in self.rasters), strict=False)
        return tuple(next(filter(None, own), None) for own in names)

    @property
    def peak(self) -> float | None:
        """The value of white, if the files agree on one."""
        peaks = {layer.raster.header.peak for layer in self.layers if layer.bands}
        return peaks.pop() if len(peaks) == 1 else None

    def check_layout(self) -> None:
        """Raise if the values contradict what was assumed of a file's axes."""
        for raster in self.rasters:
            with raster.reading():
                raster.check_layout()

    def read(self, region: Region) -> Piece:
        """Numbers (..., C, h, w), and their mask unless all of them are valid."""
        numbers, valid = self._read(region)
        return numbers, None if valid.all() else valid

    def reader(self, frames: tuple[Span, ...] = ()) -> Callable[[Tile], Piece]:
        """Reads tiles of a range of `frames`, with a mask either for every tile or for none."""
        parts = Region(Tile.whole(self.size), frames).parts(self.channels)
        masked = any(self.read(part)[1] is not None for part in parts)

        def read(tile: Tile) -> Piece:
            numbers, valid = self._read(Region(tile, frames))
            return numbers, valid if masked else None

        return read

    def split(self, numbers: Tensor) -> list[Array]:
        """Each file's share of numbers (..., C, h, w)."""
        counts = [len(layer.bands) for layer in self.layers]
        return [part.numpy() for part in numbers.split(counts, -3)]

    def _read(self, region: Region) -> tuple[Tensor, Tensor]:
        parts = [layer.read(region) for layer in self.layers if layer.bands]
        numbers, valid = zip(*parts, strict=True)
        return _join(numbers), _join(valid)

    def _require_one_size(self) -> None:
        wanted = (*self.frames, *self.size)
        for raster in self.rasters:
            if (own := (*raster.header.frames, *raster.header.size)) != wanted:
                raise FileError(
                    raster.path,
                    f"its size is {own}, but that of {self.rasters[0].path} is {wanted}; "
                    "--joint needs files of one size, or georeferenced ones of one place",
                )
            names = zip(raster.header.frame_axes, self.frame_axes, strict=False)
            if any(name and name != common for name, common in names):
                raise FileError(raster.path, "--joint needs depth and time on the same axes")

    def _require_one_place(self) -> None:
        placed = {raster.path: place for raster in self.rasters if (place := raster.place)}
        for first, wanted in list(placed.items())[:1]:
            for raster in self.rasters:
                if raster.path not in placed:
                    guess = f"it has no place, and is taken to lie on {first}"
                    self.remarks.append(f"{raster.path}: {guess}")
                elif not placed[raster.path].matches(wanted):
                    cause = f"it lies elsewhere than {first}, or its rows run the other way"
                    raise FileError(raster.path, f"{cause}; --joint needs files of one place")


def _join(parts: Sequence[Array]) -> Tensor:
    return torch.from_numpy(parts[0] if len(parts) == 1 else np.concatenate(parts, -3))
