"""Blind estimation of the noise, and what a `sigma` argument stands for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, TypeGuard, get_args

import torch
from torch import Tensor

from torchsure.artefacts.spikes import without_plain_spikes
from torchsure.artefacts.stripes import has_plain_stripes
from torchsure.noise.doubts import Doubt
from torchsure.noise.estimation import choice, photon_line, quiet_areas
from torchsure.noise.estimation.jpeg_blocks import shows_blocks
from torchsure.noise.estimation.patches import white_noise
from torchsure.noise.estimation.whole_map import Defer, at_once, with_whole_map
from torchsure.noise.mixed import concatenated
from torchsure.noise.model import Kind, Noise, Sigma, as_noise
from torchsure.noise.sampling import is_own_sample, known_pixels, sample_window
from torchsure.noise.surround import find_surround
from torchsure.support.array_kinds import unwrap
from torchsure.support.checks import known_all_true, require_choice
from torchsure.support.chunks import chunks_of, map_tensors, usual_footprint, with_blank
from torchsure.support.images import Array, ImageBatch, Size, as_tensor, size_of
from torchsure.support.precision import full_precision, working_dtype
from torchsure.support.tiles import Piece, Window

Estimated = Kind | Literal["auto"]
Asked = Noise | Estimated
"""A `sigma` argument, once it is read."""

_MIN_SIDE = {"poisson-gaussian": photon_line.MIN_SIDE, "correlated": quiet_areas.MIN_SIDE}


def estimate_noise(
    noisy: Tensor | Array,
    *,
    kind: Estimated = "white",
    covariance: bool = False,
    mask: Tensor | Array | None = None,
    channel_axis: int | str | None = None,
) -> Noise:
    """Estimate the noise of each image from the image alone. No gradient flows through it.

    Args:
        noisy: (..., C, H, W) or (H, W), of any kind that `denoise` takes. A lazy one is computed.
        kind: "auto" for any noise, as `denoise` finds it: a level for each pixel and a spectrum,
            or a simpler model where that holds. Or "white", "poisson-gaussian" or "correlated"
            (in space, and even) for that model alone.
        covariance: for white noise, also find the correlation between the channels. Without this,
            noise that the channels share is taken for signal.
        mask: True at the valid values; the image's shape, or one that broadcasts to it.
        channel_axis: where the channels are, if not at -3.

    Returns:
        A `Noise` in the image's units, whose `std` is (..., C).
    """
    plain = unwrap(noisy, mask, channel_axis)
    valid = None if plain.mask is None else as_tensor(plain.mask)
    batch = ImageBatch.of(as_tensor(plain.values), valid, plain.channel_axis)
    with full_precision(batch.pixels.device):
        noise = _of_batch(batch, kind, covariance)
    return for_caller(noise, batch)


def for_caller(noise: Noise, batch: ImageBatch) -> Noise:
    """With the leading axes, the device and the precision of the caller's images."""
    like = batch.pixels.new_empty((), dtype=working_dtype(batch.pixels.dtype))
    return map_tensors(lambda rows: batch.unfold(rows.to(like)), noise)


def is_estimated(sigma: Sigma) -> TypeGuard[Estimated | None]:
    """Whether a `sigma` argument asks for the noise to be estimated."""
    return sigma is None or (isinstance(sigma, str) and sigma in ("auto", *get_args(Kind)))


def read_sigma(
    sigma: Sigma, shape: tuple[int, ...], device: torch.device, channel_axis: int | None = None
) -> Asked:
    """The noise of each image of a batch of `shape`, (..., C, H, W), or the kind to estimate."""
    if is_estimated(sigma):
        return sigma or "auto"
    noise = as_noise(sigma).for_size((shape[-2], shape[-1]), channel_axis)
    return noise.for_batch(shape[:-3], shape[-3], device)


def resolve_noise(sigma: Sigma, batch: ImageBatch) -> Noise:
    """What a `sigma` argument means for each image of `batch`, in float64."""
    shape = (*batch.leading, *batch.pixels.shape[1:])
    asked = read_sigma(sigma, shape, batch.pixels.device, batch.channel_axis)
    return asked if isinstance(asked, Noise) else _of_batch(batch, asked, False)


def estimate_by_windows(
    read: Callable[[Window], Any],
    size: Size,
    kind: str,
    covariance: bool = False,
    defer: Defer = at_once,
) -> Any:
    """The `Noise` of images of `size`; `read` gives the `Piece` of a window, or its promise."""
    sample = read(sample_window(size))
    noise = defer(doubting_stripes)(defer(estimate_from_sample)(sample, kind, covariance), sample)
    if kind != "auto" or is_own_sample(size):
        return noise
    return with_whole_map(noise, [read], size, defer)


def estimate_from_sample(sample: Piece, kind: str, covariance: bool = False) -> Noise:
    """The noise of `sample`, (B, C, h, w), as if it were the whole image."""
    require_choice("kind", kind, (*get_args(Kind), "auto"))
    if min(size := size_of(sample[0])) < _MIN_SIDE.get(kind, 0):
        raise ValueError(
            f"estimating {kind} noise needs {_MIN_SIDE[kind]} pixels a side; got {size}"
        )
    images, valid = known_pixels(*sample, None)
    surround = find_surround(images, valid)
    if not (plain := known_all_true(surround.isnan())):
        images, valid = known_pixels(*sample, surround)
    images, spiked = without_plain_spikes(images, valid)
    if kind == "auto" and min(size) >= choice.MIN_SIDE:
        noise = choice.any_noise(images, valid, covariance)
    elif kind == "poisson-gaussian":
        noise = choice.ending_in(photon_line.photon_noise(images, valid), like=surround)
    elif kind == "correlated":
        noise = choice.ending_in(quiet_areas.correlated_noise(images, valid), like=surround)
    else:
        noise = Noise.of(white_noise(images, valid, covariance))
    doubts = Doubt.JPEG.where(shows_blocks(images).to(surround.device)).to(surround)
    doubts = doubts + Doubt.SPIKES.where(spiked.to(surround.device))
    return replace(noise, surround=None if plain else surround, doubts=doubts, estimated=True)


def doubting_stripes(noise: Noise, sample: Piece) -> Noise:
    """With a doubt where the `sample`, which must not repeat a scene, has plain stripes."""
    striped = has_plain_stripes(*known_pixels(*sample, noise.surround))
    assert noise.doubts is not None
    doubts = Doubt.STRIPES.where(striped.to(noise.doubts.device))
    return replace(noise, doubts=noise.doubts + doubts)


def _of_batch(batch: ImageBatch, kind: str, covariance: bool) -> Noise:
    images, mask, count = batch.pixels.detach(), batch.mask, len(batch.pixels)
    if not count:
        images, mask = map_tensors(with_blank, (images, mask))

    def of_chunk(chunk: Piece) -> Noise:
        noise: Noise = estimate_by_windows(
            lambda window: map_tensors(window.of, chunk), size_of(images), kind, covariance
        )
        return noise

    footprint = usual_footprint(images.shape[1], images.shape[2:].numel())
    noise = concatenated(
        [of_chunk(chunk) for chunk in chunks_of(images, mask, footprint=footprint)]
    )
    return map_tensors(lambda rows: rows[:count], noise)
