"""What a denoiser finds."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsure.noise.model import Noise


@dataclass(frozen=True)
class Result:
    """A denoised image, and what is known about it.

    Attributes:
        image: the input's shape and device.
        mse: SURE's estimate of the mean squared error, one value per image, in the image's units
            squared. It is not clamped. None for a method with no trustworthy estimate.
        noise: as given or estimated, for each image and channel.
        parameters: what the method found for each image. They refer to whitened channels.
    """

    image: Tensor
    mse: Tensor | None
    noise: Noise
    parameters: dict[str, Tensor]


class BatchResult(NamedTuple):
    """The fields of a `Result` for images (B, C, H, W), before they get the caller's axes back."""

    image: Tensor
    mse: Tensor | None
    parameters: dict[str, Tensor]
