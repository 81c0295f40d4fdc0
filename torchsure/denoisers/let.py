"""Methods that are linear in their weights, so that one solve serves any number of tiles."""

from abc import abstractmethod

from torch import Tensor

from torchsure.denoisers.pipeline import Estimate, Fit, Setting, White
from torchsure.denoisers.tiling import ExactJob, Job
from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.risk.normal_equations import NormalEquations
from torchsure.support.images import Shape, Size, size_of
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
    def gather(self, white: White, region: Tile) -> NormalEquations:
        """The normal equations of `region`."""

    @abstractmethod
    def fit(self, equations: NormalEquations, setting: Setting) -> Fit:
        """Solve the equations of a whole image."""

    @abstractmethod
    def remove(self, white: White, region: Tile, weights: Tensor) -> Tensor:
        """The estimate of the noise in `region`."""

    @abstractmethod
    def divergence(self, equations: NormalEquations, weights: Tensor, setting: Setting) -> Tensor:
        """The `Estimate.divergence` of given weights, which may be for a greater depth."""

    @abstractmethod
    def prior_weights(self, channels: int) -> Tensor:
        """Weights that serve a typical image, at the greatest depth."""

    def estimate(self, white: White, *, with_divergence: bool) -> Estimate:
        estimate = self.solve_in_memory(white)
        return estimate if self.has_closed_form else estimate._replace(divergence=None)

    def tiled(self, shape: Shape, kind: str) -> Job:
        return ExactJob(self, shape, kind)

    def solve_in_memory(self, white: White) -> Estimate:
        """Gather, fit and remove, on whole images."""
        whole = Tile.whole(size_of(white.pixels))
        weights, divergence = self.fit(self.gather(white, whole), white.setting)
        return Estimate(self.remove(white, whole, weights), divergence, {"weights": weights})
