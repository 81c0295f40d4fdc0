"""Which model of noise an image gets, from what the estimators propose.

Images are (B, C, H, W), and are 0 at the pixels that are not `valid`, (B, 1, H, W).
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsure.noise.estimation.network import GENERAL, PHOTON, WHITE
from torchsure.noise.estimation.patches import white_levels, white_noise
from torchsure.noise.estimation.photon_line import photon_noise
from torchsure.noise.estimation.proposal import (
    Proposal,
    centred,
    fine_variance,
    propose,
    propose_by_channel,
)
from torchsure.noise.mixed import Case, by_case, with_the_same_chains
from torchsure.noise.model import Noise
from torchsure.noise.steps.base import Step
from torchsure.noise.steps.channels import Channels
from torchsure.noise.steps.photon import Photon
from torchsure.noise.steps.spectrum import Spectrum
from torchsure.noise.surround import constant_areas
from torchsure.support.images import size_of
from torchsure.support.precision import safe_divide, safe_sqrt, to_float64

MIN_SIDE = 64
"""A smaller image does not show its spectrum."""
_DECIDING_CHANNELS = 4
_ALIKE = 1.25
"""The largest ratio of two of the network's levels that are in truth the same."""
_INDEPENDENT = 0.7
"""`_colour_share` is 1 for independent channels, and under 0.65 for most simulated cameras."""
_GRAY_GRAIN = 0.15
"""Below this share the colours have the same noise, which the white estimate takes for signal.
Clean photographs have 0.2 and more."""
_WITHOUT_TEXTURE = 0.96
"""Texture leaks into a single channel's map, which on simulated noise is that much too high."""
_CAMERA_MARGIN = 1.2
"""What a camera's own noise reduction leaves has heavy tails, and varies within a cell, so a level
that is too low costs more than one that is too high."""

_by_case = partial(by_case, unify=with_the_same_chains)


def ending_in(*steps: Step, like: Tensor) -> Noise:
    """Of `steps` that leave white noise of variance 1 in channels `like` these, (B, C)."""
    return Noise.of(*steps, Channels(torch.ones_like(like)))


def any_noise(images: Tensor, valid: Tensor, covariance: bool) -> Noise:
    """`covariance` is as for `white_noise`."""
    of_image = partial(_by_model, covariance=covariance)
    if images.shape[1] != 3:
        return of_image(images, valid)
    gray = (images == images[:, :1]).all((1, 2, 3))
    cases: list[Case[Noise]] = [
        (gray, lambda x, valid: _as_rgb(of_image(x[:, :1], valid))),
        (~gray, of_image),
    ]
    return _by_case(cases, images, valid)


def _by_model(images: Tensor, valid: Tensor, covariance: bool) -> Noise:
    """White and Poisson-Gaussian noise have more precise estimates than the network's."""
    channels = images.shape[1]
    step = max(1, channels // _DECIDING_CHANNELS)
    deciding = images[:, step // 2 :: step][:, :_DECIDING_CHANNELS]
    found = (propose if channels == 3 else propose_by_channel)(deciding, valid)
    varying = (found.fine_variance() > 0)[..., None].to(found.models)
    model = (found.models.softmax(-1) * varying).sum(1).argmax(-1)
    if channels == 3:
        model = torch.where((_colour_share(found) < _GRAY_GRAIN).to(model.device), GENERAL, model)

    def white(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        step = white_noise(images, valid, covariance)
        return Noise.of(replace(step, std=step.std * _share_below(step, images, valid, found)))

    def photon(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        line = photon_noise(images, valid)
        # In a negative, the noise falls with the value. No gain describes that, and a map does.
        rising = (line.gain > 0).any(1)
        cases = [(rising, bounded), (~rising, lambda _, *inputs: general(*inputs))]
        return _by_case(cases, line, images, valid, found)

    def bounded(line: Photon, images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        return ending_in(line.scaled(_share_below(line, images, valid, found)), like=line.gain)

    def general(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        if channels == 3:
            return _in_colour(images, valid, found)
        return _by_channel(images, valid, found if channels <= _DECIDING_CHANNELS else None)

    cases = [(model == WHITE, white), (model == PHOTON, photon), (model == GENERAL, general)]
    return _by_case(cases, images, valid, found)


def _share_below(step: Step, images: Tensor, valid: Tensor, found: Proposal) -> Tensor:
    """With no other channel to compare, patches take texture for noise more readily."""
    mean = to_float64(safe_divide((images * valid).sum((2, 3), True), valid.sum((2, 3), True)))
    if images.shape[1] > 1:
        return torch.ones_like(mean[..., 0, 0])
    variance = step.variance(mean, torch.ones_like(mean))[..., 0, 0]
    return safe_divide(_highest_level(found).square(), variance).clamp(0, 1).sqrt()


def _highest_level(found: Proposal) -> Tensor:
    """(B, P): an estimate above this has measured texture."""
    return _ALIKE * found.fine_variance().sqrt()


def _in_colour(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    """A camera's colours share their finest noise, so their differences have far less of it."""
    independent = _colour_share(found) > _INDEPENDENT

    def in_opponent_colours(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        levels = found.level_map(found.fine_variance(), size_of(images), shared=True)
        return ending_in(levels, Spectrum(found.bands, _CAMERA_MARGIN), like=levels.unit)

    def apart(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        # The differences have the channels' mean noise, and little of the texture that hides it.
        own, mean = propose_by_channel(images, valid), _mean_spectrum(found.bands[:, 1:])
        shares = safe_divide(own.fine_variance(), own.fine_variance().mean(1, True))
        bands = mean * safe_sqrt(shares)[..., None, None]
        return _by_channel(images, valid, own._replace(bands=bands))

    cases = [(independent, apart), (~independent, in_opponent_colours)]
    return _by_case(cases, images, valid, found)


def _colour_share(found: Proposal) -> Tensor:
    """(B,): the finest noise of the colour differences, over that of the brightness."""
    finest = found.bands[:, :, 0].square().mean(-1)
    return torch.where(finest[:, 0] > 0, finest[:, 1:].mean(1) / finest[:, 0], 1).sqrt()


def _by_channel(images: Tensor, valid: Tensor, found: Proposal | None) -> Noise:
    found = found or propose_by_channel(images, valid)
    finest = found.bands[:, :, :2].flatten(2)
    flat = (finest.amax(-1) <= _ALIKE * finest.amin(-1)).all(1)
    return _by_case([(flat, _with_map), (~flat, _with_map_and_spectrum)], images, valid, found)


def _with_map(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    """Under the network's map, the level is measured as that of white noise is."""
    levels = found.level_map(found.fine_variance(), size_of(images))
    even = levels.by_pixels().there(centred(images, valid))
    # No map is low enough in a constant area, which would then pass for the flattest noise.
    std = white_levels(even, valid & ~constant_areas(images)).minimum(_highest_level(found))
    return Noise.of(levels, Channels(_WITHOUT_TEXTURE * std))


def _with_map_and_spectrum(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    bands = found.bands
    if images.shape[1] == 3:
        # Three rows of bands stand for opponent colours. Equal rows mean the same in any basis, so
        # the channels get one spectrum, and their own levels go into the map.
        bands = _mean_spectrum(bands).expand_as(bands)
    levels = found.level_map(fine_variance(bands), size_of(images))
    bands = bands * (_WITHOUT_TEXTURE if images.shape[1] == 1 else 1)
    return ending_in(levels, Spectrum(bands), like=levels.unit)


def _mean_spectrum(bands: Tensor) -> Tensor:
    """(B, 1, levels, 3), over the planes."""
    return safe_sqrt(bands.square().mean(1, True))


def _as_rgb(gray: Noise) -> Noise:
    """The noise of a gray image, for three copies of it: only their brightness has a spectrum."""

    def for_copies(step: Step) -> Step:
        if isinstance(step, Spectrum):
            return Spectrum(torch.nn.functional.pad(3**0.5 * step.bands, (0, 0, 0, 0, 0, 2)))
        return step.for_channels(3, gray.std.device).map_pixels(lambda _, own: own, step)

    return gray.map_steps(for_copies)
