"""Which files go where."""

import os
from pathlib import Path
from typing import NamedTuple

from torchsure.cli.arguments import Options, UsageError
from torchsure.io.catalogue import is_image
from torchsure.io.errors import FileError, blaming
from torchsure.io.sidecars import envi_data

_INTEGER_ONLY = (".png", ".jpg", ".jpeg")


class Task(NamedTuple):
    """The files of one image, and an output for each."""

    inputs: list[Path]
    outputs: list[Path]


def plan_tasks(options: Options) -> list[Task]:
    """A task for each input file; with `--joint`, one for them all."""
    inputs = list(dict.fromkeys(file for path in options.inputs for file in _files(path)))
    output = Path(options.output)
    several = len(inputs) > 1 or any(path.is_dir() for path in options.inputs)
    with blaming(output, "write it"):
        folder = options.output.endswith(("/", os.sep)) or output.is_dir()
        names_file = not folder and (is_image(output) or output.exists())
    if several and names_file:
        raise UsageError(f"with several inputs, OUT is a folder, but {output} names a file")
    outputs = (
        [output / _output_name(path, options) for path in inputs] if several or folder else [output]
    )
    if options.joint:
        return [Task(inputs, outputs)]
    return [Task([source], [target]) for source, target in zip(inputs, outputs, strict=True)]


def _files(path: Path) -> list[Path]:
    with blaming(path, "read it"):
        if not path.is_dir():
            return [envi_data(path)]
        visible = sorted(file for file in path.iterdir() if not file.name.startswith("."))
        images = [file for file in visible if file.is_file() and is_image(file)]
    if not images:
        raise FileError(path, "this folder holds no image files; subfolders are not searched")
    return images


def _output_name(source: Path, options: Options) -> str:
    needs_tiff = options.dtype and source.suffix.lower() in _INTEGER_ONLY
    return f"{source.stem}.tif" if needs_tiff else source.name
