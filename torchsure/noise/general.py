"""Noise with a level for each pixel and a spectrum, as the trained reader finds it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.noise.level_map import CELL
from torchsure.noise.model import Noise
from torchsure.noise.reader import LEVELS, WEIGHTS, NoiseReader, cells_of
from torchsure.support.chunks import map_chunks
from torchsure.support.filters import correlate, pad, pad_to_multiple
from torchsure.support.images import size_of
from torchsure.support.masks import fill_masked
from torchsure.support.networks import load_weights
from torchsure.support.precision import safe_divide, safe_sqrt, wide

MIN_SIDE = 64
"""A smaller image does not show its spectrum."""
_VOTING_CHANNELS = 4
_FLAT_SPECTRUM = 1.25
"""The ratio of the highest to the lowest level, among the finest bands, of noise that is white."""


class Findings(NamedTuple):
    """What the reader finds in P planes, in the images' units."""

    bands: Tensor  # (B, P, levels, 3): standard deviations, as `Noise.per_band` takes them
    cells: Tensor  # (B, P, h, w): the log of the factor on the variance in each cell
    models: Tensor  # (B, P, 3): log odds


def read(images: Tensor, valid: Tensor | None) -> Findings:
    """Of images (B, C, H, W), in which the pixels that are not `valid`, (B, 1, H, W), are 0."""
    reader = load_weights(NoiseReader(), WEIGHTS, trainable=False).to(images.device)
    if images.shape[1] == 3:
        return map_chunks(partial(_read, reader), images, valid, values=2**20)
    planes, valid = images.flatten(0, 1)[:, None], _for_each_channel(valid, images)
    found = map_chunks(partial(_read, reader), planes, valid, values=2**20)
    return Findings(*(x[:, 0].unflatten(0, images.shape[:2]) for x in found))


def voting_channels(images: Tensor) -> Tensor:
    """A few of many channels, spread evenly: enough to tell the model of the noise."""
    channels = images.shape[1]
    if channels <= _VOTING_CHANNELS:
        return images
    step = channels // _VOTING_CHANNELS
    return images[:, (channels - step * (_VOTING_CHANNELS - 1)) // 2 :: step][:, :_VOTING_CHANNELS]


def likeliest_model(found: Findings) -> Tensor:
    """(B,): WHITE, PHOTON or GENERAL. A constant plane has no say."""
    varying = found.bands.amax((2, 3)) > 0
    return (found.models.softmax(-1) * varying[..., None].to(found.models)).sum(1).argmax(-1)


def is_flat(found: Findings) -> Tensor:
    """(B,): whether the noise is white in space, and independent between three channels."""
    finest = found.bands[:, :, :2].flatten(2)
    finest = finest.flatten(1)[:, None] if finest.shape[1] == 3 else finest
    return (finest.amax(-1) <= _FLAT_SPECTRUM * finest.amin(-1)).all(1)


def general_noise(found: Findings, size: tuple[int, int]) -> Noise:
    """The spectrum and the map, for images of `size`."""
    noise = Noise.per_band(found.bands)
    return replace(noise, relative=relative_levels(found, found.bands), size=size)


def relative_levels(found: Findings, bands: Tensor) -> Tensor:
    """(B, C or 1, h, w): the level in each cell, over that of any `bands`."""
    own, other = (x[..., :2, :].square().mean((-2, -1)) for x in (found.bands, bands))
    logs = (
        found.cells + safe_divide(own, other).clamp(min=1e-4).log().to(found.cells)[..., None, None]
    )
    if logs.shape[1] == 3:  # The brightness shows the level best.
        logs = torch.lerp(logs[:, :1], logs.mean(1, True), 0.4)
    logs = pad(logs, 1, "symmetric")
    for axis in (-2, -1):
        logs = correlate(logs, (0.15, 0.7, 0.15), axis)
    return (logs / 2).exp()


def centred(images: Tensor, valid: Tensor | None) -> Tensor:
    """Less their means, with the pixels that are not `valid` filled in."""
    if valid is None:
        return images - images.mean((2, 3), True)
    mean = safe_divide((images * valid).sum((2, 3), True), valid.sum((2, 3), True))
    return fill_masked(images - mean, valid.expand_as(images))


def _read(reader: NoiseReader, images: Tensor, valid: Tensor | None) -> Findings:
    rows, columns = (-(-side // CELL) for side in size_of(images))
    images = centred(images, valid)
    valid = torch.ones_like(images[:, :1], dtype=torch.bool) if valid is None else valid
    # In any units, squares then stay within the range of float32.
    scale = images.abs().mean((1, 2, 3), True)
    images = (images * safe_divide(1, scale)).float()
    cells = cells_of(*(pad_to_multiple(x, 2**LEVELS) for x in (images, valid)))
    bands, levels, models = reader(cells)
    bands = wide(safe_sqrt(bands.exp() * cells.unit[..., None])) * wide(scale[..., 0])
    return Findings(bands.unflatten(-1, (LEVELS, 3)), levels[..., :rows, :columns], models)


def _for_each_channel(valid: Tensor | None, images: Tensor) -> Tensor | None:
    return None if valid is None else valid.expand_as(images).flatten(0, 1)[:, None]
