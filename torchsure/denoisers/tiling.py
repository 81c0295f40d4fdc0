"""A large image as passes over its tiles, which any driver can run: a loop, a file, or Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchsure.denoisers.pipeline import Fit, Outcome, Plan, Stage, mean_squared_error
from torchsure.noise.sampling import sample_of
from torchsure.noise.survey import Survey
from torchsure.noise.whitening import Components, find_components
from torchsure.risk.normal_equations import NormalEquations
from torchsure.support.masks import FILL_REACH
from torchsure.support.precision import safe_divide
from torchsure.support.tiles import Reach, Tile, Window, mosaic

if TYPE_CHECKING:
    from torchsure.denoisers.base import Denoiser
    from torchsure.denoisers.let import LETDenoiser

_BLOCK = 256
_OVERLAP = 64

Piece = tuple[Tensor, Tensor | None]
"""Pixels (B, C, h, w) and their mask."""
Reader = Callable[[Tile], Piece]


class Pass(NamedTuple):
    """One reading of all tiles. Summaries have a `merge`; `conclude` makes the next state."""

    summarise: Callable[[Any, Piece, Tile], Any]  # (state, window, its core)
    conclude: Callable[[Any, Any], Any]  # (state, merged summaries)


class Finished(NamedTuple):
    """A denoised tile, and its terms (B,) of the sum that `Job.mse` needs."""

    image: Tensor
    tally: Tensor | None


class Job(ABC):
    """Run the `passes` in order from a state of None, then `finish` each tile."""

    def __init__(
        self, model: "Denoiser", plan: Plan, shape: tuple[int, int, int], reach: Reach
    ) -> None:
        self.model, self.plan, self.size = model, plan, shape[1:]
        margin = FILL_REACH + (0 if plan.stabiliser is None else 2 * plan.stabiliser.reach)
        self.reach = reach._replace(halo=reach.halo + margin)
        # A tile much smaller than its halo would save no memory.
        pixels = max(model.tile_values // shape[0], (2 * self.reach.halo) ** 2)
        self.grid = Tile.whole(self.size).grid(pixels, max(_BLOCK, reach.block))
        self.tiles = [tile for row in self.grid for tile in row]

    def passes(self) -> list[Pass]:
        """The readings that come before the last."""
        return []

    @abstractmethod
    def finish(self, state: Any, window: Piece, core: Tile, *, with_mse: bool) -> Finished:
        """Denoise the `core` of a window."""

    @abstractmethod
    def _white_mse(self, state: Any, tally: Tensor) -> Tensor: ...

    def parameters(self, state: Any) -> dict[str, Tensor]:
        """What was found for the image as a whole."""
        return {}

    def window(self, tile: Tile) -> Window:
        """What must be read for `tile`."""
        return Window.around(tile, self.size, self.reach)

    def read(self, source: Reader, tile: Tile) -> tuple[Piece, Tile]:
        """The window for `tile`, and its core."""
        window = self.window(tile)
        return window.read(source), window.core

    def solve(self, source: Reader, tick: Callable[[], None] = lambda: None) -> Any:
        """Run the passes in this process, with a `tick` after each tile."""

        def summaries(step: Pass, state: Any) -> Iterable[Any]:
            for tile in self.tiles:
                yield step.summarise(state, *self.read(source, tile))
                tick()

        state = None
        for step in self.passes():
            state = step.conclude(state, merge_all(summaries(step, state)))
        return state

    def mse(self, state: Any, tallies: list[Tensor | None], source: Reader) -> Tensor | None:
        """(B,): the expected error. Unless the noise is white, it is that of the image's sample."""
        if not self.plan.white:
            return self.model.solve_whole(
                self.plan, *sample_of(source, self.size), with_mse=True
            ).mse
        known = [tally for tally in tallies if tally is not None]
        return self._white_mse(state, sum(known[1:], known[0])) if known else None

    def run_in_memory(self, noisy: Tensor, mask: Tensor | None, *, with_mse: bool) -> Outcome:
        """Denoise images (B, C, H, W)."""
        tallies = []

        def source(tile: Tile) -> Piece:
            return tile.of(noisy), None if mask is None else tile.of(mask)

        def render(tile: Tile) -> Tensor:
            image, tally = self.finish(state, *self.read(source, tile), with_mse=with_mse)
            tallies.append(tally)
            return image

        state = self.solve(source)
        image = mosaic(self.grid, render)
        return Outcome(
            image, self.mse(state, tallies, source) if with_mse else None, self.parameters(state)
        )


def merge_all(summaries: Iterable[Any]) -> Any:
    """The summary of disjoint tiles together."""
    return reduce(lambda first, second: first.merge(second), summaries)


class OverlapJob(Job):
    """Each window is solved on its own, so parameters vary a little from tile to tile."""

    def __init__(self, model: "Denoiser", plan: Plan, shape: tuple[int, int, int]) -> None:
        super().__init__(model, plan, shape, Reach(_OVERLAP, _OVERLAP // 2))

    def finish(self, state: None, window: Piece, core: Tile, *, with_mse: bool) -> Finished:
        image, mse, _ = self.model.solve_whole(
            self.plan, *window, with_mse=with_mse and self.plan.white
        )
        if mse is None:
            return Finished(core.of(image), None)
        count = Stage(self.plan, *window, core).survey().count
        return Finished(core.of(image), torch.stack([mse * count, count]))

    def _white_mse(self, state: None, tally: Tensor) -> Tensor:
        return safe_divide(tally[0], tally[1])


class _Solved(NamedTuple):
    components: Components
    pixels: Tensor
    fit: Fit | None = None


class ExactJob(Job):
    """One solve for all tiles, which gives what the untiled method gives."""

    model: "LETDenoiser"

    def __init__(self, model: "LETDenoiser", plan: Plan, shape: tuple[int, int, int]) -> None:
        super().__init__(model, plan, shape, model.reach(shape[1:]))

    def passes(self) -> list[Pass]:
        return [Pass(self._survey, self._choose_components), Pass(self._gather, self._fit)]

    def finish(self, state: _Solved, window: Piece, core: Tile, *, with_mse: bool) -> Finished:
        stage = Stage(self.plan, *window, core)
        white = stage.whiten(state.components, self.size)
        noise = self.model.remove(white, stage.region, self.parameters(state)["weights"])
        image, removed = stage.restore(state.components, noise)
        return Finished(image, stage.energy(removed))

    def parameters(self, state: _Solved) -> dict[str, Tensor]:
        assert state.fit is not None
        return {"weights": state.fit.weights}

    def _white_mse(self, state: _Solved, tally: Tensor) -> Tensor:
        assert state.fit is not None
        return mean_squared_error(tally, state.fit.divergence, state.components, state.pixels)

    def _survey(self, state: None, window: Piece, core: Tile) -> Survey:
        return Stage(self.plan, *window, core).survey()

    def _choose_components(self, state: None, survey: Survey) -> _Solved:
        return _Solved(find_components(survey, self.plan.noise, self.model.mixing), survey.count)

    def _gather(self, state: _Solved, window: Piece, core: Tile) -> NormalEquations:
        return self.model.gather(
            Stage(self.plan, *window, core).whiten(state.components, self.size), core
        )

    def _fit(self, state: _Solved, equations: NormalEquations) -> _Solved:
        setting = self.plan.setting(state.components, self.size)
        return state._replace(fit=self.model.fit(equations, setting))
