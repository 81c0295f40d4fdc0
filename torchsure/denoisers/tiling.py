"""A large image as passes over its tiles, which any driver can run: a loop, a file, or Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsure.denoisers.pipeline import Fit, Outcome, Plan, Stage, mean_squared_error
from torchsure.noise.sampling import sample_of
from torchsure.noise.stabilisers import stabiliser_reach
from torchsure.noise.survey import Survey
from torchsure.noise.whitening import Components, find_components
from torchsure.risk.normal_equations import NormalEquations
from torchsure.support.images import Shape
from torchsure.support.masks import FILL_REACH
from torchsure.support.precision import safe_divide
from torchsure.support.tiles import Reach, Tile, Window, mosaic

if TYPE_CHECKING:
    from torchsure.denoisers.base import Denoiser
    from torchsure.denoisers.let import LETDenoiser

Summary = TypeVar("Summary", Survey, NormalEquations)

_BLOCK = 256
_OVERLAP = 64

Piece = tuple[Tensor, Tensor | None]
"""Pixels (B, C, h, w) and their mask."""
Reader = Callable[[Tile], Piece]


class State(NamedTuple):
    """What is known of the whole image. It starts as a plan, and each pass adds to it."""

    plan: Plan
    components: Components | None = None
    pixels: Tensor | None = None  # (B,), how many are valid
    fit: Fit | None = None

    def parameters(self) -> dict[str, Tensor]:
        """What was found for the image as a whole."""
        return {} if self.fit is None else {"weights": self.fit.weights}


class Pass(NamedTuple):
    """One reading of all tiles. Summaries have a `merge`."""

    summarise: Callable[[State, Piece, Tile], Any]  # (state, window, its core)
    conclude: Callable[[State, Any], State]  # (state, merged summaries)


class Finished(NamedTuple):
    """A denoised tile, and its terms (B,) of the sum that `Job.mse` needs."""

    image: Tensor
    tally: Tensor | None


class Job(ABC):
    """Run the `passes` in order, then `finish` each tile.

    The layout depends on the image's `shape`, (C, H, W), and on the `kind` of its noise, but on
    none of its values: a lazy array can be laid out before it is read.
    """

    def __init__(self, model: "Denoiser", shape: Shape, kind: str, reach: Reach) -> None:
        self.model, self.size = model, shape[1:]
        self.reach = reach._replace(halo=reach.halo + FILL_REACH + 2 * stabiliser_reach(kind))
        # A tile much smaller than its halo would save no memory.
        pixels = max(model.tile_values // shape[0], (2 * self.reach.halo) ** 2)
        self.grid = Tile.whole(self.size).grid(pixels, max(_BLOCK, reach.block))
        self.tiles = [tile for row in self.grid for tile in row]

    def passes(self) -> list[Pass]:
        """The readings that come before the last."""
        return []

    @abstractmethod
    def finish(self, state: State, window: Piece, core: Tile, *, with_mse: bool) -> Finished:
        """Denoise the `core` of a window."""

    @abstractmethod
    def _white_mse(self, state: State, tally: Tensor) -> Tensor: ...

    def window(self, tile: Tile) -> Window:
        """What must be read for `tile`."""
        return Window.around(tile, self.size, self.reach)

    def read(self, source: Reader, tile: Tile) -> tuple[Piece, Tile]:
        """The window for `tile`, and its core."""
        window = self.window(tile)
        return window.read(source), window.core

    def solve(self, plan: Plan, source: Reader, tick: Callable[[], None] = lambda: None) -> State:
        """Run the passes in this process, with a `tick` after each tile."""

        def summaries(step: Pass, state: State) -> Iterable[Any]:
            for tile in self.tiles:
                yield step.summarise(state, *self.read(source, tile))
                tick()

        state = State(plan)
        for step in self.passes():
            state = step.conclude(state, merge_all(summaries(step, state)))
        return state

    def mse(self, state: State, tallies: list[Tensor | None], source: Reader) -> Tensor | None:
        """(B,): the expected error; where the tiles give no tally, that of the image's sample."""
        if known := [tally for tally in tallies if tally is not None]:
            return self._white_mse(state, sum(known[1:], known[0]))
        if not self.model.has_mse:
            return None
        return self.model.solve_whole(state.plan, *sample_of(source, self.size), with_mse=True).mse

    def run_in_memory(
        self, plan: Plan, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> Outcome:
        """Denoise images (B, C, H, W)."""
        tallies: list[Tensor | None] = []

        def source(tile: Tile) -> Piece:
            return tile.of(noisy), None if mask is None else tile.of(mask)

        def render(tile: Tile) -> Tensor:
            image, tally = self.finish(state, *self.read(source, tile), with_mse=with_mse)
            tallies.append(tally)
            return image

        state = self.solve(plan, source)
        image = mosaic(self.grid, render)
        mse = self.mse(state, tallies, source) if with_mse else None
        return Outcome(image, mse, state.parameters())


def merge_all(summaries: Iterable[Summary]) -> Summary:
    """The summary of disjoint tiles together."""
    return reduce(lambda first, second: first.merge(second), summaries)


class OverlapJob(Job):
    """Each window is solved on its own, so parameters vary a little from tile to tile."""

    def __init__(self, model: "Denoiser", shape: Shape, kind: str) -> None:
        super().__init__(model, shape, kind, Reach(_OVERLAP, _OVERLAP // 2))

    def finish(self, state: State, window: Piece, core: Tile, *, with_mse: bool) -> Finished:
        plan = state.plan
        image, mse, _ = self.model.solve_whole(plan, *window, with_mse=with_mse and plan.white)
        if mse is None:
            return Finished(core.of(image), None)
        count = Stage(plan, *window, core).value_count()
        return Finished(core.of(image), torch.stack([mse * count, count]))

    def _white_mse(self, state: State, tally: Tensor) -> Tensor:
        return safe_divide(tally[0], tally[1])


class ExactJob(Job):
    """One solve for all tiles, which gives what the untiled method gives."""

    model: "LETDenoiser"

    def __init__(self, model: "LETDenoiser", shape: Shape, kind: str) -> None:
        super().__init__(model, shape, kind, model.reach(shape[1:]))

    def passes(self) -> list[Pass]:
        return [Pass(self._survey, self._choose_components), Pass(self._gather, self._fit)]

    def finish(self, state: State, window: Piece, core: Tile, *, with_mse: bool) -> Finished:
        assert state.components is not None
        assert state.fit is not None
        stage = Stage(state.plan, *window, core)
        white = stage.whiten(state.components, self.size)
        noise = self.model.remove(white, stage.region, state.fit.weights)
        image, removed = stage.restore(state.components, noise)
        tallied = with_mse and self.model.has_closed_form and state.plan.white
        return Finished(image, stage.energy(removed) if tallied else None)

    def _white_mse(self, state: State, tally: Tensor) -> Tensor:
        _, components, pixels, fit = state
        assert components is not None
        assert pixels is not None
        assert fit is not None
        return mean_squared_error(tally, fit.divergence, components, pixels)

    def _survey(self, state: State, window: Piece, core: Tile) -> Survey:
        return Stage(state.plan, *window, core).survey()

    def _choose_components(self, state: State, survey: Survey) -> State:
        components = find_components(survey, state.plan.noise, self.model.mixing)
        return state._replace(components=components, pixels=survey.count)

    def _gather(self, state: State, window: Piece, core: Tile) -> NormalEquations:
        assert state.components is not None
        white = Stage(state.plan, *window, core).whiten(state.components, self.size)
        return self.model.gather(white, core)

    def _fit(self, state: State, equations: NormalEquations) -> State:
        assert state.components is not None
        setting = state.plan.setting(state.components, self.size)
        return state._replace(fit=self.model.fit(equations, setting))
