"""A large image as passes over its tiles, which any driver can run: a loop, a file, or Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.results import BatchResult
from torchsure.noise.sampling import sample_of
from torchsure.noise.stabilisers import stabiliser_reach
from torchsure.support.images import ImageShape
from torchsure.support.masks import FILL_REACH
from torchsure.support.precision import safe_divide
from torchsure.support.tiles import Reach, Tile, Window, mosaic

_BLOCK = 256
_OVERLAP = 64

Piece = tuple[Tensor, Tensor | None]
"""Pixels (B, C, h, w) and their mask."""
Reader = Callable[[Tile], Piece]


class Tileable(Protocol):
    """What a job needs of a denoiser."""

    has_mse: bool
    tile_values: int

    def solve_whole(
        self, prepared: PreparedNoise, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> BatchResult: ...


class Mergeable(Protocol):
    """Sums over pixels: those of disjoint tiles add up to those of the image."""

    def merge(self, other: Self) -> Self: ...


Summary = TypeVar("Summary", bound=Mergeable)
Known = TypeVar("Known")
Learnt = TypeVar("Learnt")
Solution = TypeVar("Solution")


class Pass(NamedTuple, Generic[Known, Summary, Learnt]):
    """One pass over all tiles. It takes what the pass before it learnt of the whole image."""

    summarise: Callable[[Known, Piece, Tile], Summary]  # from a window and its core
    conclude: Callable[[Known, Summary], Learnt]  # from the merged summaries


class DenoisedTile(NamedTuple):
    """A tile's pixels, and its terms (B,) of the sums that `Job.mse` needs."""

    image: Tensor
    error_terms: Tensor | None


class Job(ABC, Generic[Solution]):
    """The `passes` lead from the prepared noise to a solution, with which each tile is denoised.

    The layout depends on the image's `shape`, (C, H, W), and on the `kind` of its noise, but on
    none of its values: a lazy array can be laid out before it is read.
    """

    def __init__(self, model: Tileable, shape: ImageShape, kind: str, reach: Reach) -> None:
        self.model, self.size = model, shape[1:]
        self.reach = reach._replace(halo=reach.halo + FILL_REACH + 2 * stabiliser_reach(kind))
        # A tile much smaller than its halo would save no memory.
        pixels = max(model.tile_values // shape[0], (2 * self.reach.halo) ** 2)
        self.grid = Tile.whole(self.size).grid(pixels, max(_BLOCK, reach.block))
        self.tiles = [tile for row in self.grid for tile in row]

    def passes(self) -> list[Pass[Any, Any, Any]]:
        """In order; with none, the prepared noise is the solution."""
        return []

    @abstractmethod
    def finish(
        self, solution: Solution, window: Piece, core: Tile, *, with_mse: bool
    ) -> DenoisedTile:
        """Denoise the `core` of a window."""

    @abstractmethod
    def mse(self, solution: Solution, terms: list[Tensor | None], source: Reader) -> Tensor | None:
        """(B,): the expected error, given each tile's `error_terms`."""

    def parameters(self, solution: Solution) -> dict[str, Tensor]:
        """What was found for the image as a whole."""
        return {}

    def window(self, tile: Tile) -> Window:
        """What must be read for `tile`."""
        return Window.around(tile, self.size, self.reach)

    def read(self, source: Reader, tile: Tile) -> tuple[Piece, Tile]:
        """The window for `tile`, and its core."""
        window = self.window(tile)
        return window.read(source), window.core

    def solve(
        self, prepared: PreparedNoise, source: Reader, tick: Callable[[], None] = lambda: None
    ) -> Solution:
        """Run the passes in this process, with a `tick` after each tile."""

        def summaries(step: Pass[Known, Summary, Any], known: Known) -> Iterable[Summary]:
            for tile in self.tiles:
                yield step.summarise(known, *self.read(source, tile))
                tick()

        known: Any = prepared
        for step in self.passes():
            known = step.conclude(known, merge_all(summaries(step, known)))
        solution: Solution = known
        return solution

    def run_in_memory(
        self, prepared: PreparedNoise, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> BatchResult:
        """Denoise images (B, C, H, W)."""
        terms: list[Tensor | None] = []

        def source(tile: Tile) -> Piece:
            return tile.of(noisy), None if mask is None else tile.of(mask)

        def render(tile: Tile) -> Tensor:
            image, own = self.finish(solution, *self.read(source, tile), with_mse=with_mse)
            terms.append(own)
            return image

        solution = self.solve(prepared, source)
        image = mosaic(self.grid, render)
        mse = self.mse(solution, terms, source) if with_mse else None
        return BatchResult(image, mse, self.parameters(solution))

    def sample_mse(self, prepared: PreparedNoise, source: Reader) -> Tensor | None:
        """The expected error on a grid of blocks from the whole image, where tiles give none."""
        if not self.model.has_mse:
            return None
        return self.model.solve_whole(prepared, *sample_of(source, self.size), with_mse=True).mse


def merge_all(summaries: Iterable[Summary]) -> Summary:
    """The summary of disjoint tiles together."""
    return reduce(lambda first, second: first.merge(second), summaries)


def sum_of(terms: list[Tensor | None]) -> Tensor | None:
    """The sum of the tiles' `error_terms`, if they have any."""
    known = [term for term in terms if term is not None]
    return sum(known[1:], known[0]) if known else None


class OverlapJob(Job[PreparedNoise]):
    """Each window is solved on its own, so parameters vary a little from tile to tile."""

    def __init__(self, model: Tileable, shape: ImageShape, kind: str) -> None:
        super().__init__(model, shape, kind, Reach(_OVERLAP, _OVERLAP // 2))

    def finish(
        self, solution: PreparedNoise, window: Piece, core: Tile, *, with_mse: bool
    ) -> DenoisedTile:
        with_mse = with_mse and solution.is_white
        image, mse, _ = self.model.solve_whole(solution, *window, with_mse=with_mse)
        if mse is None:
            return DenoisedTile(core.of(image), None)
        count = NoisyWindow(solution, *window, core).value_count()
        return DenoisedTile(core.of(image), torch.stack([mse * count, count]))

    def mse(
        self, solution: PreparedNoise, terms: list[Tensor | None], source: Reader
    ) -> Tensor | None:
        total = sum_of(terms)
        return self.sample_mse(solution, source) if total is None else safe_divide(*total)
