"""NIfTI-1 and -2, in one file or as a pair, and Analyze, through nibabel's headers."""

import shutil
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.nifti1 import Nifti1PairHeader
from nibabel.nifti2 import Nifti2PairHeader

from torchsure.io.axes import Axes
from torchsure.io.geometry import Footprint, VoxelSize
from torchsure.io.header import Header
from torchsure.io.mapped import MappedArray, compressing, decompressed, open_compressed
from torchsure.io.raster import WIDE_INTEGERS, ArrayRaster, Draft, Raster, Write, writer
from torchsure.io.recognition import by_content, by_ending
from torchsure.io.sidecars import raw_header

_LETTERS = "XYZTCQQ"  # the standard's meaning of each axis, the fastest first
_LABEL_INTENTS = (1002, 1003)
_PAIRS: tuple[Any, ...] = (Nifti1PairHeader, Nifti2PairHeader, nibabel.Spm2AnalyzeHeader)
_UNITS = {"meter": "meter", "millimeter": "mm", "micrometer": "micron", None: "unknown"}
_LONGEST_SIDE = 2**15 - 1  # of NIfTI-1


class Nifti(ArrayRaster):
    """Slices along the third axis are the frames. Values are handled as they are stored."""

    name = "NIfTI"
    dtypes = f"int8 uint8 {WIDE_INTEGERS} float32 float64"

    def _open(self, channel_axis: int | None) -> None:
        self.header_file = None if by_content(self.path) else raw_header(self.path)
        kinds = _PAIRS if self.header_file else (nibabel.Nifti1Header, nibabel.Nifti2Header)
        with open_compressed(self.header_file or self.path) as file:
            # nibabel would take as much memory for an extension as it claims.
            start = file.read(min(1000 * (self.header_file or self.path).stat().st_size, 2**26))
        if not (kind := next((own for own in kinds if own.may_contain_header(start)), None)):
            raise ValueError("its header is damaged or cut short")
        self.fields: Any = kind.from_fileobj(BytesIO(start))
        is_analyze = not isinstance(self.fields, nibabel.Nifti1Header)
        # SPM keeps the affine of Analyze in a file of its own.
        matrix = self.path.with_suffix(".mat")
        self.matrix_file = matrix if is_analyze and matrix.is_file() else None
        image: Any = self.matrix_file and nibabel.load(self.path)
        self.affine = image.affine if image else self.fields.get_best_affine()
        sides, dtype = self.fields.get_data_shape(), self.fields.get_data_dtype()
        if len(sides) < 2:
            raise ValueError(f"an image has two axes or more, but its shape is {sides}")
        shape, letters = tuple(map(int, sides[::-1])), _LETTERS[: len(sides)][::-1]
        self.colours = len(dtype.names or ())  # of RGB or RGBA, which are bytes
        samples = (self.colours,) * bool(self.colours)
        self.axes = Axes(shape + samples, letters + "C" * len(samples))
        dtype, alpha = np.dtype(np.uint8) if self.colours else dtype, (3,) * (self.colours == 4)
        slope, intercept = self.fields.get_slope_inter()
        unit = "mm" if is_analyze else {1: "m", 2: "mm", 3: "um"}.get(self.fields["xyzt_units"] % 8)
        steps = zip("XYZ", self.fields.get_zooms(), strict=False)
        self.header = self.axes.header(
            dtype,
            is_rgb=bool(self.colours),
            alpha=alpha,
            scale=(slope or 1, intercept or 0),
            voxel_size=VoxelSize.of({axis: (step, unit) for axis, step in steps}),
        )
        self.own_metadata = {"NIfTI header with the affine": True}
        self.own_files += filter(None, [self.header_file, self.matrix_file])
        if self.fields.get("intent_code", 0) in _LABEL_INTENTS:
            self.non_image_bands = dict.fromkeys(self.header.bands, "its header says it is labels")

    @property
    def place(self) -> Footprint:
        return Footprint(None, self.affine[:3], (*self.fields.get_data_shape(), 1)[:3])

    def load(self) -> Any:
        file = self.resources.enter_context(decompressed(self.path))
        start = 0 if self.header_file else self.fields.single_vox_offset  # some leave it unsaid
        offset = self.fields.get_data_offset() or start
        return MappedArray.in_file(file, offset, self.axes.stored, self.header.dtype)

    def can_rewrite(self, header: Header) -> bool:
        return not self.colours or header.dtype == self.header.dtype

    @classmethod
    def sidecars(cls, path: Path, source: Raster) -> list[Path]:
        if not isinstance(source, Nifti) or by_ending(path) == "Nifti":
            return []
        ends = [".hdr"] * bool(source.header_file or path.suffix.lower() == ".img")
        return [path.with_suffix(end) for end in ends + [".mat"] * bool(source.matrix_file)]

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, dtype = draft.source, draft.header.dtype
        if isinstance(source, Nifti):
            fields, axes = source.fields.copy(), source.axes
            if bool(source.header_file) != bool(draft.sidecars):
                kind = Nifti1PairHeader if draft.sidecars else nibabel.Nifti1Header
                fields = kind.from_header(fields)
                fields["magic"] = fields.pair_magic if draft.sidecars else fields.single_magic
                fields["vox_offset"] = 0
                if not isinstance(source.fields, nibabel.Nifti1Header):  # Analyze has no affine
                    fields.set_sform(source.affine)
                    fields.set_xyzt_units("mm")
                    fields.set_slope_inter(*source.header.scale)
            elif source.matrix_file:
                shutil.copyfile(source.matrix_file, draft.sidecars[1])
            if dtype != source.header.dtype:
                fields.set_data_dtype(dtype)
        else:
            fields, axes = _new_fields(draft)
        fields.write_to(start := BytesIO())
        if draft.sidecars:
            draft.sidecars[0].write_bytes(start.getvalue())
        with compressing(draft.path) as file:
            ahead = b"" if draft.sidecars else start.getvalue()
            file.write(ahead.ljust(fields.get_data_offset(), b"\0"))
            stored_dtype = dtype.newbyteorder(fields.endianness)
            yield writer(MappedArray.appended(file, axes.stored, stored_dtype), axes)


def _new_fields(draft: Draft) -> tuple[Any, Axes]:
    header = draft.header
    axes = Axes.arranged(header, "CTZYX", draft.notes)
    frames = dict(zip(axes.letters[1:-2], axes.stored[1:-2], strict=True))
    sides = [*header.size[::-1], frames.get("Z", 1), frames.get("T", 1), header.channels]
    if header.channels > 1 and not frames:
        sides = [*sides[:2], header.channels]
        draft.notes.append("its channels are written as slices")
    while len(sides) > 2 and sides[-1] == 1:
        sides.pop()
    fields = nibabel.Nifti1Header() if max(sides) <= _LONGEST_SIDE else nibabel.Nifti2Header()
    fields.set_data_shape(sides)
    fields.set_data_dtype(header.dtype.newbyteorder("="))
    if header.scale != (1, 0):
        fields.set_slope_inter(*header.scale)
    if size := header.voxel_size:
        unit = size.unit if size.unit in _UNITS else "micrometer"
        fields["pixdim"][1:4] = size.in_unit(unit)
        fields.set_xyzt_units(_UNITS[unit])
    return fields, axes
