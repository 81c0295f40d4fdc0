"""Any noise: a level for each pixel and a spectrum, or a simpler model where the reader sees one.

Images are (B, C, H, W), and are 0 at the pixels that are not `valid`, (B, 1, H, W).
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsure.noise.level_map import CELL, levels_within
from torchsure.noise.mixed import Case, by_case, with_the_same_parts
from torchsure.noise.model import Noise
from torchsure.noise.poisson import fit_poisson_gaussian
from torchsure.noise.reader import GENERAL, PHOTON, WHITE
from torchsure.noise.reading import Findings, centred, fine_variance, read_channels, read_colours
from torchsure.noise.spectrum import shared_by_colours
from torchsure.noise.stabilisers import evened
from torchsure.noise.surround import constant_areas
from torchsure.noise.synthesis import variance_at
from torchsure.noise.white import white_levels, white_noise
from torchsure.support.chunks import map_tensors
from torchsure.support.images import size_of
from torchsure.support.precision import safe_divide, safe_sqrt, to_float64
from torchsure.support.tiles import Window

MIN_SIDE = 64
"""A smaller image does not show its spectrum."""
_DECIDING_CHANNELS = 4
_ALIKE = 1.25
"""The largest ratio of two of the reader's levels that are in truth the same."""
_INDEPENDENT = 0.7
"""`_colour_share` is 1 for independent channels, and under 0.65 for most simulated cameras."""
_GRAY_GRAIN = 0.15
"""Below this share the colours have the same noise, which the white estimate takes for signal.
Clean photographs have 0.2 and more."""
_WITHOUT_TEXTURE = 0.96
"""Texture leaks into a lone channel's map, which on simulated noise is that much too high."""

_by_case = partial(by_case, unify=with_the_same_parts)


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


def read_map(noise: Noise, images: Tensor, valid: Tensor) -> Tensor:
    """(B, C or 1, h, w): `Noise.relative` in other parts of the images that have this `noise`."""
    variance = noise.std.square()
    if noise.bands is not None:
        variance = torch.where(
            noise.bands.any((2, 3)).any(1, True), fine_variance(noise.bands), variance
        )
    if images.shape[1] != 3 or noise.bands is None:
        return read_channels(images, valid).relative_levels(variance)
    planes = fine_variance(noise.bands)
    variance = torch.where(planes.any(1, True), planes.mean(1, True), variance)
    opponent = shared_by_colours(noise.bands).expand(len(images))

    def shared(images: Tensor, valid: Tensor, planes: Tensor, _: Tensor) -> Tensor:
        return read_colours(images, valid).relative_levels(planes, shared=True)

    def apart(images: Tensor, valid: Tensor, _: Tensor, variance: Tensor) -> Tensor:
        return read_channels(images, valid).relative_levels(variance)

    def alike(maps: list[Tensor]) -> list[Tensor]:
        return [each.expand(-1, 3, -1, -1) for each in maps]

    return by_case(
        [(opponent, shared), (~opponent, apart)], images, valid, planes, variance, unify=alike
    )


def _by_model(images: Tensor, valid: Tensor, covariance: bool) -> Noise:
    """White and Poisson-Gaussian noise have more precise estimates than the reader's."""
    channels = images.shape[1]
    step = max(1, channels // _DECIDING_CHANNELS)
    deciding = images[:, step // 2 :: step][:, :_DECIDING_CHANNELS]
    found = (read_colours if channels == 3 else read_channels)(deciding, valid)
    varying = (found.fine_variance() > 0)[..., None].to(found.models)
    model = (found.models.softmax(-1) * varying).sum(1).argmax(-1)
    if channels == 3:
        model = torch.where((_colour_share(found) < _GRAY_GRAIN).to(model.device), GENERAL, model)

    def white(images: Tensor, valid: Tensor, found: Findings) -> Noise:
        return _held_to_reading(white_noise(images, valid, covariance), images, valid, found)

    def photon(images: Tensor, valid: Tensor, found: Findings) -> Noise:
        line = fit_poisson_gaussian(images, valid)
        assert line.gain is not None
        # In a negative, the noise falls with the value. No gain describes that, and a map does.
        rising = (line.gain > 0).any(1)
        cases = [(rising, _held_to_reading), (~rising, lambda _, *inputs: general(*inputs))]
        return _by_case(cases, line, images, valid, found)

    def general(images: Tensor, valid: Tensor, found: Findings) -> Noise:
        if channels == 3:
            return _in_colour(images, valid, found)
        return _by_channel(images, valid, found if channels <= _DECIDING_CHANNELS else None)

    cases = [
        (model == WHITE, white),
        (model == PHOTON, photon),
        (model == GENERAL, general),
    ]
    return _by_case(cases, images, valid, found)


def _held_to_reading(noise: Noise, images: Tensor, valid: Tensor, found: Findings) -> Noise:
    """With no other channel to compare, patches take texture for noise more readily."""
    if images.shape[1] > 1:
        return noise
    mean = safe_divide((images * valid).sum((2, 3), True), valid.sum((2, 3), True))
    variance = variance_at(noise, to_float64(mean))[..., 0, 0]
    share = safe_divide(_highest_level(found).square(), variance).clamp(0, 1)
    gain = None if noise.gain is None else noise.gain * share
    return replace(noise, std=noise.std * share.sqrt(), gain=gain)


def _highest_level(found: Findings) -> Tensor:
    """(B, P): an estimate above this has measured texture."""
    return _ALIKE * found.fine_variance().sqrt()


def _in_colour(images: Tensor, valid: Tensor, found: Findings) -> Noise:
    """A camera's colours share their finest noise, so their differences have far less of it."""
    independent = _colour_share(found) > _INDEPENDENT

    def in_opponent_colours(images: Tensor, valid: Tensor, found: Findings) -> Noise:
        relative = found.relative_levels(found.fine_variance(), shared=True)
        return replace(Noise.per_band(found.bands), relative=relative, size=size_of(images))

    def apart(images: Tensor, valid: Tensor, found: Findings) -> Noise:
        # The differences have the channels' mean noise, and little of the texture that hides it.
        own, mean = read_channels(images, valid), _mean_spectrum(found.bands[:, 1:])
        shares = safe_divide(own.fine_variance(), own.fine_variance().mean(1, True))
        bands = mean * safe_sqrt(shares)[..., None, None]
        return _by_channel(images, valid, own._replace(bands=bands))

    cases = [(independent, apart), (~independent, in_opponent_colours)]
    return _by_case(cases, images, valid, found)


def _colour_share(found: Findings) -> Tensor:
    """(B,): the finest noise of the colour differences, over that of the brightness."""
    finest = found.bands[:, :, 0].square().mean(-1)
    return torch.where(finest[:, 0] > 0, finest[:, 1:].mean(1) / finest[:, 0], 1).sqrt()


def _by_channel(images: Tensor, valid: Tensor, found: Findings | None) -> Noise:
    found = found or read_channels(images, valid)
    finest = found.bands[:, :, :2].flatten(2)
    flat = (finest.amax(-1) <= _ALIKE * finest.amin(-1)).all(1)
    return _by_case([(flat, _with_map), (~flat, _with_map_and_spectrum)], images, valid, found)


def _with_map(images: Tensor, valid: Tensor, found: Findings) -> Noise:
    """Under the reader's map, the level is measured as that of white noise is."""
    size, cells = size_of(images), found.relative_levels(found.fine_variance())
    even = evened(centred(images, valid), levels_within(cells, Window.whole(size), CELL))
    # No map is low enough in a constant area, which would then pass for the flattest noise.
    std = white_levels(even, valid & ~constant_areas(images)).minimum(_highest_level(found))
    return Noise(_WITHOUT_TEXTURE * std, relative=cells, size=size)


def _with_map_and_spectrum(images: Tensor, valid: Tensor, found: Findings) -> Noise:
    bands = found.bands
    if images.shape[1] == 3:
        # Three rows of bands stand for opponent colours. Equal rows mean the same in any basis, so
        # the channels get one spectrum, and their own levels go into the map.
        bands = _mean_spectrum(bands).expand_as(bands)
    relative = found.relative_levels(fine_variance(bands))
    bands = bands * (_WITHOUT_TEXTURE if images.shape[1] == 1 else 1)
    return replace(Noise.per_band(bands), relative=relative, size=size_of(images))


def _mean_spectrum(bands: Tensor) -> Tensor:
    """(B, 1, levels, 3), over the planes."""
    return safe_sqrt(bands.square().mean(1, True))


def _as_rgb(gray: Noise) -> Noise:
    """The noise of a gray image, for three copies of it."""
    std, gain, offset = map_tensors(lambda x: x.expand(-1, 3), (gray.std, gray.gain, gray.offset))
    rgb = Noise(std, gain=gain, offset=offset)
    if gray.bands is not None:
        rgb = Noise.per_band(torch.nn.functional.pad(3**0.5 * gray.bands, (0, 0, 0, 0, 0, 2)))
    return replace(rgb, relative=gray.relative, size=gray.size)
