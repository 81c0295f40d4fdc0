"""Denoise an image that is read and written by windows, and never held whole."""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.tiling import Piece, Reader
from torchsure.noise.estimation import resolve_noise
from torchsure.noise.model import Sigma
from torchsure.noise.sampling import sample_of
from torchsure.support.checks import require_finite
from torchsure.support.chunks import map_tensors
from torchsure.support.images import ImageBatch, ImageShape
from torchsure.support.tiles import Tile


class Source(NamedTuple):
    """An image of `shape`, (C, H, W); `read` gives a rectangle's pixels and mask, (C, h, w).

    The mask is None either for every rectangle or for none.
    """

    shape: ImageShape
    read: Reader

    def sample(self) -> Piece:
        """The part that the noise is estimated from, the same as for the image in memory."""
        return sample_of(self.read, self.shape[1:])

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
    progress: Callable[[int, int], None] | None = None,
) -> Tensor | None:
    """Denoise `source`, and return its expected mean squared error.

    `write` gets each tile once, in row-major order, with its pixels (C, h, w) on the CPU.
    `progress` gets the number of windows done, and their total.
    """
    prepared = prepare_noise(map_tensors(lambda x: x.to(device), source.sample()), sigma)
    job = model.to(device).tiled(source.shape, prepared.noise.kind)
    read, done = source.batch_of_one(device), count(1)

    def tick() -> None:
        if progress is not None:
            progress(next(done), (len(job.passes()) + 1) * len(job.tiles))

    solution, terms = job.solve(prepared, read, tick), []
    for tile in job.tiles:
        image, own = job.finish(solution, *job.read(read, tile), with_mse=True)
        write(tile, image[0].cpu())
        terms.append(own)
        tick()
    mse = job.mse(solution, terms, read)
    return None if mse is None else mse[0].cpu()


def prepare_noise(sample: Piece, sigma: Sigma) -> PreparedNoise:
    """The noise of one image, given its `sample`, (C, h, w)."""
    batch = ImageBatch.of(*sample, channel_axis=0)
    return PreparedNoise.of(resolve_noise(sigma, batch), batch.pixels, batch.mask)
