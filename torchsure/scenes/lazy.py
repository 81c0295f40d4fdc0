"""A denoiser's passes as a Dask graph. Dask does all the scheduling."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsure.artefacts.removal import Remove, artefacts_named
from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.prepared_noise import noise_reach
from torchsure.denoisers.stacks.blocks import Block, Place
from torchsure.denoisers.stacks.job import StackJob, StackSolution
from torchsure.denoisers.stacks.noise import shared_noise
from torchsure.denoisers.tiling import Job, Pass, Start, merge_all
from torchsure.noise.doubts import warn_of
from torchsure.noise.estimation.from_images import Asked, estimate_by_windows, read_sigma
from torchsure.noise.model import Estimate, Noise, Sigma
from torchsure.noise.sampling import sample_window
from torchsure.scenes.lazy_artefacts import cleaned_lazily
from torchsure.support.chunks import map_tensors
from torchsure.support.extras import needs_extra
from torchsure.support.images import (
    Array,
    as_tensor,
    require_image,
    require_mask,
    resolve_channel_axis,
)
from torchsure.support.precision import result_dtype
from torchsure.support.tiles import Piece, Tile, Window, checked_piece

with needs_extra("dask"):
    import dask.array as da
    from dask.delayed import delayed

Lazy = Any  # a Dask array, or a delayed value
_MERGED_TOGETHER = 8


class _Image(NamedTuple):
    """Lazy pixels (..., C, H, W), and their mask."""

    pixels: Lazy
    mask: Lazy | None

    def map(self, function: Callable[[Lazy], Lazy]) -> "_Image":
        return _Image(function(self.pixels), None if self.mask is None else function(self.mask))

    def inside(self, window: Window) -> "_Image":
        """The window's pixels, as delayed arrays."""
        grid = window.grid()

        def cut(array: Lazy) -> Lazy:
            joined = da.block([[tile.of(array) for tile in row] for row in grid]).rechunk(-1)
            return joined.to_delayed(optimize_graph=False).item()

        return self.map(cut)


def denoise_lazily(
    model: Denoiser,
    noisy: Lazy,
    sigma: Sigma,
    mask: Lazy | None,
    channel_axis: int | None,
    stack_axis: int | None = None,
    remove: Remove = None,
) -> Lazy:
    """`denoise` for a Dask array: nothing is read until the result is computed."""
    blank = as_tensor(np.zeros(1, noisy.dtype))
    require_image(blank.expand(noisy.shape))
    axis = resolve_channel_axis(noisy.shape, channel_axis) if noisy.ndim > 2 else -3
    image = _Image(noisy, None if mask is None else _spread(mask, noisy, axis))
    image = image.map(
        lambda array: array[None] if array.ndim == 2 else da.moveaxis(array, axis, -3)
    )
    shape, dtype = image.pixels.shape, blank.to(result_dtype(blank.dtype)).numpy().dtype
    asked = read_sigma(sigma, shape, torch.device("cpu"), axis)
    position = None if stack_axis is None else model.stack_position(noisy.ndim, stack_axis, axis)
    names = artefacts_named(remove)
    if not noisy.size:
        return noisy.astype(dtype)
    if names:
        image = image._replace(pixels=cleaned_lazily(*image, names, position, dtype))
    if position is None:
        denoised = _images(model, image, asked, dtype)
    else:
        denoised = _stacks(model, image, asked, position, dtype)
    denoised = denoised[0] if noisy.ndim == 2 else da.moveaxis(denoised, -3, axis)
    return denoised.rechunk(noisy.chunks)


def _images(model: Denoiser, image: _Image, asked: Asked, dtype: np.dtype[Any]) -> Lazy:
    shape = image.pixels.shape
    image = image.map(lambda array: array.reshape(-1, *shape[-3:]))
    job = model.tiled(shape[-3:], noise_reach(asked))
    # Small images go a chunk of them at a time, and large ones a tile at a time.
    small = not job.is_needed()
    counts = image.pixels.chunks[0] if small else [1] * len(image.pixels)
    takers = [itemgetter(slice(*rows)) for rows in pairwise(accumulate(counts, initial=0))]
    denoise = partial(_at_once, model) if small else partial(_by_tiles, job)
    parts = [denoise(image.map(take), map_tensors(take, asked), dtype) for take in takers]
    return da.concatenate(parts).reshape(shape)


def _stacks(
    model: Denoiser, image: _Image, asked: Asked, position: int, dtype: np.dtype[Any]
) -> Lazy:
    leading = image.pixels.shape[:-3]
    rows = np.moveaxis(np.arange(np.prod(leading)).reshape(leading), position, -1)
    image = image.map(lambda array: da.moveaxis(array, position, -4))
    job, stacks = StackJob(model, image.pixels.shape[-4:]), []
    for index in np.ndindex(rows.shape[:-1]):
        own = asked if isinstance(asked, Estimate) else _of_stack(asked, rows[index])
        stacks.append(_stack(job, image.map(itemgetter(index)), own, dtype))
    return da.moveaxis(da.stack(stacks).reshape(image.pixels.shape), -4, position)


def _of_stack(noise: Noise, rows: Array) -> Noise:
    """The noise of the stack whose frames are those `rows` of the batch."""
    own = slice(rows[0], rows[-1] + 1, max(1, rows[-1] - rows[-2:][0]))
    return shared_noise(map_tensors(itemgetter(own), noise))


def _stack(job: StackJob, stack: _Image, asked: Asked, dtype: np.dtype[Any]) -> Lazy:
    def read(block: Block) -> Lazy:
        return delayed(checked_piece)(
            *stack.map(itemgetter(slice(*block.frames))).inside(block.window)
        )

    def denoised(place: Place) -> Lazy:
        task = delayed(partial(_finish_block, job, place), pure=False)
        shape = (place.frames.length, job.shape[1], *(span.length for span in place.tile))
        return da.from_delayed(task(solution, read(job.block(place))), shape, dtype)

    solution = delayed(_after_warnings)(job.solve(read, asked, partial(delayed, pure=False)))
    return da.block([[[[denoised(place) for place in row] for row in slab]] for slab in job.grid])


def _spread(mask: Lazy, noisy: Lazy, axis: int) -> Lazy:
    """`mask` in the shape of `noisy`."""
    mask = da.asarray(mask.numpy(force=True) if isinstance(mask, torch.Tensor) else mask)
    stand_in = as_tensor(np.zeros(1, mask.dtype)).expand(mask.shape)
    if noisy.ndim == 2:
        require_mask(stand_in, noisy.shape)
        return da.broadcast_to(mask, noisy.shape)
    shape = da.moveaxis(noisy, axis, -3).shape
    if mask.ndim == noisy.ndim:
        mask, stand_in = da.moveaxis(mask, axis, -3), stand_in.movedim(axis, -3)
    require_mask(stand_in, shape)
    return da.moveaxis(da.broadcast_to(mask, shape), -3, axis)


def _at_once(model: Denoiser, image: _Image, asked: Asked, dtype: np.dtype[Any]) -> Lazy:
    return da.from_delayed(
        delayed(_denoise)(model, *image, _opaque(asked)), image.pixels.shape, dtype
    )


def _by_tiles(job: Job[Any], image: _Image, asked: Asked, dtype: np.dtype[Any]) -> Lazy:
    def read(window: Window) -> Lazy:
        return delayed(checked_piece)(*image.inside(window))

    noise = _opaque(asked)
    if isinstance(asked, Estimate):
        noise = estimate_by_windows(read, job.size, asked, defer=partial(delayed, pure=False))
    known = delayed(Start.of, pure=False)(noise, read(sample_window(job.size)))
    known = delayed(_after_warnings)(known)
    windows = {tile: job.window(tile) for tile in job.tiles}
    pieces = {tile: (*image.inside(w), _opaque(w)) for tile, w in windows.items()}

    def over_tiles(function: Callable[..., Any], task: Any) -> dict[Tile, Lazy]:
        shared = _opaque(task)
        return {tile: delayed(function)(shared, known, *piece) for tile, piece in pieces.items()}

    for step in job.passes():
        summaries = list(over_tiles(_summarise, step).values())
        while len(summaries) > 1:
            starts = range(0, len(summaries), _MERGED_TOGETHER)
            summaries = [delayed(merge_all)(summaries[i : i + _MERGED_TOGETHER]) for i in starts]
        known = delayed(step.conclude, pure=False)(known, summaries[0])
    finished = over_tiles(_finish, job)

    def block(tile: Tile) -> Lazy:
        shape = (*image.pixels.shape[:2], tile.rows.length, tile.columns.length)
        return da.from_delayed(finished[tile], shape, dtype)

    return da.block([[block(tile) for tile in row] for row in job.grid])


def _opaque(value: Any) -> Lazy:
    """Keep Dask from taking tuples and dataclasses apart."""
    return delayed(value, traverse=False, pure=False)


def _after_warnings(known: Start | StackSolution) -> Start | StackSolution:
    warn_of(known.prepared.noise.doubts)
    return known


@torch.no_grad()
def _denoise(model: Denoiser, pixels: Array, mask: Array | None, sigma: Sigma) -> Array:
    noisy, valid = checked_piece(pixels, mask)
    denoised: Array = model(noisy, sigma, mask=valid, channel_axis=1).numpy()
    return denoised


@torch.no_grad()
def _summarise(
    step: Pass[Any, Any, Any], known: Any, pixels: Array, mask: Array | None, window: Window
) -> Any:
    return step.summarise(known, checked_piece(pixels, mask), window)


@torch.no_grad()
def _finish(job: Job[Any], known: Any, pixels: Array, mask: Array | None, window: Window) -> Array:
    return job.finish(known, checked_piece(pixels, mask), window, with_risk=False).image.numpy()


@torch.no_grad()
def _finish_block(job: StackJob, place: Place, solution: StackSolution, piece: Piece) -> Array:
    return job.finish(place, solution, piece).image.numpy()
