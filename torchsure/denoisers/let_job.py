"""One solve for all tiles of a linear expansion, which gives what the untiled method gives."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchsure.denoisers.expected_error import closed_form_risk
from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.tiling import DenoisedTile, Job, Pass, Start, Tileable
from torchsure.denoisers.whitened_images import ImageInfo, LETWeights, WhitenedImages
from torchsure.noise.sampling import is_own_sample, sample_window
from torchsure.noise.surround import SURROUND_REACH
from torchsure.noise.survey import Survey
from torchsure.noise.whitening import Components, Mixing, find_components
from torchsure.risk.normal_equations import NormalEquations
from torchsure.support.images import ImageShape, Size
from torchsure.support.masks import FILL_REACH
from torchsure.support.tiles import Piece, Reach, Tile, Window


class LinearExpansion(Tileable, Protocol):
    """What the job needs of a `LETDenoiser`."""

    has_closed_form: bool
    mixing: Mixing

    def reach(self, size: Size) -> Reach: ...

    def gather(self, white: WhitenedImages, region: Tile) -> NormalEquations: ...

    def fit(self, equations: NormalEquations, info: ImageInfo) -> LETWeights: ...

    def weigh(self, white: WhitenedImages) -> LETWeights: ...

    def remove(self, white: WhitenedImages, region: Tile, weights: Tensor) -> Tensor: ...

    def named(self, weights: Tensor) -> dict[str, Tensor]: ...


class Whitening(NamedTuple):
    """What the pass for the channels' moments learns."""

    start: Start
    components: Components
    pixels: Tensor  # (B,), how many are valid


class LETSolution(NamedTuple):
    """All that a tile needs."""

    whitening: Whitening
    fit: LETWeights


class LETJob(Job[LETSolution]):
    """Passes for the channels' moments, and for the normal equations."""

    model: LinearExpansion

    def __init__(self, model: LinearExpansion, shape: ImageShape, halo: int) -> None:
        reach = model.reach(shape[1:])
        before = SURROUND_REACH + FILL_REACH + halo
        block = reach.block * (2 if halo else 1)  # A mosaic's planes have half the pixels.
        super().__init__(model, shape, Reach(reach.halo + before, block, reach.periodic))

    def passes(self) -> list[Pass[Any, Any, Any]]:
        return [Pass(self._survey, self._choose_components), Pass(self._gather, self._fit)]

    def finish(
        self, solution: LETSolution, piece: Piece, window: Window, *, with_risk: bool
    ) -> DenoisedTile:
        start, components, pixels = solution.whitening
        noisy = _noisy_window(start.prepared, piece, window)
        white = noisy.whiten(components, self.size)
        noise = self.model.remove(white, noisy.region, solution.fit.weights)
        image, removed, rare = noisy.restore(components, noise)
        if not (with_risk and self.model.has_closed_form and start.prepared.is_white):
            return DenoisedTile(image, None)
        # The divergence is the whole image's, so the first tile alone brings it.
        first = window == self.window(self.tiles[0])
        energy, divergence = noisy.total(removed.square()), solution.fit.divergence
        risk = closed_form_risk(energy, divergence * first, components, pixels * first, rare)
        return DenoisedTile(image, risk)

    def parameters(self, solution: LETSolution) -> dict[str, Tensor]:
        return self.model.named(solution.fit.weights)

    def _survey(self, start: Start, piece: Piece, window: Window) -> Survey:
        return _noisy_window(start.prepared, piece, window).survey()

    def _choose_components(self, start: Start, survey: Survey) -> Whitening:
        components = find_components(survey, start.prepared.stabilised, self.model.mixing)
        return Whitening(start, components, survey.count)

    def _gather(self, whitening: Whitening, piece: Piece, window: Window) -> NormalEquations:
        noisy = _noisy_window(whitening.start.prepared, piece, window)
        return self.model.gather(noisy.whiten(whitening.components, self.size), noisy.stable_core)

    def _fit(self, whitening: Whitening, equations: NormalEquations) -> LETSolution:
        info = whitening.start.prepared.info(whitening.components, self.size)
        return LETSolution(whitening, self.model.fit(equations, info))


class SampledLETJob(LETJob):
    """For costly terms: the weights are solved on the image's sample, which saves a pass."""

    def is_needed(self) -> bool:
        return super().is_needed() or not is_own_sample(self.size)

    def passes(self) -> list[Pass[Any, Any, Any]]:
        return [Pass(self._survey, self._weigh_sample)]

    def _weigh_sample(self, start: Start, survey: Survey) -> LETSolution:
        _, components, pixels = self._choose_components(start, survey)
        sample = _noisy_window(start.prepared, start.sample, sample_window(self.size))
        fit = self.model.weigh(sample.whiten(components, self.size))
        return LETSolution(Whitening(start, components, pixels), fit)


def _noisy_window(prepared: PreparedNoise, piece: Piece, window: Window) -> NoisyWindow:
    return NoisyWindow(prepared.within(window), *piece, window.core)
