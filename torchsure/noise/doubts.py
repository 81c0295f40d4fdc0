"""The reasons why a result is not reliable, in words that say what to do."""

import warnings
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from torchsure.support.checks import count_true


class NoiseWarning(UserWarning):
    """The noise that was estimated may be wrong, so the image itself is in question."""


class Doubt(Enum):
    """The doubts of a batch are flags, (B, len(Doubt)), which are positive where one holds."""

    NO_ESTIMATE = "this method has no estimate of its error; the default method has one"
    TOO_SMALL = (
        "the error is too small to measure, or the noise level is too high; look at what was "
        "removed, and lower sigma if it shows the scene"
    )
    MISFIT = (
        "what was removed does not match the estimated noise; look at what was removed, and give "
        "sigma if it shows the scene"
    )
    STRIPES = (
        'the image has stripes, which are no noise and stay in the result; remove="stripes" takes '
        "them out (--remove stripes in the command)"
    )
    SPIKES = (
        "the image has spikes, such as hot pixels or cosmic rays, which stay in the result; "
        'remove="spikes" takes them out (--remove spikes in the command)'
    )
    JPEG = "JPEG compression has changed the noise, and lost detail; use the original if you can"
    FEW_PHOTONS = (
        "at about one photon a pixel the error cannot be estimated; bin pixels or sum frames"
    )
    NOT_GAUSSIAN = "this noise is far from Gaussian, so the estimate of the error is only rough"
    ROUGH_LEVEL = (
        "the noise is weak beside the scene's detail, so its level and the error are only roughly "
        "known; give sigma if you know it"
    )
    BRIGHT_SPOTS = (
        "the noise in the bright spots differs from the estimate, so the error is only roughly "
        "known; give a Noise.poisson_gaussian if you know the gain"
    )
    SHARED_BY_BANDS = (
        "the bands seem to share some of their noise, which stays in the result; give a "
        "Noise.from_covariance if you know it"
    )
    SHARED_BY_FRAMES = (
        "the frames share some of their noise, which joint denoising cannot remove; subtract a "
        "dark frame, or turn off the camera's averaging"
    )
    FLOOR = (
        "the dark background looks like the noise floor of an MRI's magnitude, which stays in the "
        'result; the kind of noise "rician" takes it out'
    )
    TEXTURE = (
        "the noise cannot be told from the scene's fine texture, so some texture may be lost; look "
        "at what was removed, and give sigma if it shows the scene"
    )
    NEGATIVE_POWER = (
        "the noise looks like speckle, but some values are negative; mask them, so that it can be "
        "treated as speckle"
    )

    def where(self, condition: Tensor) -> Tensor:
        """Flags with this doubt for the images, (B,), of which the `condition` is True."""
        own = torch.arange(len(Doubt), device=condition.device) == list(Doubt).index(self)
        return (condition[..., None] & own).float()

    @staticmethod
    def none(like: Tensor) -> Tensor:
        """Flags without any doubt, for images `like` these, (B,)."""
        return like.new_zeros(*like.shape, len(Doubt))

    def holds(self, flags: Tensor) -> Tensor:
        """(...): whether `flags` have this doubt."""
        return flags[..., list(Doubt).index(self)] > 0


ABOUT_THE_IMAGE = (Doubt.TEXTURE, Doubt.NEGATIVE_POWER, Doubt.STRIPES, Doubt.SPIKES)
"""The others put only `mse` in question."""


def in_words(flags: Tensor) -> list[Any]:
    """The doubts of one image, or nested lists of them for flags with leading axes."""
    if flags.ndim > 1:
        return [in_words(own) for own in flags]
    return [doubt.value for doubt, flag in zip(Doubt, flags.tolist(), strict=True) if flag > 0]


def image_warnings(flags: Tensor) -> list[str]:
    """The doubts about the images themselves. A traced call cannot see any."""
    total, found = flags.shape[:-1].numel(), []
    for doubt in ABOUT_THE_IMAGE:
        if count := count_true(doubt.holds(flags)):
            found.append(f"in {count} of {total} images, " * (count < total) + doubt.value)
    return found


def warn_of(flags: Tensor | None) -> None:
    """Raise a `NoiseWarning` for each of the `image_warnings`."""
    for message in [] if flags is None else image_warnings(flags):
        warnings.warn(message, NoiseWarning, stacklevel=2)
