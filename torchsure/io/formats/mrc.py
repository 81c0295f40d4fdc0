"""MRC, the format of electron microscopy, through mrcfile's header."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from torchsure.io.axes import Axes, frame_letters
from torchsure.io.header import Header
from torchsure.io.mapped import MappedArray, open_packed, packing, unpacked
from torchsure.io.raster import ArrayRaster, Draft, Stored, Write, writer
from torchsure.io.region import Region
from torchsure.support.images import Array

_DTYPES = ("int8", "uint8", "int16", "uint16", "float16", "float32")
_IMOD_STAMP, _IMOD_OFFSET = 1146047817, 152


class Mrc(ArrayRaster):
    """An image, a stack of images, a volume, or a stack of volumes."""

    name = "MRC"

    def _open(self, channel_axis: int | None) -> None:
        # Older files lack the signature that a strict reading asks for.
        with mrcfile.open(self.path, permissive=True, header_only=True) as file:
            if file.header is None:
                raise ValueError("its header is cut short")
            self.fields = file.header.copy()
        shape = tuple(map(int, utils.data_shape_from_header(self.fields)))
        frames = "QZ" if self.fields.ispg else "QQ"  # space group 0 is a stack of images
        self.axes = Axes(shape, f"{frames}YX"[-len(shape) :])
        self.offset = self.fields.nbytes + int(self.fields.nsymbt)
        self.header = Header(self.axes.shape, _dtype(self.fields), self.axes.frame_axes)

    @property
    def metadata(self) -> set[str]:
        return super().metadata | {"MRC header with the voxel size"}

    def load(self) -> Stored:
        file = self.resources.enter_context(unpacked(self.path))
        return MappedArray.in_file(file, self.offset, self.axes.stored, self.header.dtype)

    @classmethod
    def obstacle(cls, header: Header) -> str | None:
        if len(header.frames) > 2 or (header.frames and header.channels > 1):
            return "this many axes"
        return None if header.dtype.name in _DTYPES else f"{header.dtype.name} values"

    @classmethod
    @contextmanager
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, header = draft.source, draft.header
        if isinstance(source, Mrc):
            fields = source.fields.copy()
            with open_packed(source.path) as original:
                start = original.read(source.offset)
            if header.dtype != source.header.dtype:
                fields.mode = utils.mode_from_dtype(header.dtype)
        else:
            fields, start = _new_fields(draft), b""
        axes = Axes(header.shape, frame_letters(header.frame_axes) + "CYX")
        with packing(draft.path) as file:
            file.write(start or fields.tobytes())
            array = MappedArray.appended(file, axes.stored, _dtype(fields))
            yield writer(array, axes)
            if draft.changed or not start:
                fields.dmin, fields.dmax, fields.dmean, fields.rms = _statistics(array, header)
            file.seek(0)
            file.write(fields.tobytes())


def _dtype(fields: Any) -> np.dtype[Any]:
    """The standard's bytes are signed, but IMOD's are not unless its flag says so."""
    dtype: np.dtype[Any] = utils.data_dtype_from_header(fields)
    order = ">" if fields.mode.dtype.str.startswith(">") else "<"
    stamp, flags = struct.unpack_from(f"{order}ii", fields.tobytes(), _IMOD_OFFSET)
    return (
        np.dtype(np.uint8) if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1 else dtype
    )


def _new_fields(draft: Draft) -> Any:
    header = draft.header
    if header.channels > 1:
        draft.notes.append("its channels are written as a stack of images")
    if header.dtype == np.uint8:
        draft.notes.append("its bytes are written as uint16, since those of MRC are signed")
    shape = (*(header.frames or (header.channels,)), *header.size)
    with (
        TemporaryDirectory(dir=draft.path.parent) as folder,
        mrcfile.new_mmap(Path(folder, "empty"), shape, utils.mode_from_dtype(header.dtype)) as file,
    ):
        if len(shape) == 3 and header.frame_axes != ("depth",):
            file.set_image_stack()
        return file.header.copy()


def _statistics(array: MappedArray, header: Header) -> tuple[float, float, float, float]:
    """The least and greatest value, the mean, and the standard deviation."""

    def summary(values: Array) -> tuple[float, ...]:
        return values.min(), values.max(), values.mean(), values.var(), values.size

    regions = Region.whole(header.shape).parts(header.channels)
    parts = [summary(array[region.slices].astype(np.float64)) for region in regions]
    least, greatest, means, variances, counts = np.array(parts).T
    mean = np.average(means, weights=counts)
    variance = np.average(variances + (means - mean) ** 2, weights=counts)
    return least.min(), greatest.max(), mean, variance**0.5
