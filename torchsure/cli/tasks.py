"""Which files go where, and which are denoised together."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from torchsure.cli.arguments import Options, UsageError
from torchsure.cli.inputs import Input, data_name, is_folder, subfolder
from torchsure.io.errors import blaming
from torchsure.io.recognition import by_ending, ending_of

Levels = tuple[float, ...] | None

# Sentinel-2's true-colour image repeats three bands, noise and all, which would pass for signal.
_TRUE_COLOUR = re.compile(r"(^|_)TCI(_|$)")


class Task(NamedTuple):
    """The files of one image, an output for each, and their share of `--sigma`."""

    inputs: list[Path]
    outputs: list[Path]
    sigma: Levels


def plan_tasks(inputs: list[Input], options: Options) -> list[Task]:
    """A task for each input file; with `--joint`, one for each resolution."""
    paths = [own.path for own in inputs]
    outputs = dict(zip(paths, _outputs(inputs, options), strict=True))
    groups = _by_resolution(inputs) if options.joint else [[path] for path in paths]
    shares = _shares(inputs, options.sigma) if options.joint else None
    return [
        Task(
            group,
            [outputs[path] for path in group],
            tuple(level for path in group for level in shares[path]) if shares else options.sigma,
        )
        for group in groups
    ]


def _outputs(inputs: list[Input], options: Options) -> list[Path]:
    output = Path(options.output)
    several = len(inputs) > 1 or any(map(is_folder, options.inputs))
    with blaming(output, "write it"):
        kind = by_ending(output)
        slash = options.output.endswith(("/", os.sep)) and kind != "Zarr"
        folder = slash or is_folder(output)
        names_file = not folder and (kind not in (None, "Envi") or output.exists())
    if several and names_file:
        raise UsageError(f"with several inputs, OUT is a folder, but {output} names a file")
    if several or folder:
        taken = {own.path.name for own in inputs}
        return [output / subfolder(own, inputs) / _name(own, taken) for own in inputs]
    output = data_name(output, inputs[0].path)
    only_read = not inputs[0].writable and ending_of(output) == ending_of(inputs[0].path)
    return [output.with_name(_as_tiff(output)) if only_read else output]


def _name(source: Input, taken: set[str]) -> str:
    own = source.path.absolute()  # a store may be "."
    if source.rewritable:
        return own.name
    return f"{own.name}.tif" if _as_tiff(own) in taken else _as_tiff(own)


def _as_tiff(path: Path) -> str:
    return f"{path.name.removesuffix(ending_of(path))}.tif"


def _by_resolution(inputs: list[Input]) -> list[list[Path]]:
    """Files of one place, by their size. Any others stay together, and are checked as a scene."""
    first = inputs[0].place
    if not (first and all(own.place and own.place.matches(first) for own in inputs)):
        return [[own.path for own in inputs]]
    groups: dict[object, list[Path]] = {}
    for own in inputs:
        key = own.header and own.header.size, bool(_TRUE_COLOUR.search(own.path.stem))
        groups.setdefault(key, []).append(own.path)
    return list(groups.values())


def _shares(inputs: list[Input], sigma: Levels) -> dict[Path, list[float]] | None:
    """Each file's levels, if there is one for every band of them all."""
    counts = {own.path: len(own.header.bands) if own.header else 0 for own in inputs}
    if sigma is None or len(sigma) != sum(counts.values()):
        return None
    levels = iter(sigma)
    return {path: [next(levels) for _ in range(count)] for path, count in counts.items()}
