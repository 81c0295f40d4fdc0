"""What a denoiser finds."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsure.noise.doubts import Doubt
from torchsure.noise.model import Noise
from torchsure.risk.sure import Risk


@dataclass(frozen=True)
class Result:
    """A denoised image, and what is known about it.

    Attributes:
        image: the input's shape and device.
        mse: SURE's estimate of the mean squared error, one value per image, in the image's units
            squared. It is not clamped. None for a method with no trustworthy estimate.
        noise: as given or estimated, for each image and channel.
        parameters: what the method found for each image. They refer to whitened channels.
        reliable: one bool per image. It is False where `mse` is None, is within two standard
            errors of 0, or rests on an estimate of the noise that the image contradicts,
            as JPEG's blocks do.
    """

    image: Tensor
    mse: Tensor | None
    noise: Noise
    parameters: dict[str, Tensor]
    reliable: Tensor = field(default_factory=lambda: torch.tensor(False))
    flags: Tensor = field(default_factory=lambda: Doubt.none(torch.zeros(())), repr=False)

    @classmethod
    def of(
        cls,
        image: Tensor,
        mse: Tensor | None,
        noise: Noise,
        parameters: dict[str, Tensor],
        doubts: Tensor,
    ) -> Self:
        """From the flags of its `doubts`."""
        return cls(image, mse, noise, parameters, ~(doubts > 0).any(-1), doubts)


class BatchResult(NamedTuple):
    """What a denoiser makes of images (B, C, H, W)."""

    image: Tensor
    risk: Risk | None
    parameters: dict[str, Tensor]
