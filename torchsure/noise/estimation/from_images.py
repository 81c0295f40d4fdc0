"""Blind estimation of the noise, and what a `sigma` argument stands for."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal, cast, get_args

import torch
from torch import Tensor

from torchsure.artefacts.spikes import without_plain_spikes
from torchsure.artefacts.stripes import has_plain_stripes
from torchsure.noise.doubts import Doubt, NoiseWarning
from torchsure.noise.estimation import choice
from torchsure.noise.estimation.jpeg_blocks import shows_blocks
from torchsure.noise.estimation.whole_map import Defer, at_once, with_whole_map
from torchsure.noise.mixed import concatenated, for_each_model
from torchsure.noise.model import Estimate, Kind, Noise, Sigma, as_noise
from torchsure.noise.sampling import is_own_sample, known_pixels, sample_images, sample_window
from torchsure.noise.steps.mosaic import Mosaic
from torchsure.noise.surround import find_surround
from torchsure.support.array_kinds import unwrap
from torchsure.support.checks import known_all_true, require_choice, violated
from torchsure.support.chunks import chunks_of, map_chunks, map_tensors, usual_footprint, with_blank
from torchsure.support.images import Array, ImageBatch, Size, as_tensor, size_of
from torchsure.support.networks import WeightsError
from torchsure.support.precision import full_precision, working_dtype
from torchsure.support.tiles import Piece, Window

Asked = Noise | Estimate
"""A `sigma` argument, once it is read."""


def estimate_noise(
    noisy: Tensor | Array,
    *,
    kind: Kind | Literal["auto"] = "white",
    covariance: bool = False,
    mask: Tensor | Array | None = None,
    channel_axis: int | str | None = None,
) -> Noise:
    """Estimate the noise of each image from the image alone. No gradient flows through it.

    Args:
        noisy: (..., C, H, W) or (H, W), of any kind that `denoise` takes. A lazy one is computed.
        kind: "auto" for any noise, as `denoise` finds it: a level for each pixel and a spectrum,
            or a simpler model where that holds. Or "white", "poisson-gaussian", "correlated"
            (in space, and even), "speckle" or "rician" for that model alone. Where white noise
            does not fit the image, "white" raises a `NoiseWarning`.
        covariance: for white noise, also find the correlation between the channels. Without this,
            noise that the channels share is taken for signal.
        mask: True at the valid values; the image's shape, or one that broadcasts to it.
        channel_axis: where the channels are, if not at -3.

    Returns:
        A `Noise` in the image's units, whose `std` is (..., C).

    Examples:
        >>> noise = ts.estimate_noise(100 + 3 * torch.randn(2, 48, 48))
        >>> noise.kind, noise.std.round().tolist()
        ('white', [3.0, 3.0])
    """
    plain = unwrap(noisy, mask, channel_axis)
    valid = None if plain.mask is None else as_tensor(plain.mask)
    batch = ImageBatch.of(as_tensor(plain.values), valid, plain.channel_axis)
    with full_precision(batch.pixels.device), torch.no_grad():
        noise = _of_batch(batch, Estimate(kind, None, covariance))
        if kind == "white" and not covariance:
            _warn_unless_white(batch, noise)
    return for_caller(noise, batch)


def for_caller(noise: Noise, batch: ImageBatch) -> Noise:
    """With the leading axes, the device and the precision of the caller's images."""
    like = batch.pixels.new_empty((), dtype=working_dtype(batch.pixels.dtype))
    return map_tensors(lambda rows: batch.unfold(rows.to(like)), noise)


def is_estimated(sigma: Sigma) -> bool:
    """Whether a `sigma` argument asks for the noise to be estimated."""
    named = isinstance(sigma, str) and sigma in ("auto", *get_args(Kind))
    return sigma is None or named or isinstance(sigma, Estimate)


def as_asked(sigma: Sigma, mosaic: bool | None = None) -> Asked:
    """What the arguments `sigma` and `mosaic` stand for."""
    require_choice("mosaic", mosaic, (True, False, None))
    if isinstance(sigma, Estimate):
        return sigma
    if is_estimated(sigma):
        return Estimate(cast(Kind, sigma or "auto"), mosaic)
    noise = as_noise(sigma)
    if not mosaic or any(isinstance(step, Mosaic) for step in noise.all_steps):
        return noise
    return replace(noise, chains=tuple((*steps, Mosaic(), last) for *steps, last in noise.chains))


def read_sigma(
    sigma: Sigma, shape: tuple[int, ...], device: torch.device, channel_axis: int | None = None
) -> Asked:
    """The noise of each image of a batch of `shape`, (..., C, H, W), or what to estimate."""
    if isinstance(asked := as_asked(sigma), Estimate):
        if asked.mosaic:
            Mosaic().channels_there(shape[-3])
        return asked
    noise = asked.for_size((shape[-2], shape[-1]), channel_axis)
    return noise.for_batch(shape[:-3], shape[-3], device)


def resolve_noise(sigma: Sigma, batch: ImageBatch) -> Noise:
    """What a `sigma` argument means for each image of `batch`, in float64."""
    shape = (*batch.leading, *batch.pixels.shape[1:])
    asked = read_sigma(sigma, shape, batch.pixels.device, batch.channel_axis)
    return asked if isinstance(asked, Noise) else _of_batch(batch, asked)


def estimate_by_windows(
    read: Callable[[Window], Any], size: Size, asked: Estimate, defer: Defer = at_once
) -> Any:
    """The `Noise` of images of `size`; `read` gives the `Piece` of a window, or its promise."""
    sample = read(sample_window(size))
    noise = defer(doubting_stripes)(defer(partial(estimate_from_sample, asked))(sample), sample)
    if asked.kind not in choice.KINDS_WITH_MAPS or is_own_sample(size):
        return noise
    return with_whole_map(noise, [read], size, defer)


def estimate_from_sample(asked: Estimate, sample: Piece) -> Noise:
    """The noise of `sample`, (B, C, h, w), as if it were the whole image."""
    require_choice("kind", asked.kind, (*get_args(Kind), "auto"))
    images, valid = known_pixels(*sample, None)
    surround = find_surround(images.detach(), valid)
    if not (plain := known_all_true(surround.isnan())):
        images, valid = known_pixels(*sample, surround)
    images, spiked = without_plain_spikes(images, valid)
    noise = choice.chosen_noise(images, valid, asked)
    noise = noise.doubting(Doubt.JPEG.where(shows_blocks(images.detach())))
    noise = _doubting_artefacts(noise, Doubt.SPIKES, spiked)
    return replace(noise, surround=None if plain else surround, estimated=True)


def doubting_stripes(noise: Noise, sample: Piece) -> Noise:
    """With a doubt where the `sample`, which must not repeat a scene, has plain stripes."""
    with torch.no_grad():
        striped = has_plain_stripes(*known_pixels(*sample, noise.surround))
    return _doubting_artefacts(noise, Doubt.STRIPES, striped)


def _doubting_artefacts(noise: Noise, doubt: Doubt, found: Tensor) -> Noise:
    """Unless a step of the noise explains what was `found`, (B,)."""

    def unexplained(found: Tensor, own: Noise) -> Tensor:
        return found & (not any(step.resembles_artefacts for step in own.steps))

    return noise.doubting(doubt.where(for_each_model(unexplained, found, noise=noise)))


def _of_batch(batch: ImageBatch, asked: Estimate) -> Noise:
    images, mask, count = batch.pixels, batch.mask, len(batch.pixels)
    if not count:
        images, mask = map_tensors(with_blank, (images, mask))

    def of_chunk(chunk: Piece) -> Noise:
        noise: Noise = estimate_by_windows(
            lambda window: map_tensors(window.of, chunk), size_of(images), asked
        )
        return noise

    footprint = usual_footprint(images.shape[1], images.shape[2:].numel())
    noise = concatenated(
        [of_chunk(chunk) for chunk in chunks_of(images, mask, footprint=footprint)]
    )
    return map_tensors(lambda rows: rows[:count], noise)


def _warn_unless_white(batch: ImageBatch, noise: Noise) -> None:
    if not len(batch.pixels) or min(size_of(batch.pixels)) < choice.MIN_SIDE:
        return
    with suppress(WeightsError):  # The white estimate itself needs no network.
        sample = sample_images(batch.pixels, batch.mask, noise.surround)
        if violated(map_chunks(choice.may_be_white, *sample)):
            warnings.warn(
                "white noise does not fit this image, so a call with this estimate will do little "
                'or harm; use kind="auto", or give `denoise` no sigma',
                NoiseWarning,
                stacklevel=3,
            )
