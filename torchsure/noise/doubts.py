"""The reasons why a result is not reliable, in words that say what to do."""

from enum import Enum

import torch
from torch import Tensor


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


def in_words(flags: Tensor) -> list[str]:
    """The doubts of one image."""
    return [doubt.value for doubt, flag in zip(Doubt, flags.tolist(), strict=True) if flag > 0]
