"""The files that the arguments name, and what their headers say before any work starts."""

import os
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from torchsure.cli.arguments import Options
from torchsure.io.catalogue import open_raster
from torchsure.io.errors import FileError, blaming
from torchsure.io.geometry import Footprint
from torchsure.io.header import Header
from torchsure.io.recognition import is_image, is_raw, is_store
from torchsure.io.sidecars import RAW_ENDINGS, gdal_sidecars, raw_data, raw_header


class Input(NamedTuple):
    """An image file. One that cannot be opened has no header, and fails in its turn."""

    path: Path
    files: list[Path]  # with its header, its sidecars and a VRT's sources
    header: Header | None = None
    place: Footprint | None = None
    rewritable: bool = True  # whether its own format can take the result
    writable: bool = True  # whether its own format is written at all


def is_folder(path: Path) -> bool:
    """Whether `path` holds files, rather than being one image."""
    return path.is_dir() and not is_store(path)


def find_inputs(options: Options) -> tuple[list[Input], list[Path]]:
    """The images, and the entries of their folders that are skipped."""
    named: list[Path] = []
    others: list[Path] = []
    for path in options.inputs:
        with blaming(path, "read it"):
            images, rest = _contents(path) if is_folder(path) else ([_data_file(path)], [])
        named += images
        others += rest
    inputs = [_survey(path, options) for path in dict.fromkeys(named)]
    used = {file.absolute() for own in inputs for file in own.files}
    return inputs, [path for path in dict.fromkeys(others) if path.absolute() not in used]


def subfolder(source: Input, inputs: list[Input]) -> Path:
    """What tells Zarr images of one name apart, such as the wells of a plate; else nothing."""
    if not is_store(source.path):
        return Path()
    folders = [own.path.resolve().parent for own in inputs if own.path.name == source.path.name]
    return source.path.resolve().parent.relative_to(os.path.commonpath(folders))


def data_name(output: Path, source: Path) -> Path:
    """An output that is named by its header stands for its data, with the ending of the source."""
    if output.suffix.lower() != ".hdr":
        return output
    data = output.with_suffix("")
    ending = source.suffix if is_raw(source) else ".img"
    return (
        data
        if data.suffix.lower() in (ending.lower(), *RAW_ENDINGS)
        else data.with_name(data.name + ending)
    )


def list_names(paths: list[Path]) -> str:
    """The names of the entries of a folder, with a slash after those of subfolders."""
    return ", ".join(path.name + "/" * path.is_dir() for path in paths)


def _contents(folder: Path) -> tuple[list[Path], list[Path]]:
    visible = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    if not (images := list(filter(is_image, visible))):
        found = f", only {list_names(visible)}" if visible else ""
        raise FileError(
            folder,
            f"this folder holds no image files that are read{found}; subfolders are not searched",
        )
    return images, sorted({*visible} - {*images})


def _data_file(path: Path) -> Path:
    """A header stands for its data, if that is one file."""
    data = raw_data(path) if path.suffix.lower() == ".hdr" and path.is_file() else []
    return data[0] if len(data) == 1 else path


def _survey(path: Path, options: Options) -> Input:
    try:
        with closing(open_raster(path, options.channel_axis)) as raster, blaming(path, "read it"):
            header = raster.header
            writable = raster.can_rewrite(header)
            rewritable = (
                raster.can_rewrite(header.with_dtype(options.dtype)) if options.dtype else writable
            )
            return Input(path, raster.files, header, raster.place, rewritable, writable)
    except FileError:
        return Input(path, [path, *filter(None, [raw_header(path)]), *gdal_sidecars(path)])
