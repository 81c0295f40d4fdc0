"""NumPy's .npy. Nothing is ever unpickled."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.format import dtype_to_descr, open_memmap, write_array_header_1_0

from torchsure.io.axes import Axes
from torchsure.io.mapped import MappedArray, Order
from torchsure.io.raster import ArrayRaster, Draft, Write, writer


class Npy(ArrayRaster):
    """An array (H, W) or (..., C, H, W), or one with its channels at `channel_axis`."""

    name = ".npy"

    def _open(self, channel_axis: int | None) -> None:
        try:
            array = open_memmap(self.path, "r")
        except ValueError as error:
            if "mmap length" in str(error):
                raise ValueError("it is shorter than its header says") from error
            raise
        self.axes = Axes.unlabelled(array.shape, channel_axis)
        self.order: Order = "F" if np.isfortran(array) else "C"
        self.header = self.axes.header(array.dtype)

    def load(self) -> Any:
        return MappedArray(lambda: open_memmap(self.path, "r"))

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, dtype = draft.source, draft.header.dtype
        axes = source.axes if isinstance(source, Npy) else Axes.unlabelled(draft.header.shape, -3)
        order = source.order if isinstance(source, Npy) else "C"
        fields = {"descr": dtype_to_descr(dtype), "fortran_order": order == "F"}
        with draft.path.open("wb+") as file:
            write_array_header_1_0(file, fields | {"shape": axes.stored})
            yield writer(MappedArray.appended(file, axes.stored, dtype, order), axes)
