"""Changes to an image that make its noise white and Gaussian, and their way back."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchsure.noise.anscombe import Anscombe
from torchsure.noise.model import Noise
from torchsure.noise.sampling import sample_images
from torchsure.noise.spectrum import FILTER_REACH, apply_filter, design_filter, opponent_axes
from torchsure.noise.white import MOST_PATCHES, white_levels
from torchsure.noise.whitening import mix
from torchsure.support.filters import box_sum, finest_detail, pad
from torchsure.support.masks import FILL_REACH, fill_masked
from torchsure.support.precision import safe_divide

_ACTIVITY_WINDOW = 9
_ACTIVITY_VARIANCE = 0.25


class Stabiliser(ABC):
    """Fixed for a batch of images, and then applied to any window of them.

    Attributes:
        noise: the white noise that remains.
        ridge_scale: how much more the usual weights count than those that SURE finds.
        reach: how far, in pixels, each of the two directions looks.
    """

    noise: Noise
    reach = _ACTIVITY_WINDOW
    ridge_scale = 0.0

    @abstractmethod
    def apply(self, image: Tensor, mask: Tensor | None) -> Tensor:
        """The stabilised form of `image`, (B, C, H, W)."""

    @abstractmethod
    def undo(self, image: Tensor, removed: Tensor) -> Tensor:
        """What to take from `image`, given what was `removed` from its stabilised form."""


def has_noise(white: Tensor) -> Tensor:
    """(B, 1, H, W): False where the first component of `white` has far less noise than 1.

    No model of real noise holds in black or clipped areas. SURE would take their calm for a sign
    that it should remove more than everything, so they are left out of its sums.
    """
    extended = pad(white[:, :1], _ACTIVITY_WINDOW // 2 + 1, "symmetric")
    return (
        box_sum(finest_detail(extended).square(), _ACTIVITY_WINDOW)
        > _ACTIVITY_VARIANCE * _ACTIVITY_WINDOW**2
    )


def stabiliser_for(noise: Noise, images: Tensor, mask: Tensor | None) -> Stabiliser | None:
    """None for white noise. `images`, (B, C, H, W), may be their own sample."""
    if noise.bands is not None:
        return _Spectral(noise.bands, *sample_images(images, mask))
    return None if noise.gain is None else _Photon(noise, *sample_images(images, mask))


def stabiliser_reach(kind: str) -> int:
    """The `Stabiliser.reach` for a kind of noise; for "auto", the largest."""
    return {"white": 0, "poisson-gaussian": _Photon.reach}.get(kind, _Spectral.reach)


class _Photon(Stabiliser):
    def __init__(self, noise: Noise, sample: Tensor, valid: Tensor) -> None:
        self.curve = Anscombe.of(noise, sample)
        # Below a few photons, the stabilised variance falls well short of 1.
        stable = self.curve.forward(sample).detach()
        self.noise = Noise(white_levels(stable, valid, MOST_PATCHES).clamp(max=1))

    def apply(self, image: Tensor, mask: Tensor | None) -> Tensor:
        return self.curve.forward(image)

    def undo(self, image: Tensor, removed: Tensor) -> Tensor:
        noisy = (self.noise.std > 0)[..., None, None]
        return (image - self.curve.inverse(self.curve.forward(image) - removed)) * noisy


class _Spectral(Stabiliser):
    reach = FILTER_REACH + FILL_REACH
    # Levels of coarse bands are known only roughly, and SURE turns a level that is too high into
    # negative gains: on camera images it is up to 4 dB worse than weights that hardly move.
    ridge_scale = 300.0

    def __init__(self, bands: Tensor, sample: Tensor, valid: Tensor) -> None:
        self.mean = safe_divide((sample * valid).sum((2, 3), True), valid.sum((2, 3), True))
        self.axes = opponent_axes(sample.shape[1], sample)
        self.log_gains = design_filter(bands)
        largest = bands.amax((-2, -1))
        self.noise = Noise((largest > 1e-4 * largest.amax(-1, True)).to(torch.float64))

    def apply(self, image: Tensor, mask: Tensor | None) -> Tensor:
        centred = image - self.mean if mask is None else fill_masked(image - self.mean, mask)
        return apply_filter(mix(self.axes, centred), -self.log_gains)

    def undo(self, image: Tensor, removed: Tensor) -> Tensor:
        return mix(self.axes.mT, apply_filter(removed, self.log_gains))
