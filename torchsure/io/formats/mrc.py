"""MRC, the format of electron microscopy, through mrcfile's header."""

import struct
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils
from mrcfile.mrcinterpreter import MrcInterpreter

from torchsure.io.axes import Axes
from torchsure.io.geometry import VoxelSize
from torchsure.io.header import Header
from torchsure.io.mapped import MappedArray, compressing, decompressed, open_compressed
from torchsure.io.raster import ArrayRaster, Draft, Write, writer
from torchsure.io.region import Region
from torchsure.support.images import Array

_IMOD_STAMP, _IMOD_OFFSET = 1146047817, 152


class _HeaderReader(MrcInterpreter):  # type: ignore[misc]
    def _read_extended_header(self) -> None:
        """It would take as much memory as the header claims, whatever the file's length."""


class Mrc(ArrayRaster):
    """An image, a stack of images, a volume, or a stack of volumes."""

    name = "MRC"
    dtypes = "int8 uint8 int16 uint16 float16 float32"

    def _open(self, channel_axis: int | None) -> None:
        # Older files lack the signature that a strict reading asks for.
        with open_compressed(self.path) as file:
            self.fields = _HeaderReader(file, permissive=True, header_only=True).header.copy()
        shape = tuple(map(int, utils.data_shape_from_header(self.fields)))
        frames = "QZ" if self.fields.ispg else "QQ"  # space group 0 is a stack of images
        self.axes = Axes(shape, f"{frames}YX"[-len(shape) :])
        own, self.offset = self.fields, self.fields.nbytes + int(self.fields.nsymbt)
        steps = np.divide(own.cella.item(), np.maximum((own.mx, own.my, own.mz), 1))
        order = [int(own[key]) - 1 for key in ("mapc", "mapr", "maps")]  # X, Y or Z for each axis
        order = order if sorted(order) == [0, 1, 2] else [0, 1, 2]
        size = VoxelSize.of({axis: (steps[n], "Å") for axis, n in zip("XYZ", order, strict=True)})
        self.header = self.axes.header(_dtype(own), voxel_size=size)
        self.own_metadata = {"MRC header": True}

    def load(self) -> Any:
        file = self.resources.enter_context(decompressed(self.path))
        return MappedArray.in_file(file, self.offset, self.axes.stored, self.header.dtype)

    @classmethod
    def unsupported(cls, header: Header) -> str | None:
        if len(header.frames) > 2 or (header.frames and header.channels > 1):
            return "this many axes"
        return super().unsupported(header)

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, header = draft.source, draft.header
        axes = Axes.arranged(header, "QTZCYX", draft.notes)
        if isinstance(source, Mrc):
            fields = source.fields.copy()
            with open_compressed(source.path) as original:
                start = original.read(source.offset)
            if header.dtype != source.header.dtype:
                fields.mode = utils.mode_from_dtype(header.dtype)
        else:
            fields, start = _new_fields(draft, axes), b""
        with compressing(draft.path) as file:
            file.write(start or fields.tobytes())
            array = MappedArray.appended(file, axes.stored, _dtype(fields))
            yield writer(array, axes)
            if draft.changed or not start:
                fields.dmin, fields.dmax, fields.dmean, fields.rms = _statistics(array, axes.stored)
            file.seek(0)
            file.write(fields.tobytes())


def _dtype(fields: Any) -> np.dtype[Any]:
    """The standard's bytes are signed, but IMOD's are not unless its flag says so."""
    dtype: np.dtype[Any] = utils.data_dtype_from_header(fields)
    order = ">" if fields.mode.dtype.str.startswith(">") else "<"
    stamp, flags = struct.unpack_from(f"{order}ii", fields.tobytes(), _IMOD_OFFSET)
    unsigned = dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1
    return np.dtype(np.uint8) if unsigned else dtype


def _new_fields(draft: Draft, axes: Axes) -> Any:
    header = draft.header
    if header.channels > 1:
        draft.notes.append("its channels are written as a stack of images")
    if header.dtype == np.uint8:
        draft.notes.append("its bytes are written as uint16, since those of MRC are signed")
    shape = (*(axes.stored[:-3] or (header.channels,)), *header.size)
    folder, mode = TemporaryDirectory(dir=draft.path.parent), utils.mode_from_dtype(header.dtype)
    with folder, mrcfile.new_mmap(Path(folder.name, "empty"), shape, mode) as file:
        if len(shape) == 3 and header.frame_axes != ("depth",):
            file.set_image_stack()
        if size := header.voxel_size:
            file.voxel_size = tuple(size.in_unit("angstrom", unknown=0))
            draft.notes += ["its voxel size has no unit, and MRC's is in Å"] * (not size.unit)
        return file.header.copy()


def _statistics(array: MappedArray, shape: tuple[int, ...]) -> tuple[float, float, float, float]:
    """The least and greatest value, the mean, and the standard deviation."""

    def summary(values: Array) -> tuple[float, ...]:
        return values.min(), values.max(), values.mean(), values.var(), values.size

    regions = Region.whole(shape).parts(shape[-3])
    parts = [summary(array[region.slices].astype(np.float64)) for region in regions]
    least, greatest, means, variances, counts = np.array(parts).T
    mean = np.average(means, weights=counts)
    variance = np.average(variances + (means - mean) ** 2, weights=counts)
    return least.min(), greatest.max(), mean, variance**0.5
