"""One task, from its inputs to its outputs."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from math import prod

import torch
from torch import Tensor

from torchsure.cli.arguments import Options
from torchsure.cli.console import progress_bar
from torchsure.cli.preview import Preview
from torchsure.cli.report import Success
from torchsure.cli.tasks import Task
from torchsure.denoisers.base import Denoiser
from torchsure.io.catalogue import open_raster
from torchsure.io.destinations import Destinations
from torchsure.io.errors import FileError, blaming
from torchsure.io.output import Output
from torchsure.io.scene import Scene
from torchsure.noise.estimation import estimate_noise
from torchsure.noise.model import Noise
from torchsure.scenes.stream import Source, stream
from torchsure.support.chunks import map_tensors
from torchsure.support.tiles import Tile

# All three count the pixels of every channel and frame.
STREAM_ABOVE = 2**24
MAX_HELD = 4 * 10**8
MAX_STREAMED = 2 * 10**10

Write = Callable[[Tile, Tensor], None]
Found = tuple[Noise, Tensor | None]


def denoise_task(
    task: Task,
    model: Denoiser,
    options: Options,
    destinations: Destinations,
    preview: Preview | None,
) -> Success:
    """Denoise the files of `task`. A `FileError` leaves no partial output."""
    with ExitStack() as stack:
        rasters = [
            stack.enter_context(closing(open_raster(path, options.channel_axis)))
            for path in task.inputs
        ]
        scene = Scene(rasters)
        outputs = [
            Output(path, raster, destinations, options.dtype)
            for path, raster in zip(task.outputs, rasters, strict=True)
        ]
        tiled = not scene.frames and prod(scene.shape) > STREAM_ABOVE
        _check(scene, outputs, options, tiled=tiled)
        writers = [stack.enter_context(output.writing(tiled=tiled)) for output in outputs]

        def write(tile: Tile, denoised: Tensor) -> None:
            for writer, part in zip(writers, scene.split(denoised), strict=True):
                writer(tile, part)
            if preview is not None:
                preview.collect(scene, tile, denoised)

        with blaming(task.inputs[0], "denoise it"), torch.no_grad():
            noise, mse = (_by_windows if tiled else _at_once)(scene, model, options, write)
    notes = [f"{output.path}: {note}" for output in outputs for note in output.notes]
    noise = noise.for_batch(scene.frames, scene.channels, torch.device("cpu"))
    return Success(task, noise, options.sigma is None, mse, scene.peak, notes)


def _check(scene: Scene, outputs: list[Output], options: Options, *, tiled: bool) -> None:
    """Refuse what the headers rule out, before any memory is taken."""
    path = scene.rasters[0].path
    streamed = tiled and all(out.source.windowed and out.format.windowed for out in outputs)
    limit = options.max_pixels or (MAX_STREAMED if streamed else MAX_HELD)
    if (count := sum(raster.header.count for raster in scene.rasters)) > limit:
        raise FileError(
            path,
            f"it has {count:,} pixels over all channels and frames, and the limit is {limit:,}; "
            "raise it with --max-pixels",
        )
    if options.sigma and len(options.sigma) not in (1, scene.channels):
        raise FileError(
            path,
            f"--sigma has {len(options.sigma)} levels, but the channels number {scene.channels}",
        )


def _at_once(scene: Scene, model: Denoiser, options: Options, write: Write) -> Found:
    whole = Tile.whole(scene.size)
    noisy, mask = map_tensors(lambda tensor: tensor.to(options.device), scene.read(whole))
    noise = _noise(options, lambda: (noisy, mask))
    result = model.solve(noisy, noise, mask=mask, channel_axis=-3)
    write(whole, result.image.cpu())
    return noise, result.mse


def _by_windows(scene: Scene, model: Denoiser, options: Options, write: Write) -> Found:
    source = Source((scene.channels, *scene.size), scene.read)
    with progress_bar(scene.rasters[0].path.name, "window") as progress:
        sigma = options.noise if options.sigma is None else Noise.per_channel(options.sigma)
        return stream(model, source, sigma, write, device=options.device, progress=progress)[:2]


def _noise(options: Options, sample: Callable[[], tuple[Tensor, Tensor | None]]) -> Noise:
    if options.sigma is not None:
        return Noise.per_channel(options.sigma)
    pixels, mask = sample()
    return estimate_noise(pixels, kind=options.noise, mask=mask, channel_axis=-3)
