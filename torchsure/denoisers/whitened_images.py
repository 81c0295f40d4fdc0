"""What a method is given, and what it gives back."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.risk.probes import PROBE_STEP, fixed_signs
from torchsure.support.images import Size
from torchsure.support.precision import safe_divide, to_float64


class ImageInfo(NamedTuple):
    """What is the same for every window of `WhitenedImages`."""

    active: Tensor  # (B, K): 0 for a component that has no noise; its pixels are 0
    size: Size  # of the whole image
    ridge_scale: Tensor | float  # (B, 1, 1): see `NormalEquations.solve`
    impulsive: Tensor | None = None  # (B,): see `Remainder`
    non_gaussian: Tensor | None = None  # (B,): the same


class WhitenedImages(NamedTuple):
    """Images whose noise is white, with variance 1, and independent between the K components."""

    pixels: Tensor  # (B, K, H, W)
    valid: Tensor | None  # (B, 1, H, W): 0 at pixels that must not count in any estimate
    info: ImageInfo

    @property
    def active(self) -> Tensor:
        return self.info.active

    @property
    def size(self) -> Size:
        return self.info.size

    def require_channels(self, channels: int) -> None:
        """Raise unless the images have a layer's number of channels."""
        if (found := self.pixels.shape[1]) != channels:
            raise ValueError(f"the layer has channels={channels}; the image has {found}")

    def probed_divergence(
        self, removed: Tensor, remove: Callable[["WhitenedImages"], Tensor]
    ) -> Tensor:
        """The divergence of `remove`, which gave `removed` here, from one finite difference."""
        signs = fixed_signs(self.pixels) * self.active.to(self.pixels)[..., None, None]
        # Far above the noise, the usual step would be lost in rounding.
        rounding = 2 * torch.finfo(self.pixels.dtype).eps * self.pixels.detach().abs()
        moved = self.pixels + rounding.clamp(min=PROBE_STEP) * signs
        change = remove(self._replace(pixels=moved)) - removed
        change = change if self.valid is None else change * self.valid
        reading = signs * safe_divide(1, (moved - self.pixels).detach().abs())
        return to_float64(change.flatten(2) @ reading.flatten(2).mT)


class RemovedNoise(NamedTuple):
    """A method's estimate of the noise in `WhitenedImages`."""

    removed: Tensor  # (B, K, H, W)
    divergence: Tensor | None  # (B, K, K): ∂removed[k] / ∂pixels[l], summed over valid pixels
    parameters: dict[str, Tensor]


class LETWeights(NamedTuple):
    """The weights of a linear expansion, and the `RemovedNoise.divergence` that they give."""

    weights: Tensor
    divergence: Tensor
