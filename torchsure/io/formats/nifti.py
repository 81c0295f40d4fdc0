"""NIfTI-1 and -2, in one file or as a pair, and Analyze, through nibabel's headers."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from torchsure.io.axes import Axes, depth_and_time
from torchsure.io.header import Header
from torchsure.io.mapped import MappedArray, open_packed, packing, unpacked
from torchsure.io.place import Place
from torchsure.io.raster import ArrayRaster, Draft, Raster, Stored, Write, writer
from torchsure.io.recognition import by_content, by_ending
from torchsure.io.sidecars import raw_header

_LETTERS = "XYZTCQQ"  # the standard's meaning of each axis, the fastest first
_LABEL_INTENTS = (1002, 1003)
_LONGEST_SIDE = 2**15 - 1  # of NIfTI-1


class Nifti(ArrayRaster):
    """Slices along the third axis are the frames. Values are handled as they are stored."""

    name = "NIfTI"

    def _open(self, channel_axis: int | None) -> None:
        self.header_file = None if by_content(self.path) else raw_header(self.path)
        with open_packed(self.header_file or self.path) as file:
            kind = _header_class(
                file.read(nibabel.Nifti2Header.sizeof_hdr), paired=bool(self.header_file)
            )
            file.seek(0)
            self.fields = kind.from_fileobj(file)
        sides, dtype = self.fields.get_data_shape(), self.fields.get_data_dtype()
        if len(sides) < 2:
            raise ValueError(f"an image has two axes or more, but its shape is {sides}")
        shape, letters = tuple(map(int, sides[::-1])), _LETTERS[: len(sides)][::-1]
        self.colours = len(dtype.names or ())  # of RGB or RGBA, which are bytes
        self.axes = (
            Axes((*shape, self.colours), f"{letters}C") if self.colours else Axes(shape, letters)
        )
        dtype, alpha = np.dtype(np.uint8) if self.colours else dtype, (3,) * (self.colours == 4)
        self.header = Header(self.axes.shape, dtype, self.axes.frame_axes, alpha=alpha)
        slope, intercept = self.fields.get_slope_inter()
        self.scaled = slope not in (None, 1) or bool(intercept)
        if self.scaled:
            self.notes.append(
                f"noise levels count stored values, which its header multiplies by {slope:.6g}"
            )

    @property
    def metadata(self) -> set[str]:
        scales = {"scales and units"} if self.scaled else set()
        return super().metadata | {"NIfTI header with the voxel size and position"} | scales

    @property
    def files(self) -> list[Path]:
        return [self.path, *filter(None, [self.header_file])]

    @property
    def place(self) -> Place | None:
        sides = (*self.fields.get_data_shape(), 1)[:3]
        corners = np.column_stack([np.vstack([np.zeros(3), np.diag(sides)]), np.ones(4)])
        return Place(
            None, corners @ self.fields.get_best_affine().T, min(self.fields.get_zooms()[:3])
        )

    @property
    def declared_codes(self) -> dict[int, str]:
        labels = self.fields.get("intent_code", 0) in _LABEL_INTENTS
        return dict.fromkeys(self.header.bands * labels, "its header says that it holds labels")

    def load(self) -> Stored:
        file = self.resources.enter_context(unpacked(self.path))
        start = 0 if self.header_file else self.fields.single_vox_offset  # some leave it unsaid
        offset = self.fields.get_data_offset() or start
        return MappedArray.in_file(file, offset, self.axes.stored, self.header.dtype)

    def can_rewrite(self, header: Header) -> bool:
        return not self.colours or header.dtype == self.header.dtype

    @classmethod
    def obstacle(cls, header: Header) -> str | None:
        return f"{header.dtype.name} values" if header.dtype.name in ("bool", "float16") else None

    @classmethod
    def sidecars(cls, path: Path, source: Raster) -> list[Path]:
        paired = isinstance(source, Nifti) and source.header_file and by_ending(path) != "Nifti"
        return [path.with_suffix(".hdr")] if paired else []

    @classmethod
    @contextmanager
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, dtype = draft.source, draft.header.dtype
        if isinstance(source, Nifti):
            fields, axes = source.fields.copy(), source.axes
            if source.header_file and not draft.sidecars:
                fields = nibabel.Nifti1Header.from_header(fields)
                fields["magic"], fields["vox_offset"] = fields.single_magic, 0
                if not isinstance(source.fields, nibabel.Nifti1Header):  # Analyze has no affine
                    fields.set_sform(source.fields.get_best_affine())
            if dtype != source.header.dtype:
                fields.set_data_dtype(dtype)
        else:
            fields, axes = _new_fields(draft)
        start = BytesIO()
        fields.write_to(start)
        if draft.sidecars:
            draft.sidecars[0].write_bytes(start.getvalue())
        with packing(draft.path) as file:
            file.write(
                (b"" if draft.sidecars else start.getvalue()).ljust(fields.get_data_offset(), b"\0")
            )
            stored_dtype = dtype.newbyteorder(fields.endianness)
            yield writer(MappedArray.appended(file, axes.stored, stored_dtype), axes)


def _header_class(start: bytes, *, paired: bool) -> Any:
    single = nibabel.Nifti1Header, nibabel.Nifti2Header
    pairs = (
        nibabel.nifti1.Nifti1PairHeader,
        nibabel.nifti2.Nifti2PairHeader,
        nibabel.Spm2AnalyzeHeader,
    )
    kinds: tuple[Any, ...] = pairs if paired else single
    for kind in kinds:
        if kind.may_contain_header(start):
            return kind
    raise ValueError("its header is damaged or cut short")


def _new_fields(draft: Draft) -> tuple[Any, Axes]:
    header = draft.header
    letters = depth_and_time(header.frame_axes, draft.notes)
    if letters == "ZT":
        raise ValueError("this format needs the axis of time ahead of that of depth")
    frames = dict(zip(letters, header.frames, strict=True))
    sides = [*header.size[::-1], frames.get("Z", 1), frames.get("T", 1), header.channels]
    if header.channels > 1 and not frames:
        sides = [*sides[:2], header.channels]
        draft.notes.append("its channels are written as slices")
    while len(sides) > 2 and sides[-1] == 1:
        sides.pop()
    fields = nibabel.Nifti1Header() if max(sides) <= _LONGEST_SIDE else nibabel.Nifti2Header()
    fields.set_data_shape(sides)
    fields.set_data_dtype(header.dtype.newbyteorder("="))
    return fields, Axes((header.channels, *header.frames, *header.size), f"C{letters}YX")
