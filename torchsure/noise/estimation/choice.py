"""Which model of noise an image gets, from what the estimators propose.

Images are (B, C, H, W), and are 0 at the pixels that are not `valid`, (B, 1, H, W).
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsure.noise.doubts import Doubt
from torchsure.noise.estimation import bounds, general, photon_line, quiet_areas
from torchsure.noise.estimation.air import air_level
from torchsure.noise.estimation.colour_filter import shows_mosaic
from torchsure.noise.estimation.general import ending_in, noise_by_case
from torchsure.noise.estimation.looks import speckle_step
from torchsure.noise.estimation.network import ENLARGED, GENERAL, PHOTON, SPECKLE, WHITE
from torchsure.noise.estimation.other_bands import FEWEST_BANDS
from torchsure.noise.estimation.patches import white_noise
from torchsure.noise.estimation.proposal import (
    Proposal,
    propose_apart,
    propose_for_choice,
)
from torchsure.noise.mixed import Case
from torchsure.noise.model import Estimate, Noise
from torchsure.noise.steps.base import Step
from torchsure.noise.steps.channels import Channels
from torchsure.noise.steps.mosaic import Mosaic
from torchsure.noise.steps.rician import Rician
from torchsure.noise.steps.speckle import require_power
from torchsure.noise.steps.spectrum import Spectrum, pixel_variance
from torchsure.support.images import size_of
from torchsure.support.masks import complete_pixels, masked_mean
from torchsure.support.precision import safe_sqrt, to_float64

MIN_SIDE = 64
"""A smaller image does not show its spectrum."""
KINDS_WITH_MAPS = ("auto", "rician")
_MIN_SIDES = {
    "poisson-gaussian": photon_line.MIN_SIDE,
    "correlated": quiet_areas.MIN_SIDE,
    "speckle": MIN_SIDE,
}
_KINDS_OF_RAW_FRAMES = ("auto", "white", "poisson-gaussian")
_UNLIKELY = 0.1


def chosen_noise(images: Tensor, valid: Tensor, asked: Estimate) -> Noise:
    """The noise of the kind that is `asked`."""
    of_kind = partial(_of_kind, asked=asked)
    possible = images.shape[1] == 1 and asked.kind in _KINDS_OF_RAW_FRAMES
    if asked.mosaic:
        return _of_mosaic(images, valid, asked)
    if asked.mosaic is False or not possible:
        return of_kind(images, valid)
    raw = shows_mosaic(images, valid)
    return noise_by_case([(raw, partial(_of_mosaic, asked=asked)), (~raw, of_kind)], images, valid)


def may_be_white(images: Tensor, valid: Tensor) -> Tensor:
    """(B,): False where the network rules out white noise."""
    return _likelihoods(propose_for_choice(images, valid))[:, WHITE] > _UNLIKELY


def _of_kind(images: Tensor, valid: Tensor, asked: Estimate) -> Noise:
    kind, size, like = asked.kind, size_of(images), to_float64(images[..., 0, 0])
    if min(size) < _MIN_SIDES.get(kind, 0):
        raise ValueError(
            f"estimating {kind} noise needs {_MIN_SIDES[kind]} pixels a side; got {size}"
        )
    if kind == "poisson-gaussian":
        return ending_in(photon_line.photon_noise(images, valid), like=like)
    if kind == "correlated":
        return ending_in(quiet_areas.correlated_noise(images, valid), like=like)
    if kind == "speckle":
        require_power(images)
        return _speckle(images, valid)
    if kind == "white" or min(size) < MIN_SIDE:
        noise = Noise.of(white_noise(images, valid, asked.covariance))
    else:
        noise = _any_noise(images, valid, asked)
    if kind == "white":
        return noise
    air = air_level(images, valid)
    if kind == "rician":
        return noise.behind(Rician(torch.where(air > 0, air, noise.std)))
    return noise.doubting(Doubt.FLOOR.where((air > 0).all(1) & (noise.kind != "speckle")))


def _of_mosaic(images: Tensor, valid: Tensor, asked: Estimate) -> Noise:
    """A sensor's own noise is that of photons. If the frame was filtered, its planes share it."""
    planes, valid = Mosaic().on_sample(images, valid)
    if asked.kind != "auto" or min(size_of(planes)) < MIN_SIDE:
        kind = "white" if asked.kind == "auto" else asked.kind
        if kind not in _KINDS_OF_RAW_FRAMES:
            raise ValueError(f"the noise of a mosaic is white or poisson-gaussian, not {kind}")
        return _of_kind(planes, valid, replace(asked, kind=kind)).behind(Mosaic())
    shared = bounds.is_shared_by_bands(planes, valid, propose_for_choice(planes, valid))

    def of_sensor(planes: Tensor, valid: Tensor) -> Noise:
        line = photon_line.photon_noise(planes, valid, may_be_dark=False)
        return bounds.after_the_curve(line, planes, valid)

    def of_filtered(planes: Tensor, valid: Tensor) -> Noise:
        # About half of a plane's noise is its own, and can be told from the scene.
        alone = propose_apart(planes, valid).cautious_bands()
        return Noise.of(Channels(safe_sqrt(pixel_variance(alone) / 2)))

    noise = noise_by_case([(~shared, of_sensor), (shared, of_filtered)], planes, valid)
    return noise.doubting(Doubt.SHARED_BY_BANDS.where(shared)).behind(Mosaic())


def _any_noise(images: Tensor, valid: Tensor, asked: Estimate) -> Noise:
    of_image = partial(_by_model, asked=asked)
    if images.shape[1] != 3:
        return of_image(images, valid)
    gray = (images == images[:, :1]).all((1, 2, 3))
    cases: list[Case[Noise]] = [
        (gray, lambda x, valid: _as_rgb(of_image(x[:, :1], valid))),
        (~gray, of_image),
    ]
    return noise_by_case(cases, images, valid)


def _likelihoods(found: Proposal) -> Tensor:
    """(B, models), over the planes that vary; white noise if none does."""
    varying = (found.fine_variance() > 0)[..., None]
    likelihoods = masked_mean(found.models.softmax(-1), varying, 1)
    white = torch.arange(likelihoods.shape[-1], device=varying.device) == WHITE
    return likelihoods + white * ~varying.any(1)


def _by_model(images: Tensor, valid: Tensor, asked: Estimate) -> Noise:
    """White and Poisson-Gaussian noise have more precise estimates than the network's."""
    found = propose_for_choice(images, valid)
    # A network that wavers between the two simple models must not get a more general one for that.
    simple, others = _likelihoods(found).tensor_split([GENERAL], -1)
    model = (others.argmax(-1) + GENERAL).where(others.sum(-1) > 1 / 2, simple.argmax(-1))
    if images.shape[1] == 3:
        model = torch.where(general.is_gray_grain(found) & (model < GENERAL), GENERAL, model)
    speckled = (model == SPECKLE) & (asked.kind == "auto")
    negative = (images < 0).any((1, 2, 3)).to(model.device)
    model = torch.where((model == SPECKLE) & (negative | ~speckled), GENERAL, model)
    cases: list[Case[Noise]] = [
        (model == WHITE, partial(bounds.white, covariance=asked.covariance)),
        (model == PHOTON, bounds.photon),
        (model == GENERAL, bounds.with_a_map),
        (model == SPECKLE, lambda images, valid, _: _speckle(images, valid)),
        (model == ENLARGED, lambda *inputs: bounds.with_doubts(*general.enlarged(*inputs))),
    ]
    noise = noise_by_case(cases, images, valid, found)
    if images.shape[1] >= FEWEST_BANDS:
        shared = bounds.is_shared_by_bands(images, valid, found)
        noise = noise.doubting(Doubt.SHARED_BY_BANDS.where(shared))
    return noise.doubting(Doubt.NEGATIVE_POWER.where(speckled & negative))


def _speckle(images: Tensor, valid: Tensor) -> Noise:
    valid = valid & complete_pixels(images > 0)
    step = speckle_step(images * valid, valid)
    return general.even(*step.on_sample(images * valid, valid)).behind(step)


def _as_rgb(gray: Noise) -> Noise:
    """The noise of a gray image, for three copies of it: only their brightness has a spectrum."""

    def for_copies(step: Step) -> Step:
        if isinstance(step, Spectrum):
            return Spectrum(torch.nn.functional.pad(3**0.5 * step.bands, (0, 0, 0, 0, 0, 2)))
        return step.for_channels(3, gray.std.device).map_pixels(lambda _, own: own, step)

    return gray.map_steps(for_copies)
