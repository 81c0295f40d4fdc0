"""Denoise an image that is read and written by windows, and never held whole."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count, starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.expected_error import expected_error
from torchsure.denoisers.prepared_noise import noise_reach
from torchsure.denoisers.stacks.blocks import Block, Place, StackShape
from torchsure.denoisers.stacks.job import StackJob
from torchsure.denoisers.stacks.noise import shared_noise, side_by_side
from torchsure.denoisers.tiling import Starmap, Start
from torchsure.noise.estimation.from_images import estimate_by_windows, read_sigma
from torchsure.noise.model import Estimate, Noise, Sigma
from torchsure.noise.sampling import sample_of
from torchsure.support.checks import require_finite
from torchsure.support.chunks import map_tensors
from torchsure.support.images import ImageShape
from torchsure.support.precision import full_precision
from torchsure.support.tiles import Piece, Reader, Tile


class Streamed(NamedTuple):
    """The fields of a `Result` that remain when the image has been written, for a batch of one."""

    noise: Noise
    mse: Tensor | None
    doubts: Tensor


class Source(NamedTuple):
    """An image of `shape`, (C, H, W); `read` gives a rectangle's pixels and mask, (C, h, w).

    The mask is None either for every rectangle or for none.
    """

    shape: ImageShape
    read: Reader

    def batch_of_one(self, device: torch.device | str) -> Reader:
        """A reader of checked pieces (1, C, h, w) on `device`."""

        def read(tile: Tile) -> Piece:
            pixels, mask = self.read(tile)
            require_finite(pixels, mask)
            return map_tensors(lambda tensor: tensor[None].to(device), (pixels, mask))

        return read


@torch.no_grad()
def stream(
    model: Denoiser,
    source: Source,
    sigma: Sigma,
    write: Callable[[Tile, Tensor], None],
    *,
    device: torch.device | str = "cpu",
    progress: Callable[[int, int], None] = lambda done, total: None,
    starmap: Starmap = starmap,
) -> Streamed:
    """Denoise `source`.

    `write` gets each tile once, in row-major order, with its pixels (C, h, w) on the CPU.
    `progress` gets the number of windows done, and their total. `starmap` computes the windows.
    """
    read, done = source.batch_of_one(device), count(1)
    model, size = model.to(device), source.shape[1:]
    with full_precision(torch.device(device)):
        noise = read_sigma(sigma, source.shape, torch.device(device))
        if isinstance(noise, Estimate):
            noise = estimate_by_windows(lambda window: window.read(read), size, noise)
        assert isinstance(noise, Noise)
        start = Start.of(noise, sample_of(read, size))
        job = model.tiled(source.shape, noise_reach(noise))

        def counted(function: Callable[..., Any], calls: Iterable[Any]) -> Iterator[Any]:
            for result in starmap(function, calls):
                progress(next(done), (len(job.passes()) + 1) * len(job.tiles))
                yield result

        finish, risks = partial(job.finish, job.solve(start, read, counted), with_risk=True), []
        finished = counted(finish, (job.read(read, tile) for tile in job.tiles))
        for tile, (image, risk) in zip(job.tiles, finished, strict=True):
            write(tile, image[0].cpu())
            risks.append(risk)
        return Streamed(noise, *expected_error(job.risk(start, risks), start.prepared))


@torch.no_grad()
def stream_stack(
    model: Denoiser,
    shape: StackShape,
    read: Callable[[Place], Piece],
    sigma: Sigma,
    write: Callable[[Place, Tensor], None],
    *,
    device: torch.device,
    progress: Callable[[int, int], None],
    starmap: Starmap = starmap,
) -> Streamed:
    """Denoise the frames of a stack together. `read` and `write` have pixels (z, C, h, w).

    `write` gets each place once: a run of frames at a time, and its tiles in row-major order.
    """

    def read_block(block: Block) -> Piece:
        rows = ([read(Place(block.frames, tile)) for tile in row] for row in block.window.grid())
        piece = side_by_side([side_by_side(row, -1) for row in rows], -2)
        require_finite(*piece)
        return map_tensors(lambda tensor: tensor.to(device), piece)

    job = StackJob(model.to(device), shape)
    asked = read_sigma(sigma, shape, device)
    asked = asked if isinstance(asked, Estimate) else shared_noise(asked)
    with full_precision(device):
        solution = job.solve(read_block, asked, lambda task: lambda *x: next(starmap(task, [x])))
        calls = ((place, solution, read_block(job.block(place))) for place in job.places)
        finished = starmap(partial(job.finish, with_risk=True), calls)
        for done, (place, block) in enumerate(zip(job.places, finished, strict=True), 1):
            write(place, block.image.cpu())
            progress(done, len(job.places))
    prepared = solution.prepared
    return Streamed(prepared.noise, *expected_error(block.risk or solution.risk, prepared))
