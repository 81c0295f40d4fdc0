"""The steps for noise that has a map or a spectrum, from what the network proposes.

Images are (B, C, H, W), and are 0 at the pixels that are not `valid`, (B, 1, H, W).
"""

from functools import partial

import torch
from torch import Tensor

from torchsure.noise.estimation.patches import white_levels
from torchsure.noise.estimation.proposal import (
    Proposal,
    centred,
    fine_variance,
    propose,
    propose_by_channel,
)
from torchsure.noise.mixed import by_case, with_the_same_chains
from torchsure.noise.model import Noise
from torchsure.noise.steps.base import Step
from torchsure.noise.steps.channels import Channels
from torchsure.noise.steps.resampling import LARGEST_FACTOR, Resampling
from torchsure.noise.steps.spectrum import Spectrum, pixel_variance
from torchsure.noise.surround import constant_areas
from torchsure.support.images import size_of
from torchsure.support.precision import safe_divide, safe_sqrt

_SURE_BELOW = 0.15
"""The network's uncertainty on ordinary pictures, whose noise it can see."""
_CAUTION = 1.3
_ALIKE = 1.25
"""The largest ratio of two of the network's levels that are in truth the same."""
_SINGLE_CHANNEL_SLACK = 1.05
"""In one channel of a detailed scene, the network is right more often than patches are."""
_INDEPENDENT = 0.7
"""`_colour_share` is 1 for independent channels, and under 0.65 for most simulated cameras."""
_GRAY_GRAIN = 0.15
"""Below this share the colours have the same noise, which the white estimate takes for signal.
Clean photographs have 0.2 and more."""
_WITHOUT_TEXTURE = 0.96
"""Texture leaks into a map, under which white noise then measures that much too high."""
_CAMERA_MARGIN = 1.2
"""What a camera's own noise reduction leaves has heavy tails, and varies within a cell, so a level
that is too low costs more than one that is too high."""
_CAMERA_LEVELS = (1.05, 1.0, 1.0, 1.0)
"""Simulated cameras gain by more still in the finest level, but more than this misleads `mse`."""
_NOT_ENLARGED = 0.63
"""The finest level over the next is about 0.5 or less along an enlarged axis, and else over 0.7."""
_UNDERSHOOT = 0.98
"""A factor that is too low leaves a spectrum, and one that is too high leaves noise."""

noise_by_case = partial(by_case, unify=with_the_same_chains)


def ending_in(*steps: Step, like: Tensor) -> Noise:
    """Of `steps` that leave white noise of variance 1 in channels `like` these, (B, C)."""
    return Noise.of(*steps, Channels(torch.ones_like(like)))


def highest_level(found: Proposal) -> Tensor:
    """(B, P): an estimate above this has measured texture. It is lower where that is uncertain."""
    unsure = (found.uncertainty[..., :2].mean(-1) - _SURE_BELOW).clamp(min=0)
    slack = _SINGLE_CHANNEL_SLACK if found.bands.shape[1] == 1 else _ALIKE
    return slack * safe_sqrt(found.fine_variance()) * (-_CAUTION * unsure).exp()


def is_gray_grain(found: Proposal) -> Tensor:
    """(B,): whether three colours have one and the same noise."""
    return _colour_share(found) < _GRAY_GRAIN


def mapped(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    """A map, and a spectrum unless that is flat. `found` may be for only some of the channels."""
    if images.shape[1] == 3:
        return _in_colour(images, valid, found)
    return _by_channel(images, valid, _of_all_channels(images, valid, found))


def even(images: Tensor, valid: Tensor) -> Noise:
    """A spectrum unless that is flat, and no map."""
    found = propose_by_channel(images, valid)

    def white(bands: Tensor) -> Noise:
        return Noise.of(Channels(safe_sqrt(pixel_variance(bands))))

    def coloured(bands: Tensor) -> Noise:
        return ending_in(Spectrum(_for_any_basis(bands)), like=bands[..., 0, 0])

    flat = _is_flat(found)
    return noise_by_case([(flat, white), (~flat, coloured)], found.bands)


def enlarged(images: Tensor, valid: Tensor, found: Proposal) -> tuple[Noise, Proposal]:
    """The map of the image as it is, and the spectrum and proposal at its own size."""
    colour, found = images.shape[1] == 3, _of_all_channels(images, valid, found)
    finest, second = found.bands[:, :, :2, :2].unbind(2)
    factors = torch.where(finest > _NOT_ENLARGED * second, 1, found.enlargement)
    factors = factors[:, :1] if colour else factors.mean(1, True)
    factors = (_UNDERSHOOT * factors.detach()).clamp(1, LARGEST_FACTOR)
    resampling = Resampling(*factors.expand(-1, images.shape[1], -1).unbind(-1))
    small = resampling.on_sample(centred(images, valid), valid)
    own = (propose if colour else propose_by_channel)(*small)
    levels = found.level_map(found.fine_variance(), size_of(images), shared=colour)
    return ending_in(levels, resampling, Spectrum(own.cautious_bands()), like=levels.unit), own


def _of_all_channels(images: Tensor, valid: Tensor, found: Proposal) -> Proposal:
    return found if found.bands.shape[1] == images.shape[1] else propose_by_channel(images, valid)


def _in_colour(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    """A camera's colours share their finest noise, so their differences have far less of it."""
    independent = _colour_share(found) > _INDEPENDENT

    def in_opponent_colours(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        levels = found.level_map(found.fine_variance(), size_of(images), shared=True)
        bands = found.bands * found.bands.new_tensor(_CAMERA_LEVELS)[:, None]
        return ending_in(levels, Spectrum(bands, _CAMERA_MARGIN), like=levels.unit)

    def apart(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        # The differences have the channels' mean noise, and little of the texture that hides it.
        own, mean = propose_by_channel(images, valid), _mean_spectrum(found.bands[:, 1:])
        shares = safe_divide(own.fine_variance(), own.fine_variance().mean(1, True))
        bands = mean * safe_sqrt(shares)[..., None, None]
        uncertainty = found.uncertainty[:, 1:].mean(1, True).expand_as(own.uncertainty)
        return _by_channel(images, valid, own._replace(bands=bands, uncertainty=uncertainty))

    cases = [(independent, apart), (~independent, in_opponent_colours)]
    return noise_by_case(cases, images, valid, found)


def _colour_share(found: Proposal) -> Tensor:
    """(B,): the finest noise of the colour differences, over that of the brightness."""
    finest = found.bands[:, :, 0].square().mean(-1)
    return torch.where(finest[:, 0] > 0, finest[:, 1:].mean(1) / finest[:, 0], 1).sqrt()


def _is_flat(found: Proposal) -> Tensor:
    """(B,): whether the noise is white in space."""
    finest = found.bands[:, :, :2].flatten(2)
    return (finest.amax(-1) <= _ALIKE * finest.amin(-1)).all(1)


def _by_channel(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    flat = _is_flat(found)
    return noise_by_case([(flat, _with_map), (~flat, _with_map_and_spectrum)], images, valid, found)


def _with_map(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    """Under the network's map, the level is measured as that of white noise is."""
    levels = found.level_map(found.fine_variance(), size_of(images))
    evened = levels.by_pixels().there(centred(images, valid))
    # No map is low enough in a constant area, which would then pass for the flattest noise.
    std = white_levels(evened, valid & ~constant_areas(images)).minimum(highest_level(found))
    return Noise.of(levels, Channels(_WITHOUT_TEXTURE * std))


def _with_map_and_spectrum(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    levels = found.level_map(fine_variance(_for_any_basis(found.bands)), size_of(images))
    return ending_in(levels, Spectrum(_for_any_basis(found.cautious_bands())), like=levels.unit)


def _for_any_basis(bands: Tensor) -> Tensor:
    """Three rows of bands stand for opponent colours, so three channels get one spectrum."""
    return _mean_spectrum(bands).expand_as(bands) if bands.shape[1] == 3 else bands


def _mean_spectrum(bands: Tensor) -> Tensor:
    """(B, 1, levels, 3), over the planes."""
    return safe_sqrt(bands.square().mean(1, True))
