"""One task, from its inputs to its outputs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from itertools import compress
from math import prod
from statistics import mode
from typing import Literal

import torch
from torch import Tensor

from torchsure.cli.arguments import DECIMAL_POINT, Options
from torchsure.cli.console import progress_bar
from torchsure.cli.preview import Preview
from torchsure.cli.report import Found, Success
from torchsure.cli.tasks import Levels, Task
from torchsure.denoisers.base import Denoiser
from torchsure.io.catalogue import open_raster
from torchsure.io.destinations import Destinations
from torchsure.io.errors import FileError, blaming
from torchsure.io.output import Output
from torchsure.io.region import MAX_HELD, Region
from torchsure.io.scene import Piece, Scene
from torchsure.noise.estimation import estimate_noise
from torchsure.noise.model import Kind, Noise
from torchsure.noise.sampling import sample_of
from torchsure.scenes.stream import Source, stream
from torchsure.support.chunks import map_tensors
from torchsure.support.tiles import Tile

# Both count the pixels of every channel and frame.
STREAM_ABOVE = 2**24
MAX_STREAMED = 2 * 10**10

Write = Callable[[Region, Tensor], None]
Asked = Noise | Kind | Literal["auto"]
"""The noise, or the kind of it to estimate."""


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
            stack.enter_context(closing(open_raster(path, options.channel_axis, options.nodata)))
            for path in task.inputs
        ]
        scene = Scene(rasters)
        outputs = [
            Output(path, raster, destinations, options.dtype)
            for path, raster in zip(task.outputs, rasters, strict=True)
        ]
        _check_size(scene, outputs, options)
        with blaming(task.inputs[0], "denoise it"):
            asked = _prepare(scene, task.sigma, options)
        tiled = prod(scene.shape[-3:]) > STREAM_ABOVE
        writers = [
            stack.enter_context(output.writing(tiled=tiled, bands=layer.bands))
            for output, layer in zip(outputs, scene.layers, strict=True)
        ]

        def write(region: Region, denoised: Tensor) -> None:
            for writer, part in zip(writers, scene.split(denoised), strict=True):
                writer(region, part)
            if preview is not None and scene.channels:
                preview.collect(scene, region, denoised)

        with blaming(task.inputs[0], "denoise it"), torch.no_grad():
            found = Found.joined(list(_denoise(scene, model, asked, options.device, write)))
    for output in outputs:
        output.notes.extend(filter(None, [output.rounding.note(found.mean_mse)]))
    notes = scene.notes + [f"{output.path}: {note}" for output in outputs for note in output.notes]
    return Success(task, found, scene.denoised, scene.peak, notes)


def _check_size(scene: Scene, outputs: list[Output], options: Options) -> None:
    """Refuse what the headers rule out, before any memory is taken."""
    count = sum(raster.header.count for raster in scene.rasters)
    held = sum(max(out.source.held(out.header), out.format.held(out.header)) for out in outputs)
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
        scene.leave_out_codes(by_band)
        if options.find_fill:
            scene.leave_out_fills()
    if sigma is None:
        return options.noise
    path = scene.rasters[0].path
    advice = f"; {DECIMAL_POINT}" * all(level.is_integer() for level in sigma)
    if len(sigma) not in (1, bands, scene.channels):
        raise FileError(
            path, f"--sigma has {len(sigma)} levels, but the channels number {bands}{advice}"
        )
    if advice and len(sigma) == 2:
        scene.remarks.append(f"{path}: --sigma is read as two levels{advice}")
    return Noise.per_channel(tuple(compress(by_band, scene.denoised)) if by_band else sigma)


def _denoise(
    scene: Scene, model: Denoiser, asked: Asked, device: torch.device, write: Write
) -> Iterator[Found]:
    """All at once; or a few frames at a time, and a large frame by windows."""
    whole, per_frame = Region.whole(scene.shape), prod(scene.shape[-3:])
    if not scene.channels:
        for region in whole.parts(len(scene.denoised)):
            write(region, torch.empty(*region.frame_shape, 0, *(s.length for s in region.tile)))
        yield Found(Noise(torch.zeros(prod(scene.frames), 0)), None)
        return
    if prod(scene.shape) <= STREAM_ABOVE:
        yield _at_once(scene, whole, model, asked, device, write)
        return
    if scene.frames and asked == "auto":
        asked = _kind_of_stack(scene)
    groups = whole.by_frames(STREAM_ABOVE // 4 // per_frame)
    with progress_bar(scene.rasters[0].path.name, "part", wanted=len(groups) > 1) as progress:
        for done, group in enumerate(groups):
            progress(done, len(groups))
            solve = _by_windows if per_frame > STREAM_ABOVE else _at_once
            yield solve(scene, group, model, asked, device, write)


def _at_once(
    scene: Scene, region: Region, model: Denoiser, asked: Asked, device: torch.device, write: Write
) -> Found:
    noisy, mask = map_tensors(lambda tensor: tensor.to(device), scene.read(region))
    noise = _noise(asked, lambda: (noisy, mask))
    result = model.solve(noisy, noise, mask=mask, channel_axis=-3)
    write(region, result.image.cpu())
    return Found.of(noise, result.mse, region.frame_shape, scene.channels)


def _by_windows(
    scene: Scene, frame: Region, model: Denoiser, asked: Asked, device: torch.device, write: Write
) -> Found:
    read, leading = scene.reader(frame.frames), frame.frame_shape

    def read_frame(tile: Tile) -> Piece:
        return map_tensors(lambda tensor: tensor.reshape(tensor.shape[-3:]), read(tile))

    def write_frame(tile: Tile, denoised: Tensor) -> None:
        write(frame._replace(tile=tile), denoised.reshape(*leading, *denoised.shape))

    source = Source((scene.channels, *scene.size), read_frame)
    with progress_bar(scene.rasters[0].path.name, "window") as progress:
        noise = _noise(asked, source.sample)
        mse = stream(model, source, noise, write_frame, device=device, progress=progress)
    return Found.of(noise, mse, (), scene.channels)


def _kind_of_stack(scene: Scene) -> Kind:
    """One kind for all frames, as a batch has: the one that most of a few show."""
    frames = Region.whole(scene.shape).sample_frames()
    samples = (sample_of(scene.reader(frame.frames), scene.size) for frame in frames)
    return mode(_estimate("auto", sample).kind for sample in samples)


def _noise(asked: Asked, sample: Callable[[], Piece]) -> Noise:
    return asked if isinstance(asked, Noise) else _estimate(asked, sample())


def _estimate(kind: Kind | Literal["auto"], sample: Piece) -> Noise:
    return estimate_noise(sample[0], kind=kind, mask=sample[1], channel_axis=-3)
