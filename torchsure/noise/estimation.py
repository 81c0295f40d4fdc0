"""Blind estimation of the noise, and the choice of its kind."""

from typing import Literal, TypeGuard, get_args

import torch
from torch import Tensor

from torchsure.noise import correlated, poisson
from torchsure.noise.model import Kind, Noise, Sigma, as_noise, split_covariance
from torchsure.noise.sampling import sample_images
from torchsure.noise.white import white_covariance
from torchsure.support.checks import require_choice
from torchsure.support.chunks import map_chunks, map_tensors, with_blank
from torchsure.support.images import Array, ImageBatch, as_tensor, size_of
from torchsure.support.precision import full_precision, working_dtype

_MIN_SIDE = {"poisson-gaussian": poisson.MIN_SIDE, "correlated": correlated.MIN_SIDE}


def estimate_noise(
    noisy: Tensor | Array,
    *,
    kind: Kind | Literal["auto"] = "white",
    covariance: bool = False,
    mask: Tensor | Array | None = None,
    channel_axis: int | None = None,
) -> Noise:
    """Estimate the noise of each image from the image alone. No gradient flows through it.

    Args:
        noisy: (..., C, H, W) or (H, W).
        kind: "white", "poisson-gaussian", "correlated" (in space), or "auto" to choose. A batch
            gets one kind, the one that most of its images show.
        covariance: for white noise, also find the correlation between the channels. Without this,
            noise that the channels share is taken for signal.
        mask: True at the valid values; the image's shape, or one that broadcasts to it.
        channel_axis: where the channels are, if not at -3.

    Returns:
        A `Noise` in the image's units, whose `std` is (..., C).
    """
    batch = ImageBatch.of(as_tensor(noisy), None if mask is None else as_tensor(mask), channel_axis)
    with full_precision(batch.pixels.device):
        noise = _estimate(batch, kind, covariance)
    return map_tensors(lambda x: batch.unfold(x.to(working_dtype(batch.pixels.dtype))), noise)


def is_estimated(sigma: Sigma) -> TypeGuard[Kind | Literal["auto"] | None]:
    """Whether a `sigma` argument asks for the noise to be estimated."""
    return sigma is None or (isinstance(sigma, str) and sigma in ("auto", *get_args(Kind)))


def resolve_noise(sigma: Sigma, batch: ImageBatch) -> Noise:
    """What a `sigma` argument means for each image of `batch`, in float64."""
    if is_estimated(sigma):
        return _estimate(batch, sigma or "white", False)
    return as_noise(sigma).for_batch(batch.leading, batch.pixels.shape[1], batch.pixels.device)


def _estimate(batch: ImageBatch, kind: str, covariance: bool) -> Noise:
    require_choice("kind", kind, (*get_args(Kind), "auto"))
    images, mask, count = batch.pixels.detach(), batch.mask, len(batch.pixels)
    if not count:
        images, mask = map_tensors(with_blank, (images, mask))
    if kind == "auto":
        votes = map_chunks(lambda *chunk: _votes(*sample_images(*chunk)), images, mask)
        kind = get_args(Kind)[int(votes.sum(0).argmax())]
    if min(size_of(images)) < _MIN_SIDE.get(kind, 0):
        raise ValueError(
            f"estimating {kind} noise needs {_MIN_SIDE[kind]} pixels a side; got {size_of(images)}"
        )
    noise = map_chunks(lambda *chunk: _fit(*sample_images(*chunk), kind, covariance), images, mask)
    return map_tensors(lambda tensor: tensor[:count], noise)


def _fit(sample: Tensor, valid: Tensor, kind: str, covariance: bool) -> Noise:
    if kind == "poisson-gaussian":
        return poisson.fit_poisson_gaussian(sample, valid)
    if kind == "correlated":
        return correlated.fit_correlated(sample, valid)
    std, correlation = split_covariance(white_covariance(sample, valid, full=covariance))
    return Noise(std, correlation if covariance else None)


def _votes(sample: Tensor, valid: Tensor) -> Tensor:
    """(B, 3): 1 for each image's kind, in the order of `Kind`: white unless evidence is strong."""
    is_correlated = is_poisson = sample.new_zeros(len(sample), dtype=torch.bool)
    if min(size_of(sample)) >= correlated.MIN_SIDE:
        is_correlated = correlated.looks_correlated(sample, valid)
        is_poisson = poisson.looks_poisson(sample, valid) & ~is_correlated
    return torch.stack([~(is_poisson | is_correlated), is_poisson, is_correlated], 1).long()
