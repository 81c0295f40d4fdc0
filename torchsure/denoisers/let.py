"""Methods that are linear in their weights, so that one solve serves any number of tiles."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from torchsure.denoisers.let_job import LETJob
from torchsure.denoisers.tiling import Job
from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.denoisers.whitened_images import ImageInfo, LETWeights, RemovedNoise, WhitenedImages
from torchsure.risk.normal_equations import NormalEquations
from torchsure.support.images import ImageShape, Size, size_of
from torchsure.support.tiles import Reach, Tile


class LETDenoiser(WhitenedDenoiser):
    """A linear expansion of thresholds, in three steps: `gather`, `fit`, `remove`.

    The equations of disjoint regions merge to those of the whole image. A region can therefore be
    gathered, and later denoised, from any window that holds its surroundings up to `reach`.
    """

    has_closed_form = True

    @abstractmethod
    def reach(self, size: Size) -> Reach:
        """What a pixel's result depends on, in an image of `size`."""

    @abstractmethod
    def gather(self, white: WhitenedImages, region: Tile) -> NormalEquations:
        """The normal equations of `region`."""

    @abstractmethod
    def fit(self, equations: NormalEquations, info: ImageInfo) -> LETWeights:
        """Solve the equations of a whole image."""

    @abstractmethod
    def remove(self, white: WhitenedImages, region: Tile, weights: Tensor) -> Tensor:
        """The estimate of the noise in `region`."""

    def weigh(self, white: WhitenedImages) -> LETWeights:
        """Gather and fit, on whole images."""
        return self.fit(self.gather(white, Tile.whole(size_of(white.pixels))), white.info)

    def named(self, weights: Tensor) -> dict[str, Tensor]:
        """`weights` as `Result.parameters`."""
        return {"weights": weights}

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        estimate = self.solve_in_memory(white)
        return estimate if self.has_closed_form else estimate._replace(divergence=None)

    def tiled(self, shape: ImageShape, halo: int) -> Job[Any]:
        return LETJob(self, shape, halo)

    def solve_in_memory(self, white: WhitenedImages) -> RemovedNoise:
        """Gather, fit and remove, on whole images."""
        weights, divergence = self.weigh(white)
        removed = self.remove(white, Tile.whole(size_of(white.pixels)), weights)
        return RemovedNoise(removed, divergence, self.named(weights))


class ClosedFormLET(LETDenoiser):
    """An expansion whose divergence is known for any weights, so that a layer can train them."""

    @abstractmethod
    def divergence(self, equations: NormalEquations, weights: Tensor, info: ImageInfo) -> Tensor:
        """The `RemovedNoise.divergence` of given weights, which may be for a greater depth."""

    @abstractmethod
    def prior_weights(self, channels: int) -> Tensor:
        """Weights that serve a typical image, at the greatest depth."""
