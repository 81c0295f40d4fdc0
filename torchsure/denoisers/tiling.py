"""A large image as passes over its tiles, which any driver can run: a loop, a file, or Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from itertools import starmap
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from torch import Tensor

from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.results import BatchResult
from torchsure.noise.mixed import for_each_model
from torchsure.noise.model import Noise
from torchsure.noise.sampling import sample_of, sample_window
from torchsure.risk.sure import Risk
from torchsure.support.chunks import map_tensors
from torchsure.support.images import ImageShape
from torchsure.support.precision import safe_divide
from torchsure.support.tiles import Piece, Reach, Reader, Tile, Window, mosaic

_BLOCK = 256
OVERLAP = Reach(halo=96, block=32)

Starmap = Callable[[Callable[..., Any], Iterable[Any]], Iterator[Any]]
"""As `itertools.starmap`, but it may read ahead, and make the calls in other processes."""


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


class Start(NamedTuple):
    """What is known of an image before the first pass."""

    prepared: PreparedNoise
    sample: Piece  # the pixels of its `sample_window`

    @classmethod
    def of(cls, noise: Noise, sample: Piece) -> Self:
        """For images that have one chain."""
        return for_each_model(lambda own: cls(PreparedNoise.of(own, *sample), sample), noise=noise)


class Pass(NamedTuple, Generic[Known, Summary, Learnt]):
    """One pass over all tiles. It takes what the pass before it learnt of the whole image."""

    summarise: Callable[[Known, Piece, Window], Summary]
    conclude: Callable[[Known, Summary], Learnt]  # from the merged summaries


class DenoisedTile(NamedTuple):
    """A tile's pixels, and its part of the image's risk if it can tell that."""

    image: Tensor
    risk: Risk | None


class Job(ABC, Generic[Solution]):
    """The `passes` lead from the `Start` to a solution, with which each tile is denoised.

    The layout depends on the image's `shape`, (C, H, W), but on none of its values: a lazy array
    can be laid out before it is read.
    """

    def __init__(self, model: Tileable, shape: ImageShape, reach: Reach) -> None:
        self.model, self.size, self.reach = model, shape[1:], reach
        # A tile much smaller than its halo would save no memory.
        pixels = max(model.tile_values // shape[0], (2 * reach.halo) ** 2)
        self.grid = Tile.whole(self.size).grid(pixels, max(_BLOCK, reach.block))
        self.tiles = [tile for row in self.grid for tile in row]

    def is_needed(self) -> bool:
        """False if the image may as well be solved whole."""
        return len(self.tiles) > 1

    def passes(self) -> list[Pass[Any, Any, Any]]:
        """In order; with none, the start is the solution."""
        return []

    @abstractmethod
    def finish(
        self, solution: Solution, piece: Piece, window: Window, *, with_risk: bool
    ) -> DenoisedTile:
        """Denoise the core of `window`, whose pixels are the `piece`."""

    def parameters(self, solution: Solution) -> dict[str, Tensor]:
        """What was found for the image as a whole."""
        return {}

    def window(self, tile: Tile) -> Window:
        """What must be read for `tile`."""
        return Window.around(tile, self.size, self.reach)

    def read(self, source: Reader, tile: Tile) -> tuple[Piece, Window]:
        """The window for `tile`, with its pixels first."""
        window = self.window(tile)
        return window.read(source), window

    def solve(self, start: Start, source: Reader, starmap: Starmap = starmap) -> Solution:
        """Run the passes."""
        known: Any = start
        for step in self.passes():
            windows = (self.read(source, tile) for tile in self.tiles)
            known = step.conclude(
                known, merge_all(starmap(partial(step.summarise, known), windows))
            )
        solution: Solution = known
        return solution

    def risk(self, start: Start, parts: list[Risk | None]) -> Risk | None:
        """The image's, from its tiles' `parts`; where they have none, that of its sample."""
        if known := [part for part in parts if part is not None]:
            return merge_all(known)
        if not self.model.has_mse:
            return None
        prepared = start.prepared.within(sample_window(self.size))
        return self.model.solve_whole(prepared, *start.sample, with_mse=True).risk

    def run_in_memory(
        self, prepared: PreparedNoise, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> BatchResult:
        """Denoise images (B, C, H, W)."""
        risks: list[Risk | None] = []

        def source(tile: Tile) -> Piece:
            return map_tensors(tile.of, (noisy, mask))

        def render(tile: Tile) -> Tensor:
            image, risk = self.finish(solution, *self.read(source, tile), with_risk=with_mse)
            risks.append(risk)
            return image

        start = Start(prepared, sample_of(source, self.size))
        solution = self.solve(start, source)
        image = mosaic(self.grid, render)
        risk = self.risk(start, risks) if with_mse else None
        return BatchResult(image, risk, self.parameters(solution))


def merge_all(summaries: Iterable[Summary]) -> Summary:
    """The summary of disjoint tiles together."""
    return reduce(lambda first, second: first.merge(second), summaries)


class OverlapJob(Job[Start]):
    """Each window is solved on its own, so parameters vary a little from tile to tile."""

    def __init__(self, model: Tileable, shape: ImageShape) -> None:
        super().__init__(model, shape, OVERLAP)

    def finish(
        self, solution: Start, piece: Piece, window: Window, *, with_risk: bool
    ) -> DenoisedTile:
        prepared, core = solution.prepared.within(window), window.core
        with_risk = with_risk and prepared.is_white
        image, risk, _ = self.model.solve_whole(prepared, *piece, with_mse=with_risk)
        if risk is not None:
            share = safe_divide(NoisyWindow(prepared, *piece, core).value_count(), risk.values)
            risk = Risk(*(share * term for term in risk))
        return DenoisedTile(core.of(image), risk)
