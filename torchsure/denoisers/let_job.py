"""One solve for all tiles of a linear expansion, which gives what the untiled method gives."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchsure.denoisers.expected_error import closed_form_mse
from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.tiling import DenoisedTile, Job, Pass, Piece, Reader, Tileable, sum_of
from torchsure.denoisers.whitened_images import ImageInfo, LETWeights, WhitenedImages
from torchsure.noise.survey import Survey
from torchsure.noise.whitening import Components, Mixing, find_components
from torchsure.risk.normal_equations import NormalEquations
from torchsure.support.images import ImageShape, Size
from torchsure.support.tiles import Reach, Tile


class LinearExpansion(Tileable, Protocol):
    """What the job needs of a `LETDenoiser`."""

    has_closed_form: bool
    mixing: Mixing

    def reach(self, size: Size) -> Reach: ...

    def gather(self, white: WhitenedImages, region: Tile) -> NormalEquations: ...

    def fit(self, equations: NormalEquations, info: ImageInfo) -> LETWeights: ...

    def remove(self, white: WhitenedImages, region: Tile, weights: Tensor) -> Tensor: ...


class Whitening(NamedTuple):
    """What the first pass learns."""

    prepared: PreparedNoise
    components: Components
    pixels: Tensor  # (B,), how many are valid


class LETSolution(NamedTuple):
    """What the second pass learns."""

    whitening: Whitening
    fit: LETWeights


class LETJob(Job[LETSolution]):
    """Passes for the channels' moments, and for the normal equations."""

    model: LinearExpansion

    def __init__(self, model: LinearExpansion, shape: ImageShape, kind: str) -> None:
        super().__init__(model, shape, kind, model.reach(shape[1:]))

    def passes(self) -> list[Pass[Any, Any, Any]]:
        return [Pass(self._survey, self._choose_components), Pass(self._gather, self._fit)]

    def finish(
        self, solution: LETSolution, window: Piece, core: Tile, *, with_mse: bool
    ) -> DenoisedTile:
        prepared, components, _ = solution.whitening
        noisy = NoisyWindow(prepared, *window, core)
        white = noisy.whiten(components, self.size)
        noise = self.model.remove(white, noisy.region, solution.fit.weights)
        image, removed = noisy.restore(components, noise)
        summed = with_mse and self.model.has_closed_form and prepared.is_white
        return DenoisedTile(image, noisy.total(removed.square()) if summed else None)

    def mse(
        self, solution: LETSolution, terms: list[Tensor | None], source: Reader
    ) -> Tensor | None:
        prepared, components, pixels = solution.whitening
        if (energy := sum_of(terms)) is None:
            return self.sample_mse(prepared, source)
        return closed_form_mse(energy, solution.fit.divergence, components, pixels)

    def parameters(self, solution: LETSolution) -> dict[str, Tensor]:
        return {"weights": solution.fit.weights}

    def _survey(self, prepared: PreparedNoise, window: Piece, core: Tile) -> Survey:
        return NoisyWindow(prepared, *window, core).survey()

    def _choose_components(self, prepared: PreparedNoise, survey: Survey) -> Whitening:
        components = find_components(survey, prepared.stabilised, self.model.mixing)
        return Whitening(prepared, components, survey.count)

    def _gather(self, whitening: Whitening, window: Piece, core: Tile) -> NormalEquations:
        noisy = NoisyWindow(whitening.prepared, *window, core)
        return self.model.gather(noisy.whiten(whitening.components, self.size), core)

    def _fit(self, whitening: Whitening, equations: NormalEquations) -> LETSolution:
        info = whitening.prepared.info(whitening.components, self.size)
        return LETSolution(whitening, self.model.fit(equations, info))
