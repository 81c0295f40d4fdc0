"""What all denoisers share: the way from a caller's images to unit white noise, and back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsure.noise.estimation import estimate_batch
from torchsure.noise.model import Noise, Sigma, as_noise
from torchsure.noise.survey import Survey
from torchsure.noise.whitening import Components, Mixing, find_components
from torchsure.risk.sure import sure
from torchsure.support.chunks import map_chunks, map_tensors
from torchsure.support.images import ImageBatch, Size, size_of
from torchsure.support.masks import complete_pixels
from torchsure.support.precision import full_precision, result_dtype, safe_divide, working_dtype


@dataclass(frozen=True)
class Result:
    """A denoised image, and what is known about it.

    Attributes:
        image: the input's shape and device.
        mse: SURE's estimate of the mean squared error, one value per image, in the image's units
            squared. It is not clamped. None for a method with no trustworthy estimate.
        noise: as given or estimated, for each image and channel.
        parameters: what the method found for each image. They refer to whitened channels.
    """

    image: Tensor
    mse: Tensor | None
    noise: Noise
    parameters: dict[str, Tensor]


class White(NamedTuple):
    """Images whose noise is white, with variance 1, and independent between the K components."""

    pixels: Tensor  # (B, K, H, W)
    active: Tensor  # (B, K): 0 for a component that has no noise; its pixels are 0
    valid: Tensor | None  # (B, 1, H, W): 0 at pixels that must not count in any estimate
    size: Size  # of the whole image, of which `pixels` may be a window

    def count(self) -> Tensor:
        """(B,): the number of pixels that count."""
        if self.valid is None:
            return self.active.new_full(self.active.shape[:1], self.pixels.shape[2:].numel())
        return self.valid.sum((1, 2, 3), dtype=torch.float64)


class Estimate(NamedTuple):
    """What a method finds in `White` images."""

    removed: Tensor  # (B, K, H, W), the estimate of the noise
    divergence: Tensor | None  # (B, K, K): ∂removed[k] / ∂pixels[l], summed over valid pixels
    parameters: dict[str, Tensor]


class Denoiser(nn.Module, ABC):
    """Removes Gaussian noise from images. Each image of a batch is solved on its own."""

    mixing: Mixing = "separate"

    @abstractmethod
    def estimate(self, white: White, *, with_divergence: bool) -> Estimate:
        """The method itself."""

    def forward(
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        channel_axis: int | None = None,
    ) -> Tensor:
        """The denoised image; `solve` describes the arguments."""
        return self._run(ImageBatch.of(noisy, mask, channel_axis), sigma, with_mse=False).image

    def solve(
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        channel_axis: int | None = None,
    ) -> Result:
        """Denoise, and estimate the remaining error.

        Args:
            noisy: (..., C, H, W) or (H, W). Integers give float32; half precision is computed in
                float32 and returned as it came.
            sigma: the noise's standard deviation in the image's units: a number, a 1-D tensor
                with one value per image, a `Noise`, or None to estimate it. Gradients hold an
                estimated level fixed.
            mask: True at the valid values; the image's shape, or one that broadcasts to it. The
                others may be NaN, take no part in any estimate, and come back as they were.
            channel_axis: where the channels are, if not at -3.
        """
        return self._run(ImageBatch.of(noisy, mask, channel_axis), sigma, with_mse=True)

    def _run(self, batch: ImageBatch, sigma: Sigma, *, with_mse: bool) -> Result:
        pixels, mask = batch.pixels, batch.mask
        count, channels = pixels.shape[:2]
        given = (
            None
            if sigma is None
            else as_noise(sigma).for_batch(batch.leading, channels, pixels.device)
        )
        if not count:
            # Not every operation takes an empty batch, so solve one blank image and drop it.
            pixels = torch.cat([pixels, pixels.new_zeros(1, *pixels.shape[1:])])
            mask, given = (
                None,
                Noise(torch.ones(1, channels, device=pixels.device, dtype=torch.float64)),
            )
        with full_precision(pixels.device):
            noise = estimate_batch(pixels, mask) if given is None else given
            image, *found = map_chunks(
                lambda *chunk: self._solve_chunk(*chunk, with_mse=with_mse), pixels, mask, noise
            )
        mse, parameters, noise = map_tensors(
            lambda x: batch.unfold(x[:count].to(working_dtype(pixels.dtype))), (*found, noise)
        )
        return Result(batch.restore(image[:count]), mse, noise, parameters)

    def _solve_chunk(
        self, noisy: Tensor, mask: Tensor | None, noise: Noise, *, with_mse: bool
    ) -> tuple[Tensor, Tensor | None, dict[str, Tensor]]:
        image, valid = known_values(noisy, mask)
        components = find_components(Survey.of(image, valid), noise, self.mixing)
        white, centred = whiten(image, mask, valid, components, size_of(image))
        estimate = self.estimate(white, with_divergence=with_mse)
        removed = components.colour(estimate.removed, centred)
        mse = None
        if with_mse and estimate.divergence is not None:
            mse = mean_squared_error(
                energy(removed, valid), estimate.divergence, components, white.count()
            )
        return subtract(noisy, removed, mask), mse, estimate.parameters


def known_values(
    noisy: Tensor, mask: Tensor | None, present: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """The images in the working dtype with 0 for masked values, and their complete pixels."""
    image = noisy.to(working_dtype(noisy.dtype))
    if mask is None:
        return image, None
    return torch.where(mask, image, 0), complete_pixels(mask, present)


def whiten(
    image: Tensor, mask: Tensor | None, valid: Tensor | None, components: Components, size: Size
) -> tuple[White, Tensor]:
    """The `White` form of `known_values`, and their centred channels."""
    pixels, centred = components.whiten(image, mask)
    weight = None if valid is None else valid.to(pixels.dtype)
    return White(pixels, components.active, weight, size), centred


def subtract(noisy: Tensor, removed: Tensor, mask: Tensor | None) -> Tensor:
    """The denoised images, in the result's dtype, with the masked values as they were."""
    removed = removed if mask is None else removed * mask
    return (noisy.to(removed.dtype) - removed).to(result_dtype(noisy.dtype))


def energy(removed: Tensor, valid: Tensor | None) -> Tensor:
    """(B,): the sum of squares over the valid pixels."""
    squares = removed.square() if valid is None else removed.square() * valid
    return squares.sum(-1).sum((1, 2), dtype=torch.float64)


def mean_squared_error(
    removed_energy: Tensor, divergence: Tensor, components: Components, pixels: Tensor
) -> Tensor:
    """(B,): SURE for each value of the channels."""
    variances = components.covariance.diagonal(dim1=-2, dim2=-1)
    product = components.noise_product(divergence.double(), pixels)
    error = sure(removed_energy, product, pixels * variances.sum(-1))
    return safe_divide(error, pixels * variances.shape[-1])
