"""A scene through a denoiser: at once, a few frames at a time, by windows, or as stacks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import inf, prod
from typing import Any

import torch
from torch import Tensor

from torchsure.cli.cleaning import CleanedScene
from torchsure.cli.console import progress_bar
from torchsure.cli.report import Found
from torchsure.cli.workers import OneProcess
from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.results import Result
from torchsure.denoisers.stacks.blocks import Place
from torchsure.denoisers.stacks.noise import by_frame
from torchsure.io.region import Region
from torchsure.io.scene import Scene
from torchsure.noise.doubts import Doubt
from torchsure.noise.estimation.from_images import Asked
from torchsure.noise.model import Noise
from torchsure.scenes.stream import Source, stream, stream_stack
from torchsure.support.chunks import map_tensors
from torchsure.support.tiles import Piece, Span, Tile


@dataclass(frozen=True)
class Solver:
    """Denoises `scene`, given the noise or the kind of it that is `asked`, for `write`."""

    scene: Scene
    workers: OneProcess
    asked: Asked
    write: Callable[[Region, Tensor], None]
    stream_above: int  # the values that are read at once
    source: Scene | CleanedScene  # of the scene's values

    def frames(self) -> Iterator[Found]:
        """Each frame on its own."""
        scene = self.scene
        whole, per_frame = Region.whole(scene.shape), prod(scene.shape[-3:])
        if not scene.channels:
            for region in whole.parts(len(scene.denoised)):
                size = (span.length for span in region.tile)
                self.write(region, torch.empty(*region.frame_shape, 0, *size))
            nothing = torch.zeros(prod(scene.frames), 0)
            yield Found(Noise(nothing), None, Doubt.NO_ESTIMATE.where(~nothing.any(1)))
            return
        small = prod(scene.shape) <= self.stream_above
        groups = [whole] if small else whole.by_frames(self.stream_above // 4 // per_frame)
        # One frame that the method would take in tiles anyway can keep several workers busy.
        shared = self.workers.is_cluster and prod(scene.frames) == 1
        by_windows = per_frame > min(
            self.stream_above, self.workers.model.tile_values if shared else inf
        )
        with progress_bar(self._name, "part", wanted=len(groups) > 1) as progress:
            progress(0, len(groups))
            parts = map(self._by_windows, groups) if by_windows else self._at_once(groups)
            for done, found in enumerate(parts, 1):
                progress(done, len(groups))
                yield found

    def stacks(self, axis: int) -> Iterator[Found]:
        """The frames along `axis` together, for each place on the other axes."""
        counts = self.scene.frames
        spans = [[Span(index, index + 1) for index in range(count)] for count in counts]
        spans[axis] = [Span(0, counts[axis])]
        for frames in product(*spans):
            yield self._stack(frames, axis)

    @property
    def _name(self) -> str:
        return self.scene.rasters[0].path.name

    def _driver(self, progress: Callable[[int, int], None]) -> dict[str, Any]:
        return {
            "device": self.workers.device,
            "progress": progress,
            "starmap": self.workers.starmap,
        }

    def _at_once(self, regions: list[Region]) -> Iterator[Found]:
        workers = self.workers
        pieces = (map_tensors(lambda x: x.to(workers.device), self.source.read(r)) for r in regions)
        results = workers.starmap(partial(_solve, workers.model, self.asked), pieces)
        for region, result in zip(regions, results, strict=True):
            self.write(region, result.image.cpu())
            # A level that was given is reported as typed, and not rounded to the image's type.
            noise = self.asked if isinstance(self.asked, Noise) else result.noise
            noise = noise.for_batch(region.frame_shape, self.scene.channels, torch.device("cpu"))
            yield Found.of(noise, result.mse, result.flags)

    def _by_windows(self, frame: Region) -> Found:
        read, leading = self.source.reader(frame.frames), frame.frame_shape

        def read_frame(tile: Tile) -> Piece:
            return map_tensors(lambda tensor: tensor.reshape(tensor.shape[-3:]), read(tile))

        def write_frame(tile: Tile, denoised: Tensor) -> None:
            self.write(frame._replace(tile=tile), denoised.reshape(*leading, *denoised.shape))

        source = Source((self.scene.channels, *self.scene.size), read_frame)
        with progress_bar(self._name, "window") as progress:
            found = stream(
                self.workers.model, source, self.asked, write_frame, **self._driver(progress)
            )
        return Found.of(*found)

    def _stack(self, frames: tuple[Span, ...], axis: int) -> Found:
        def region(place: Place) -> Region:
            return Region(place.tile, (*frames[:axis], place.frames, *frames[axis + 1 :]))

        def read(place: Place) -> Piece:
            return map_tensors(lambda x: x.flatten(0, -4), self.source.read(region(place)))

        def write(place: Place, denoised: Tensor) -> None:
            self.write(region(place), denoised.unflatten(0, region(place).frame_shape))

        count = frames[axis].length
        shape = (count, self.scene.channels, *self.scene.size)
        with progress_bar(self._name, "block", wanted=prod(shape) > self.stream_above) as progress:
            noise, mse, doubts = stream_stack(
                self.workers.model, shape, read, self.asked, write, **self._driver(progress)
            )
        error = map_tensors(lambda one: one.expand(count, *one.shape[1:]), (mse, doubts))
        return Found.of(by_frame(noise, count), *error)


def _solve(model: Denoiser, asked: Asked, noisy: Tensor, mask: Tensor | None) -> Result:
    return model.solve(noisy, asked, mask=mask, channel_axis=-3)
