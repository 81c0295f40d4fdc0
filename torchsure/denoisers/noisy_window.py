"""The way from images with any noise to components with unit white noise, and back."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.denoisers.prepared_noise import PreparedNoise, has_noise
from torchsure.denoisers.whitened_images import WhitenedImages
from torchsure.noise.rare_spectra import minor_noise
from torchsure.noise.steps.channels import mix
from torchsure.noise.surround import without_surround
from torchsure.noise.survey import Survey
from torchsure.noise.whitening import Components
from torchsure.support.chunks import map_tensors
from torchsure.support.images import Size, size_of
from torchsure.support.masks import complete_pixels, fill_masked
from torchsure.support.precision import result_dtype, to_float64, working_dtype
from torchsure.support.tiles import Tile


class Restored(NamedTuple):
    """The core of a window, (B, C, h, w), in the image's own channels and units."""

    image: Tensor
    removed: Tensor
    rare: Tensor | float  # (B,): how many of its pixels have a rare spectrum


class NoisyWindow:
    """Images (B, C, H, W), or a window of them whose `core` is wanted."""

    def __init__(
        self, prepared: PreparedNoise, noisy: Tensor, mask: Tensor | None, core: Tile | None = None
    ) -> None:
        self.prepared, self.noisy = prepared, noisy
        self.core = core or Tile.whole(size_of(noisy))
        image, noise = noisy.to(working_dtype(noisy.dtype)), prepared.noise
        self.mask = mask = without_surround(image, mask, noise.surround)
        self.image = image if mask is None else torch.where(mask, image, 0)
        self.valid = None if mask is None else complete_pixels(mask, prepared.present)
        self._inputs, size = prepared.there(self.image, mask), size_of(noisy)
        self.stable, self._stable_mask = self._inputs[-1]
        self._stable_valid = self.valid
        if self._stable_mask is not None and self._stable_mask is not mask:
            self._stable_valid = complete_pixels(self._stable_mask, prepared.present)
        # In the stabilised image: the core, and where its noise is needed to restore the core.
        reach = sum(step.reach for step in noise.steps)
        self.stable_core = prepared.tile_there(self.core, size)
        self.region = prepared.tile_there(self.core.grown(reach, size), size)
        self._survey: Survey | None = None

    def survey(self) -> Survey:
        """The moments of the core, which are taken once."""
        if self._survey is None:
            own = map_tensors(self.stable_core.of, (self.stable, self._stable_valid))
            self._survey = Survey.of(*own)
        return self._survey

    def whiten(self, components: Components, size: Size | None = None) -> WhitenedImages:
        """The window's components; `size` is that of the whole image."""
        pixels = mix(components.analysis, self._centred(components))
        valid = self._stable_valid
        if not self.prepared.is_white:
            valid = has_noise(pixels) if valid is None else has_noise(pixels) & valid
        valid = None if valid is None else valid.to(pixels.dtype)
        info = self.prepared.info(components, size or size_of(self.image))
        return WhitenedImages(pixels, valid, info)

    def restore(self, components: Components, removed: Tensor) -> Restored:
        """The denoised core, given what the components lost in the `region`."""
        removed, rare = mix(components.synthesis, removed), None
        if components.minor is not None:
            more, rare = minor_noise(components.minor, self._centred(components))
            removed = removed + self.region.of(more)
        if not self.prepared.is_white:
            removed = self.region.placed(removed, size_of(self.stable))
            removed = self.core.of(self.prepared.back(self._inputs, removed))
        image, removed = self.subtract(removed)
        return Restored(image, removed, 0.0 if rare is None else self.total(self.core.of(rare)))

    def subtract(self, removed: Tensor) -> tuple[Tensor, Tensor]:
        """The core without `removed` at its valid values, and what it lost."""
        if self.mask is not None:
            removed = removed * self.core.of(self.mask)
        noisy = self.core.of(self.noisy)
        return (noisy.to(removed.dtype) - removed).to(result_dtype(noisy.dtype)), removed

    def total(self, values: Tensor) -> Tensor:
        """(B,): the sum of `values`, (B, C, h, w), over the core's valid pixels."""
        values = values if self.valid is None else values * self.core.of(self.valid)
        return to_float64(values.sum(-1)).sum((1, 2))

    def value_count(self) -> Tensor:
        """(B,): the values of all channels at the core's valid pixels."""
        return self.total(torch.ones_like(self.core.of(self.image)))

    def _centred(self, components: Components) -> Tensor:
        centred = self.stable - components.mean.to(self.stable)[..., None, None]
        return centred if self._stable_mask is None else fill_masked(centred, self._stable_mask)
