"""White and photon noise held to the network's bound, and the doubts that the network has.

Images are (B, C, H, W), and are 0 at the pixels that are not `valid`, (B, 1, H, W).
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsure.noise.doubts import Doubt
from torchsure.noise.estimation.general import ending_in, highest_level, mapped, noise_by_case
from torchsure.noise.estimation.patches import white_noise
from torchsure.noise.estimation.photon_line import photon_noise
from torchsure.noise.estimation.proposal import (
    DECIDING_CHANNELS,
    Proposal,
    deciding_channels,
    propose,
    propose_for_choice,
)
from torchsure.noise.estimation.stars import contradicted_by_stars
from torchsure.noise.mixed import Case
from torchsure.noise.model import Noise
from torchsure.noise.steps.photon import Photon
from torchsure.support.masks import masked_mean
from torchsure.support.precision import safe_divide, safe_sqrt, to_float64

_ROUGH, _TEXTURED = 0.3, 0.45
"""The network's uncertainty of the log of a variance, above which `mse` is in doubt, and above
which the image is. They are expected errors of 1.3 and 2 dB."""
_CONTRADICTING = 2.5
"""The network finds so many times the patches' variance only where texture looks like noise."""
_CLIPPED_SHARE, _NOISY_TOP = 0.005, 0.2
_SHARED_ABOVE = 1.25
"""The ratio of two of the network's variances that chance does not reach."""


def white(images: Tensor, valid: Tensor, found: Proposal, *, covariance: bool) -> Noise:
    """From the flattest patches."""
    step = white_noise(images, valid, covariance)
    noise = Noise.of(replace(step, std=step.std * _share_below(step.std, found)))
    return _with_stars_checked(with_doubts(noise, found), images, valid)


def photon(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    """From the line of the image, or of its negative if that one rises."""

    def of_positive(line: Photon, images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        return _with_stars_checked(_checked(line, images, valid, found), images, valid)

    def of_negative(_: Photon, images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        line = photon_noise(-images, valid).negated()
        clipped = _is_clipped(line, images, valid)
        cases: list[Case[Noise]] = [
            (~clipped, _checked),
            (clipped, lambda _, *inputs: with_a_map(*inputs)),
        ]
        return noise_by_case(cases, line, images, valid, found)

    line = photon_noise(images, valid)
    rising = (line.gain > 0).any(1)
    return noise_by_case(
        [(rising, of_positive), (~rising, of_negative)], line, images, valid, found
    )


def with_a_map(images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    """The general model, which has no bound but the network's own uncertainty."""
    return with_doubts(mapped(images, valid, found), found)


def after_the_curve(line: Photon, images: Tensor, valid: Tensor) -> Noise:
    """The network judges a `line` best on the image that it evens out."""
    found = propose_for_choice(*line.on_sample(images, valid))
    textured = Doubt.TEXTURE.where(found.fine_variance().mean(1) > _CONTRADICTING)
    return _bounded(line, torch.ones_like(line.gain), found).doubting(textured)


def with_doubts(noise: Noise, found: Proposal) -> Noise:
    """With those that follow from the network's uncertainty."""
    uncertainty = found.fine_uncertainty()
    textured = uncertainty > _TEXTURED
    rough = Doubt.ROUGH_LEVEL.where((uncertainty > _ROUGH) & ~textured)
    return noise.doubting(rough + Doubt.TEXTURE.where(textured))


def is_shared_by_bands(images: Tensor, valid: Tensor, found: Proposal) -> Tensor:
    """(B,): whether a band, seen alone, surely has more noise than the others cannot predict."""
    alone = propose(images[:, deciding_channels(images.shape[1]).start, None], valid)
    least = alone.fine_variance()[:, 0] * (-2 * alone.fine_uncertainty()).exp()
    return least > _SHARED_ABOVE * found.fine_variance()[:, 0]


def _is_clipped(falling: Photon, images: Tensor, valid: Tensor) -> Tensor:
    """(B,): whether values pile up at a top that still has noise. A negative's top has none."""
    top = torch.where(valid, images, -torch.inf).amax((2, 3), True).nan_to_num(0, 0, 0)
    pixels, piled = valid.sum((1, 2, 3)), ((images == top) & valid).sum((1, 2, 3))
    overall = safe_divide((falling.variance(images, valid)).sum((1, 2, 3)), pixels)
    at_the_top = falling.variance(top, torch.ones_like(top)).sum((1, 2, 3))
    clipped = (piled > _CLIPPED_SHARE * pixels) & (at_the_top > _NOISY_TOP * overall)
    return clipped.to(falling.gain.device)


def _with_stars_checked(noise: Noise, images: Tensor, valid: Tensor) -> Noise:
    return noise.doubting(Doubt.BRIGHT_SPOTS.where(contradicted_by_stars(noise, images, valid)))


def _checked(line: Photon, images: Tensor, valid: Tensor, found: Proposal) -> Noise:
    """Few photons distort the curve, so a dark image's line is compared at its mean value."""

    def at_the_mean(line: Photon, images: Tensor, valid: Tensor, found: Proposal) -> Noise:
        mean = to_float64(masked_mean(images, valid, (2, 3), keepdim=True))
        variance = line.variance(mean, torch.ones_like(mean))[..., 0, 0]
        return _bounded(line, safe_sqrt(variance), found)

    if not _needs_a_bound(images.shape[1]):
        return at_the_mean(line, images, valid, found)
    dark = line.is_dark(images, valid).any(1)
    cases = [(dark, at_the_mean), (~dark, lambda *inputs: after_the_curve(*inputs[:-1]))]
    return noise_by_case(cases, line, images, valid, found)


def _bounded(line: Photon, std: Tensor, found: Proposal) -> Noise:
    return with_doubts(ending_in(line.scaled(_share_below(std, found)), like=line.gain), found)


def _needs_a_bound(channels: int) -> bool:
    """Colours and many bands show their noise in their differences."""
    return channels != 3 and channels <= DECIDING_CHANNELS


def _share_below(std: Tensor, found: Proposal) -> Tensor:
    """With few channels, patches take texture for noise more readily than the network does."""
    if not _needs_a_bound(std.shape[1]):
        return torch.ones_like(std)
    return safe_divide(highest_level(found), std).clamp(max=1)
