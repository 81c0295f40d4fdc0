"""Stacks that are tensors."""

from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.denoisers.expected_error import expected_error
from torchsure.denoisers.results import Result
from torchsure.denoisers.stacks.blocks import Block, Place
from torchsure.denoisers.stacks.job import StackJob
from torchsure.denoisers.stacks.members import Stackable
from torchsure.denoisers.stacks.noise import by_frame, shared_noise
from torchsure.noise.estimation.from_images import (
    Asked,
    as_asked,
    for_caller,
    is_estimated,
    resolve_noise,
)
from torchsure.noise.mixed import concatenated
from torchsure.noise.model import Noise, Sigma
from torchsure.risk.sure import Risk
from torchsure.support.chunks import join, map_tensors
from torchsure.support.images import ImageBatch, size_of
from torchsure.support.precision import working_dtype
from torchsure.support.tiles import Piece


class _Solved(NamedTuple):
    image: Tensor  # (Z, C, H, W)
    mse: Tensor | None  # (1,)
    doubts: Tensor  # (1, doubts)
    weights: Tensor  # (1, members)


def solve_stacks(
    model: Stackable, batch: ImageBatch, sigma: Sigma, position: int, *, with_mse: bool
) -> Result:
    """Denoise a batch that is not empty, whose leading axis at `position` runs over frames."""
    frames, others = (
        batch.leading[position],
        batch.leading[:position] + batch.leading[position + 1 :],
    )

    def as_stacks(rows: Tensor) -> Tensor:
        return (
            batch.unfold(rows).movedim(position, len(others)).reshape(-1, frames, *rows.shape[1:])
        )

    def as_rows(stacks: Tensor) -> Tensor:
        """From (stacks · frames, ...) to the batch's own order."""
        own = stacks.shape[1:]
        return (
            stacks.reshape(*others, frames, *own).movedim(len(others), position).reshape(-1, *own)
        )

    given = None if is_estimated(sigma) else resolve_noise(sigma, batch)
    stacks, parts, noises = map_tensors(as_stacks, (batch.pixels, batch.mask, given)), [], []
    job = StackJob(model, (frames, batch.pixels.shape[1], *size_of(batch.pixels)))
    for index in range(len(stacks[0])):
        noisy, mask, own = map_tensors(itemgetter(index), stacks)
        asked = as_asked(sigma) if own is None else shared_noise(own)
        part, noise = _solve(job, (noisy, mask), asked, with_mse=with_mse)
        parts.append(part)
        noises.append(by_frame(noise, frames))
    image, mse, doubts, weights = (
        column[0] if len(column) == 1 or column[0] is None else torch.cat(column)
        for column in zip(*parts, strict=True)
    )
    like = image.new_empty((), dtype=working_dtype(image.dtype))
    mse, weights, doubts = map_tensors(
        lambda rows: rows.to(like).reshape(others + rows.shape[1:]), (mse, weights, doubts)
    )
    noise = for_caller(given or map_tensors(as_rows, concatenated(noises)), batch)
    return Result.of(batch.restore(as_rows(image)), mse, noise, {"members": weights}, doubts)


def _solve(job: StackJob, stack: Piece, asked: Asked, *, with_mse: bool) -> tuple[_Solved, Noise]:
    def read(block: Block) -> Piece:
        return map_tensors(lambda whole: block.window.of(whole[slice(*block.frames)]), stack)

    def render(place: Place) -> Tensor:
        image, own = job.finish(place, solution, read(job.block(place)), with_risk=with_mse)
        risks.append(own or solution.risk)
        return image

    solution = job.solve(read, asked)
    risks: list[Risk] = []
    count, _, height, width = job.shape
    slabs = (
        join((join(map(render, row), width, -1) for row in slab), height, -2) for slab in job.grid
    )
    image, noise = join(slabs, count), solution.prepared.noise
    error = expected_error(risks[0] if with_mse else None, solution.prepared)
    return _Solved(image, *error, solution.weights[None]), noise
