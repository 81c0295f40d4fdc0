"""One task, from its inputs to its outputs."""

from contextlib import ExitStack, closing
from itertools import compress
from math import prod

from torch import Tensor

from torchsure.cli.arguments import DECIMAL_POINT, Options
from torchsure.cli.cleaning import CleanedScene
from torchsure.cli.preview import Preview
from torchsure.cli.report import Found, Success
from torchsure.cli.screening.border_fill import leave_out_fills
from torchsure.cli.screening.quality_bands import leave_out_quality_bands
from torchsure.cli.screening.rounding_loss import RoundingLoss
from torchsure.cli.solving import Solver
from torchsure.cli.tasks import Levels, Task
from torchsure.cli.workers import OneProcess
from torchsure.denoisers.base import Denoiser
from torchsure.io.catalogue import open_raster
from torchsure.io.destinations import Destinations
from torchsure.io.errors import FileError, blaming
from torchsure.io.output import Output
from torchsure.io.region import MAX_HELD, Region
from torchsure.io.scene import Scene
from torchsure.noise.estimation.from_images import Asked, as_asked
from torchsure.noise.model import Noise

# Both count the pixels of every channel and frame.
STREAM_ABOVE = 2**24
MAX_STREAMED = 2 * 10**10


def denoise_task(
    task: Task,
    workers: OneProcess,
    options: Options,
    destinations: Destinations,
    preview: Preview | None,
) -> Success:
    """Denoise the files of `task`. A `FileError` leaves no partial output."""
    with ExitStack() as stack:
        opened = (
            open_raster(path, options.channel_axis, options.nodata, stack=bool(options.frames))
            for path in task.inputs
        )
        rasters = [stack.enter_context(closing(raster)) for raster in opened]
        scene = Scene(rasters)
        outputs = [
            Output(path, raster, destinations, options.dtype)
            for path, raster in zip(task.outputs, rasters, strict=True)
        ]
        _check_size(scene, outputs, options)
        with blaming(task.inputs[0], "denoise it"):
            asked = _prepare(scene, task.sigma, options)
        axis = _stack_axis(scene, workers.model, options)
        cleaned = None
        if options.remove and scene.channels:
            with blaming(task.inputs[0], "denoise it"):
                cleaned = CleanedScene(scene, options.remove, axis)
        tiled = prod(scene.shape[-3:]) > STREAM_ABOVE
        losses = [RoundingLoss() for _ in outputs]
        stack.enter_context(destinations.together())
        writers = [
            stack.enter_context(output.writing(tiled=tiled, bands=layer.bands, rounded=loss.add))
            for output, layer, loss in zip(outputs, scene.layers, losses, strict=True)
        ]

        def write(region: Region, denoised: Tensor) -> None:
            for writer, part in zip(writers, scene.split(denoised), strict=True):
                writer(region, part)
            taken = None if cleaned is None else cleaned.count(region)
            if preview is not None and scene.channels:
                preview.collect(scene, region, denoised, taken)

        with blaming(task.inputs[0], "denoise it"), workers.computing():
            solver = Solver(scene, workers, asked, write, STREAM_ABOVE, cleaned or scene)
            parts: list[Found] = []
            for part in solver.frames() if axis is None else solver.stacks(axis):
                if preview is not None and not parts:
                    preview.collect_noise(part.noise, scene.size)
                parts.append(part.without_map())
            found = Found.joined(parts, scene.frames, axis)
    for output, loss in zip(outputs, losses, strict=True):
        output.notes.extend(filter(None, [loss.note(found.mean_mse)]))
    notes = scene.notes + [f"{output.path}: {note}" for output in outputs for note in output.notes]
    removed = {} if cleaned is None else cleaned.removed()
    return Success(task, found, scene.denoised, scene.peak, notes, removed)


def _check_size(scene: Scene, outputs: list[Output], options: Options) -> None:
    """Refuse what the headers rule out, before any memory is taken."""
    count = sum(raster.header.count for raster in scene.rasters)
    held = sum(output.values_in_memory for output in outputs)
    for raster in () if options.max_pixels else scene.rasters:
        raster.require_plausible_size()
    limit = options.max_pixels or (MAX_HELD if held > MAX_HELD else MAX_STREAMED)
    if count > limit:
        raise FileError(
            scene.rasters[0].path,
            f"it has {count:,} pixels over all channels and frames, and the limit is {limit:,}; "
            "raise it with --max-pixels",
        )


def _prepare(scene: Scene, sigma: Levels, options: Options) -> Asked:
    """Leave out of `scene` what is not to be denoised, and give the noise of the rest."""
    bands = scene.channels
    by_band = sigma if sigma and len(sigma) == bands > 1 else None
    scene.check_layout()
    if sigma is None or any(sigma):
        leave_out_quality_bands(scene, by_band)
        if options.find_fill:
            leave_out_fills(scene)
    if sigma is None:
        return as_asked(options.noise, options.mosaic)
    path = scene.rasters[0].path
    advice = f"; {DECIMAL_POINT}" * all(level.is_integer() for level in sigma)
    if len(sigma) not in (1, bands, scene.channels):
        raise FileError(
            path, f"--sigma has {len(sigma)} levels, but the channels number {bands}{advice}"
        )
    if advice and len(sigma) == 2:
        scene.remarks.append(f"{path}: --sigma is read as two levels{advice}")
    levels = tuple(compress(by_band, scene.denoised)) if by_band else sigma
    return as_asked(Noise.per_channel(levels), options.mosaic)


def _stack_axis(scene: Scene, model: Denoiser, options: Options) -> int | None:
    """The axis whose frames are denoised together, if any. A remark tells the choice."""
    path, names = scene.rasters[0].path, scene.frame_axes
    axes = [axis for axis, count in enumerate(scene.frames) if count > 1]
    if options.frames == "separate" or not scene.channels:
        return None
    if not axes:
        scene.remarks += [f"{path}: it has one frame, so --frames does nothing"] * bool(
            options.frames
        )
        return None
    # Slices of one moment are more alike than moments are.
    axis = min(reversed(axes), key=lambda axis: ("depth", "time", None).index(names[axis]))
    if options.frames is None and (names[axis] is None or not model.takes_stacks):
        why = "--frames joint denoises them together"
        why = why if model.takes_stacks else f"{options.method} takes no stack"
        scene.remarks.append(f"{path}: its frames are denoised one by one; {why}")
        return None
    others = [names[other] or f"axis {other}" for other in axes if other != axis]
    scene.remarks.append(
        f"{path}: {scene.frames[axis]} frames are denoised together, along "
        f"{names[axis] or 'an axis with no name'}"
        + f", for each {' and '.join(others)}"
        * bool(others)
    )
    return axis
