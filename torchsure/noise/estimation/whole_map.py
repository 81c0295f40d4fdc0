"""The map of images that are larger than their sample, which is read tile by tile."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsure.artefacts.spikes import without_plain_spikes
from torchsure.noise.estimation.proposal import cells_like
from torchsure.noise.model import Noise
from torchsure.noise.sampling import SAMPLE_SIDE, known_pixels
from torchsure.noise.steps.base import Step
from torchsure.noise.steps.level_map import CELL, EstimatedMap
from torchsure.support.images import Size
from torchsure.support.tiles import Piece, Tile, Window

Defer = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Makes a function give a promise of its value, as Dask's `delayed` does."""


def at_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """The `Defer` that defers nothing."""
    return function


def with_whole_map(
    noise: Any, readers: Sequence[Callable[[Window], Any]], size: Size, defer: Defer
) -> Any:
    """The `noise` of a sample, with a row of its map for each image that the `readers` give."""
    if isinstance(noise, Noise) and not _maps(noise):
        return noise
    grid = Tile.whole(size).grid(SAMPLE_SIDE**2, 8 * CELL)
    cells = [
        [[defer(_cells)(noise, read(Window.of_tile(tile))) for tile in row] for row in grid]
        for read in readers
    ]
    return defer(_with_cells)(noise, cells, size)


def _maps(noise: Noise) -> list[EstimatedMap]:
    return [step for step in noise.all_steps if isinstance(step, EstimatedMap)]


def _cells(noise: Noise, piece: Piece) -> list[Tensor]:
    found: list[Tensor] = []
    for chain in noise.chains:
        for place in [n for n, step in enumerate(chain) if isinstance(step, EstimatedMap)]:
            images, valid = known_pixels(*piece, noise.surround)
            images = without_plain_spikes(images, valid)[0]
            for step in chain[:place]:
                images, valid = step.on_sample(images, valid)
            found.append(cells_like(_maps(noise)[len(found)], images * valid, valid))
    return found


def _with_cells(noise: Noise, cells: list[list[list[list[Tensor]]]], size: Size) -> Noise:
    maps = _maps(noise)

    def whole(step: Step) -> Step:
        if not isinstance(step, EstimatedMap):
            return step
        own = maps.index(step)
        slabs = [[torch.cat([tile[own] for tile in row], -1) for row in slab] for slab in cells]
        relative = torch.cat([torch.cat(rows, -2) for rows in slabs])
        return replace(step, relative=relative, height=size[0], width=size[1])

    return noise.map_steps(whole)
