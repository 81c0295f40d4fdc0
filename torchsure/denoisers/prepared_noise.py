"""What is settled for whole images before any window of them is denoised."""

from typing import NamedTuple

from torch import Tensor

from torchsure.denoisers.whitened_images import ImageInfo
from torchsure.noise.model import Noise
from torchsure.noise.stabilisers import Stabiliser, stabiliser_for
from torchsure.noise.whitening import Components
from torchsure.support.images import Size
from torchsure.support.tiles import Window


class PreparedNoise(NamedTuple):
    """The noise of a batch, with the change that makes it white and Gaussian."""

    noise: Noise
    stabiliser: Stabiliser | None
    present: Tensor | None  # (B, C): the channels that have any valid value

    @classmethod
    def of(cls, noise: Noise, images: Tensor, mask: Tensor | None) -> "PreparedNoise":
        """From images (B, C, H, W), or their sample."""
        present = None if mask is None else mask.any((-2, -1))
        return cls(noise, stabiliser_for(noise, images, mask), present)

    @property
    def is_white(self) -> bool:
        return self.stabiliser is None

    @property
    def stabilised(self) -> Noise:
        """The white noise that the method meets."""
        return self.noise if self.stabiliser is None else self.stabiliser.noise

    def within(self, window: Window) -> "PreparedNoise":
        """For the pixels of `window`, as a `NoisyWindow` needs it."""
        return self._replace(noise=self.noise.within(window))

    def info(self, components: Components, size: Size) -> ImageInfo:
        """For whole images of `size`."""
        if self.stabiliser is None:
            return ImageInfo(components.active, size, 0)
        ridge_scale, sparse = self.stabiliser.ridge_scale[:, None, None], self.stabiliser.sparse
        return ImageInfo(components.active, size, ridge_scale, sparse, self.stabiliser.dim)
