"""A stack as tasks on its blocks, which run at once, or later as a Dask graph."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsure.denoisers.expected_error import probed_risk
from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.stacks import blocks
from torchsure.denoisers.stacks.blocks import Block, Place, StackShape
from torchsure.denoisers.stacks.events import NOTABLE_SHARE
from torchsure.denoisers.stacks.members import Members, Stackable, summed
from torchsure.denoisers.stacks.noise import (
    in_frames,
    side_by_side,
    with_steady_map,
    without_blank_frames,
)
from torchsure.denoisers.tiling import DenoisedTile
from torchsure.noise.doubts import Doubt
from torchsure.noise.estimation.choice import KINDS_WITH_MAPS
from torchsure.noise.estimation.from_images import Asked, doubting_stripes, estimate_from_sample
from torchsure.noise.estimation.whole_map import Defer, at_once, with_whole_map
from torchsure.noise.model import Estimate, Noise
from torchsure.risk.sure import Risk
from torchsure.support.images import size_of
from torchsure.support.precision import result_dtype, working_dtype
from torchsure.support.tiles import Piece, Span, Window

Deferred = Any
"""A value, or Dask's promise of one."""
Read = Callable[[Block], Deferred]
"""Gives the block's `Piece`, (z, C, h, w)."""

_MAPPED_FRAMES = 4
_MOST_PROBED_VALUES = 2**21


class StackSolution(NamedTuple):
    """All that a block needs, and the risk on the boxes from which it was found."""

    prepared: PreparedNoise
    weights: Tensor
    risk: Risk
    shared: Tensor  # (1,): see `shared_noise_share`


class StackJob:
    """The layout depends on the stack's `shape`, but on none of its values."""

    def __init__(self, model: Stackable, shape: StackShape) -> None:
        self.shape, self.members = shape, Members(model, shape[0])
        estimators = self.members.temporal
        self.halo = max((each.halo for each in estimators), default=0)
        step = max((each.step for each in estimators), default=1)
        self.grid = blocks.places(shape, 2 * model.tile_values, step)
        self.places = [place for slab in self.grid for row in slab for place in row]

    def solve(self, read: Read, noise: Asked, defer: Defer = at_once) -> Deferred:
        """The `StackSolution`, given the stack's `shared_noise` or what to estimate."""
        pieces = [[read(block) for block in row] for row in blocks.noise_blocks(self.shape)]
        sample = defer(_mosaic)(pieces)
        probes = [read(block) for block in blocks.probe_blocks(self.shape)]
        if isinstance(noise, Noise):
            return defer(partial(self._weigh, noise))(sample, probes)
        found = defer(doubting_stripes)(self._estimate(read, sample, noise, defer), pieces[0][0])
        return defer(self._weigh)(found, sample, probes)

    def block(self, place: Place) -> Block:
        """What must be read for `place`."""
        return blocks.block_around(place, self.shape, self.halo)

    def finish(
        self, place: Place, solution: StackSolution, piece: Piece, *, with_risk: bool = False
    ) -> DenoisedTile:
        """Denoise `place`, given its block. Only a small stack's risk is measured on all of it."""
        block, dtype = self.block(place), piece[0].dtype
        prepared = _in_block(solution.prepared, block)
        noisy, mask = without_blank_frames((piece[0].to(working_dtype(dtype)), piece[1]))

        def denoise(frames: Tensor) -> Tensor:
            return self.members.denoise(
                prepared, (frames, mask), block.core_frames, solution.weights
            )

        image, risk = denoise(noisy), None
        if with_risk and len(self.places) == 1 and noisy.numel() <= _MOST_PROBED_VALUES:
            window = NoisyWindow(prepared, noisy, mask)
            removed = (
                noisy - image if window.mask is None else (noisy - image).where(window.mask, 0)
            )
            mask = window.mask
            risk = summed(probed_risk(window, removed, denoise, solution.shared))
        return DenoisedTile(block.window.core.of(image).to(result_dtype(dtype)), risk)

    def _estimate(self, read: Read, sample: Deferred, asked: Estimate, defer: Defer) -> Deferred:
        noise = defer(partial(estimate_from_sample, asked))(sample)

        def reader(frames: Span) -> Callable[[Window], Deferred]:
            return lambda window: read(Block.of(frames, window))

        readers = [reader(frames) for frames in Span(0, self.shape[0]).split(_MAPPED_FRAMES)]
        if asked.kind not in KINDS_WITH_MAPS:
            return noise
        return defer(with_steady_map)(with_whole_map(noise, readers, self.shape[2:], defer))

    def _weigh(self, noise: Noise, sample: Piece, probes: list[Piece]) -> StackSolution:
        prepared, size = PreparedNoise.of(noise, *sample), size_of(probes[0][0])
        boxes = [_in_block(prepared, box).noise.steps for box in blocks.probe_blocks(self.shape)]

        def in_a_row(*parts: Tensor) -> Tensor:
            return torch.cat([part.expand(-1, -1, *size) for part in parts], -1)

        steps = tuple(
            first.map_pixels(in_a_row, *rest) for first, *rest in zip(*boxes, strict=True)
        )
        own = prepared._replace(noise=replace(noise, chains=(steps,)))
        with torch.no_grad():
            weights, risk, shared = self.members.weigh(own, _mosaic([probes]))
        doubts = prepared.remainder.doubts + Doubt.SHARED_BY_FRAMES.where(shared > NOTABLE_SHARE)
        prepared = prepared._replace(remainder=prepared.remainder._replace(doubts=doubts))
        return StackSolution(prepared, weights, risk, shared)


def _in_block(prepared: PreparedNoise, block: Block) -> PreparedNoise:
    return prepared._replace(noise=in_frames(prepared.noise, block.frames).within(block.window))


def _mosaic(pieces: list[list[Piece]]) -> Piece:
    rows = (list(map(without_blank_frames, row)) for row in pieces)
    return side_by_side([side_by_side(row, -1) for row in rows], -2)
