"""Methods that are linear in their weights, so that one solve serves any number of tiles."""

from abc import abstractmethod

from torch import Tensor

from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.pipeline import Estimate, Fit, Plan, Setting, White
from torchsure.denoisers.tiling import ExactJob, Job
from torchsure.risk.normal_equations import NormalEquations
from torchsure.support.images import Size, size_of
from torchsure.support.tiles import Reach, Tile


class LETDenoiser(Denoiser):
    """A linear expansion of thresholds, in three steps: `gather`, `fit`, `remove`.

    The equations of disjoint regions merge to those of the whole image. A region can therefore be
    gathered, and later denoised, from any window that holds its surroundings up to `reach`.
    """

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

    def estimate(self, white: White, *, with_divergence: bool) -> Estimate:
        return self.in_two_passes(white)

    def tiled(self, plan: Plan, shape: tuple[int, int, int]) -> Job:
        return ExactJob(self, plan, shape)

    def in_two_passes(self, white: White) -> Estimate:
        """Gather, fit and remove, on whole images."""
        whole = Tile.whole(size_of(white.pixels))
        weights, divergence = self.fit(self.gather(white, whole), white.setting)
        return Estimate(self.remove(white, whole, weights), divergence, {"weights": weights})
