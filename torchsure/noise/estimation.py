"""Blind estimation of the noise."""

import torch
from torch import Tensor

from torchsure.noise.model import Noise, split_covariance
from torchsure.noise.sampling import sample_of
from torchsure.noise.white import white_covariance
from torchsure.support.chunks import map_chunks, map_tensors
from torchsure.support.images import Array, ImageBatch, as_tensor, size_of
from torchsure.support.masks import complete_pixels
from torchsure.support.precision import full_precision, working_dtype


def estimate_noise(
    noisy: Tensor | Array,
    *,
    covariance: bool = False,
    mask: Tensor | Array | None = None,
    channel_axis: int | None = None,
) -> Noise:
    """Estimate the noise of each image from the image alone. No gradient flows through it.

    Args:
        noisy: (..., C, H, W) or (H, W).
        covariance: also find the correlation between the channels' noise. Without this, noise
            that the channels share is taken for signal.
        mask: True at the valid values; the image's shape, or one that broadcasts to it.
        channel_axis: where the channels are, if not at -3.

    Returns:
        A `Noise` in the image's units, whose `std` is (..., C).
    """
    batch = ImageBatch.of(as_tensor(noisy), None if mask is None else as_tensor(mask), channel_axis)
    noise = estimate_batch(batch.pixels, batch.mask, covariance)
    return map_tensors(lambda x: batch.unfold(x.to(working_dtype(batch.pixels.dtype))), noise)


def estimate_batch(images: Tensor, mask: Tensor | None, covariance: bool = False) -> Noise:
    """`estimate_noise` for checked images (B, C, H, W), in float64."""

    def estimate(chunk: Tensor, valid: Tensor | None) -> Noise:
        sample = sample_of(lambda tile: tile.of(chunk), size_of(chunk))
        sample = sample.to(working_dtype(chunk.dtype))
        if valid is None:
            pixels = torch.ones_like(sample[:, :1], dtype=torch.bool)
        else:
            valid = sample_of(lambda tile: tile.of(valid), size_of(chunk))
            sample, pixels = torch.where(valid, sample, 0), complete_pixels(valid)
        std, correlation = split_covariance(white_covariance(sample, pixels, full=covariance))
        return Noise(std, correlation if covariance else None)

    with full_precision(images.device):
        return map_chunks(estimate, images.detach(), mask)
