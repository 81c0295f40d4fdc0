"""Changes to an image that make its noise white and Gaussian, and their inverses."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchsure.noise.anscombe import Anscombe
from torchsure.noise.model import Noise
from torchsure.noise.sampling import sample_images
from torchsure.noise.spectrum import (
    FILTER_REACH,
    apply_filter,
    design_filter,
    opponent_axes,
    shared_by_colours,
)
from torchsure.noise.synthesis import variance_at
from torchsure.noise.white import MOST_PATCHES, white_levels
from torchsure.noise.whitening import mix
from torchsure.support.filters import box_sum, finest_detail, local_mean, pad
from torchsure.support.masks import FILL_REACH, fill_masked
from torchsure.support.precision import safe_divide, to_float64

_ACTIVITY_WINDOW = 9
_ACTIVITY_VARIANCE = 0.25
_BLUR_WINDOW = 17
_ROUGH_RIDGE = 300.0
"""For levels that are known only roughly. SURE turns one that is too high into negative gains: on
camera images its weights are up to 4 dB worse than ones that hardly move."""
_CAMERA_MARGIN = 1.2
"""On the reader's levels. What a camera's own noise reduction leaves has heavy tails, and varies
within a cell, so a level that is too low costs more than one that is too high."""
_SPARSE_LEVEL = 0.75
"""Below about half a photon, the stabilised level is less than this, and a lone photon would stand
out from it as if it were signal."""
_DIM_PHOTONS = 1.5


class Stabiliser(ABC):
    """Fixed for a batch of images, and then applied to any window of them.

    `relative` is the window's `Noise.relative`, for each pixel.

    Attributes:
        noise: the white noise that remains.
        ridge_scale: (B,), how much more the usual weights count than those that SURE finds.
        margin: (B,), the factor by which `noise` overstates it on purpose, if any does.
        sparse: (B,), True where the stabilised noise is a few spikes, and nothing like Gaussian.
        dim: (B,), the share of values whose stabilised noise is weaker than `noise` says.
        lone: (B,), the share of the noise's variance that comes from single photons.
        reach: how far, in pixels, `undo` looks.
    """

    noise: Noise
    ridge_scale: Tensor
    margin: Tensor | None = None
    sparse: Tensor | None = None
    dim: Tensor | None = None
    lone: Tensor | None = None
    reach = _ACTIVITY_WINDOW

    @abstractmethod
    def apply(self, image: Tensor, mask: Tensor | None, relative: Tensor | None) -> Tensor:
        """The stabilised form of `image`, (B, C, H, W)."""

    @abstractmethod
    def undo(self, image: Tensor, removed: Tensor, relative: Tensor | None) -> Tensor:
        """What to take from `image`, given what was `removed` from its stabilised form."""


def has_noise(white: Tensor) -> Tensor:
    """(B, 1, H, W): False where the first component of `white` has far less noise than 1.

    No model of real noise holds in black or clipped areas. SURE would take their calm for a sign
    that it should remove more than everything, so they are left out of its sums.
    """
    extended = pad(white[:, :1], _ACTIVITY_WINDOW // 2 + 1, "symmetric")
    energy = box_sum(finest_detail(extended).square(), _ACTIVITY_WINDOW)
    return energy > _ACTIVITY_VARIANCE * _ACTIVITY_WINDOW**2


def stabiliser_for(noise: Noise, images: Tensor, mask: Tensor | None) -> Stabiliser | None:
    """None for even white noise. `images`, (B, C, H, W), may be their own sample."""
    if noise.bands is not None or noise.relative is not None:
        return _Linear(noise, *sample_images(images, mask, noise.surround))
    return (
        None if noise.gain is None else _Photon(noise, *sample_images(images, mask, noise.surround))
    )


def stabiliser_reach(kind: str) -> int:
    """How far stabilising and its inverse look together, for a kind of noise or "auto"."""
    if kind in ("white", "poisson-gaussian"):
        return 0 if kind == "white" else 2 * _Photon.reach
    return FILL_REACH + _BLUR_WINDOW + 2 * _Linear.reach


def evened(centred: Tensor, relative: Tensor) -> Tensor:
    """Images (B, C, H, W), divided by the `relative` level of their noise.

    Only the detail is divided: the brightness would take on the pattern of the levels.
    """
    blurred = local_mean(local_mean(centred, _BLUR_WINDOW, "symmetric"), _BLUR_WINDOW, "symmetric")
    return (centred - blurred) / torch.where(relative > 0, relative, 1).to(centred)


class _Photon(Stabiliser):
    def __init__(self, noise: Noise, sample: Tensor, valid: Tensor) -> None:
        self.curve = Anscombe.of(noise, sample)
        # Below a few photons, the stabilised variance falls well short of 1.
        level = white_levels(self.curve.forward(sample).detach(), valid, MOST_PATCHES)
        varying = (sample * valid).amax((2, 3)) > torch.where(valid, sample, torch.inf).amin((2, 3))
        counted = ((self.curve.gain > 0).flatten(1) & varying).to(level.device)
        sparse = counted & (level < _SPARSE_LEVEL)
        self.noise = Noise(torch.where(sparse, 1, level.clamp(max=1)))
        self.ridge_scale = _ROUGH_RIDGE * sparse.any(1).to(level)
        variance = variance_at(noise, sample.detach()).clamp(min=0) * valid
        dim = (variance < _DIM_PHOTONS * self.curve.gain.square()) & valid
        self.dim, self.lone = _share(dim, valid.expand_as(dim)), _share(variance * dim, variance)
        # A dark background is sparse too, but then the bright parts hold most of the noise.
        self.sparse = sparse.any(1) & (self.lone > 1 / 2)

    def apply(self, image: Tensor, mask: Tensor | None, relative: Tensor | None) -> Tensor:
        return self.curve.forward(image)

    def undo(self, image: Tensor, removed: Tensor, relative: Tensor | None) -> Tensor:
        noisy = (self.noise.std > 0)[..., None, None].to(image.device)
        return (image - self.curve.inverse(self.curve.forward(image) - removed)) * noisy


class _Linear(Stabiliser):
    """Divides by each pixel's level, and filters by the inverse of the spectrum."""

    reach = FILTER_REACH

    def __init__(self, noise: Noise, sample: Tensor, valid: Tensor) -> None:
        self.mean = safe_divide((sample * valid).sum((2, 3), True), valid.sum((2, 3), True))
        self.axes = opponent_axes(sample.shape[1], sample)
        self.noise, self.log_gains = Noise(noise.std, noise.correlation), None
        if noise.bands is not None:
            self.log_gains = design_filter(noise.bands)
            largest = noise.bands.amax((-2, -1))
            std = (largest > 1e-4 * largest.amax(-1, True)).to(largest)
            if noise.estimated and noise.relative is not None:
                self.margin = torch.where(shared_by_colours(noise.bands), _CAMERA_MARGIN, 1).to(std)
                std = std * self.margin[:, None]
            self.noise = Noise(std)
        rough = noise.bands is not None or noise.estimated
        self.ridge_scale = torch.full_like(noise.std[:, 0], _ROUGH_RIDGE * rough)

    def apply(self, image: Tensor, mask: Tensor | None, relative: Tensor | None) -> Tensor:
        stable = image - self.mean if mask is None else fill_masked(image - self.mean, mask)
        if relative is not None:
            stable = evened(stable, relative)
        if self.log_gains is None:
            return stable
        return apply_filter(mix(self.axes, stable), -self.log_gains)

    def undo(self, image: Tensor, removed: Tensor, relative: Tensor | None) -> Tensor:
        if self.log_gains is not None:
            removed = mix(self.axes.mT, apply_filter(removed, self.log_gains))
        return removed if relative is None else removed * relative.to(removed)


def _share(part: Tensor, whole: Tensor) -> Tensor:
    """(B,), of their sums over each image."""
    return safe_divide(to_float64(part.sum((1, 2, 3))), to_float64(whole.sum((1, 2, 3))))
