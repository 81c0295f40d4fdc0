"""The way from images with any noise to components with unit white noise, and back."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.noise.model import Noise, split_covariance
from torchsure.noise.stabilisers import Stabiliser, lively, stabiliser_for
from torchsure.noise.survey import Survey
from torchsure.noise.synthesis import probe_pair, variance_at
from torchsure.noise.whitening import Components, mix, plausible_covariance
from torchsure.risk.probes import fixed_signs
from torchsure.risk.sure import sure
from torchsure.support.images import Size, size_of
from torchsure.support.masks import complete_pixels, fill_masked
from torchsure.support.precision import result_dtype, safe_divide, working_dtype
from torchsure.support.tiles import Tile

PROBE_STEP = 0.05
"""The step of a finite difference, in units of the noise."""


class Setting(NamedTuple):
    """What is the same for every window of `White` images."""

    active: Tensor  # (B, K): 0 for a component that has no noise; its pixels are 0
    size: Size  # of the whole image
    doubt: float  # see `NormalEquations.solve`


class White(NamedTuple):
    """Images whose noise is white, with variance 1, and independent between the K components."""

    pixels: Tensor  # (B, K, H, W)
    valid: Tensor | None  # (B, 1, H, W): 0 at pixels that must not count in any estimate
    setting: Setting

    @property
    def active(self) -> Tensor:
        return self.setting.active

    @property
    def size(self) -> Size:
        return self.setting.size

    def require_channels(self, channels: int) -> None:
        """Raise unless the images have a layer's number of channels."""
        if (found := self.pixels.shape[1]) != channels:
            raise ValueError(f"the layer has channels={channels}; the image has {found}")

    def probed_divergence(self, removed: Tensor, remove: Callable[["White"], Tensor]) -> Tensor:
        """The divergence of `remove`, which gave `removed` here, from one finite difference."""
        probe = fixed_signs(self.pixels) * self.active.to(self.pixels)[..., None, None]
        change = remove(self._replace(pixels=self.pixels + PROBE_STEP * probe)) - removed
        change = change if self.valid is None else change * self.valid
        return (change.flatten(2) @ probe.flatten(2).mT).double() / PROBE_STEP


class Estimate(NamedTuple):
    """What a method finds in `White` images."""

    removed: Tensor  # (B, K, H, W), the estimate of the noise
    divergence: Tensor | None  # (B, K, K): ∂removed[k] / ∂pixels[l], summed over valid pixels
    parameters: dict[str, Tensor]


class Fit(NamedTuple):
    """The weights of a linear expansion, and the `Estimate.divergence` that they give."""

    weights: Tensor
    divergence: Tensor


class Outcome(NamedTuple):
    """The fields of a `Result` for images (B, C, H, W)."""

    image: Tensor
    mse: Tensor | None
    parameters: dict[str, Tensor]


class Plan(NamedTuple):
    """What is settled for whole images before any window of them is denoised."""

    original: Noise
    stabiliser: Stabiliser | None
    present: Tensor | None  # (B, C): the channels that have any valid value

    @classmethod
    def of(cls, noise: Noise, images: Tensor, mask: Tensor | None) -> "Plan":
        """From images (B, C, H, W), or their sample."""
        return cls(
            noise, stabiliser_for(noise, images, mask), None if mask is None else mask.any((-2, -1))
        )

    @property
    def white(self) -> bool:
        return self.stabiliser is None

    @property
    def noise(self) -> Noise:
        """The white noise that the method meets."""
        return self.original if self.stabiliser is None else self.stabiliser.noise

    def setting(self, components: Components, size: Size) -> Setting:
        """For whole images of `size`."""
        return Setting(
            components.active, size, 0 if self.stabiliser is None else self.stabiliser.doubt
        )


class Stage:
    """Images (B, C, H, W), or a window of them whose `core` is wanted."""

    def __init__(
        self, plan: Plan, noisy: Tensor, mask: Tensor | None, core: Tile | None = None
    ) -> None:
        self.plan, self.noisy, self.mask = plan, noisy, mask
        self.core = core or Tile.whole(size_of(noisy))
        image = noisy.to(working_dtype(noisy.dtype))
        self.image = image if mask is None else torch.where(mask, image, 0)
        self.valid = None if mask is None else complete_pixels(mask, plan.present)
        stabiliser = plan.stabiliser
        self.stable = self.image if stabiliser is None else stabiliser.apply(self.image, mask)
        # Where the estimate of the noise is needed in order to restore the core.
        self.region = self.core.grown(0 if stabiliser is None else stabiliser.reach, size_of(noisy))
        self._survey: Survey | None = None

    def survey(self) -> Survey:
        """The moments of the core, which are taken once."""
        if self._survey is None:
            valid = None if self.valid is None else self.core.of(self.valid)
            self._survey = Survey.of(self.core.of(self.stable), valid)
        return self._survey

    def whiten(self, components: Components, size: Size | None = None) -> White:
        """The window's components; `size` is that of the whole image."""
        pixels = mix(components.analysis, self._centred(components))
        valid = self.valid
        if not self.plan.white:
            valid = lively(pixels) if valid is None else lively(pixels) & valid
        valid = None if valid is None else valid.to(pixels.dtype)
        return White(pixels, valid, self.plan.setting(components, size or size_of(pixels)))

    def restore(self, components: Components, removed: Tensor) -> tuple[Tensor, Tensor]:
        """The denoised core and what it lost, given what the components lost in the `region`."""
        removed = mix(components.synthesis, removed)
        if components.surplus is not None:
            removed = removed + mix(components.surplus, self.region.of(self._centred(components)))
        if self.plan.stabiliser is not None:
            removed = self.plan.stabiliser.undo(self.region.of(self.image), removed)
        return self.subtract(self.core.within(self.region).of(removed))

    def subtract(self, removed: Tensor) -> tuple[Tensor, Tensor]:
        """The core without `removed` at its valid values, and what it lost."""
        if self.mask is not None:
            removed = removed * self.core.of(self.mask)
        noisy = self.core.of(self.noisy)
        return (noisy.to(removed.dtype) - removed).to(result_dtype(noisy.dtype)), removed

    def energy(self, removed: Tensor) -> Tensor:
        """(B,): the sum of squares over the core's valid pixels."""
        return self.total(removed.square())

    def value_count(self) -> Tensor:
        """(B,): the values of all channels at the core's valid pixels."""
        return self.total(torch.ones_like(self.core.of(self.image)))

    def noise(self) -> Noise:
        """The noise of whole images, less what their values rule out."""
        if not self.plan.white:
            return self.plan.original
        return Noise(*split_covariance(plausible_covariance(self.plan.original, self.survey())))

    def noise_energy(self) -> Tensor:
        """(B,): the expected `energy` of the noise in whole images."""
        return self.total(variance_at(self.noise(), self.image).expand_as(self.image))

    def probed_mse(self, removed: Tensor, denoise: Callable[[Tensor], Tensor]) -> Tensor:
        """(B,): SURE under any noise, from a finite difference of `denoise` on whole images."""
        direction, reading = probe_pair(self.noise(), self.image, fixed_signs(self.image))
        moved = self.image + PROBE_STEP * direction
        change = (moved - denoise(moved) - removed) / PROBE_STEP
        error = sure(self.energy(removed), self.total(reading * change), self.noise_energy())
        return safe_divide(error, self.value_count())

    def _centred(self, components: Components) -> Tensor:
        centred = self.stable - components.mean.to(self.stable)[..., None, None]
        return centred if self.mask is None else fill_masked(centred, self.mask)

    def total(self, values: Tensor) -> Tensor:
        """(B,): the sum over the core's valid pixels."""
        values = values if self.valid is None else values * self.core.of(self.valid)
        return values.sum(-1).sum((1, 2), dtype=torch.float64)


def mean_squared_error(
    removed_energy: Tensor, divergence: Tensor, components: Components, pixels: Tensor
) -> Tensor:
    """(B,): SURE under white noise, for each value of the channels."""
    variances = components.covariance.diagonal(dim1=-2, dim2=-1)
    product = components.noise_product(divergence.double(), pixels)
    error = sure(removed_energy, product, pixels * variances.sum(-1))
    return safe_divide(error, pixels * variances.shape[-1])
