"""What a denoiser finds."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsure.noise.doubts import Doubt, in_words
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
            Where an image has fewer than another, as beside a raw mosaic, the rest are NaN.
        reliable: one bool per image. It is False where there are `doubts`.
    """

    image: Tensor
    mse: Tensor | None
    noise: Noise
    parameters: dict[str, Tensor]
    reliable: Tensor = field(default_factory=lambda: torch.tensor(False))
    flags: Tensor = field(default_factory=lambda: Doubt.none(torch.zeros(())), repr=False)

    @property
    def doubts(self) -> list[Any]:
        """Why the result is not reliable, in sentences that say what to do; empty if it is.

        A batch has a list of them for each image.
        """
        return in_words(self.flags)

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


def padded_alike(parts: list[dict[str, Tensor]]) -> list[dict[str, Tensor]]:
    """The parameters of several batches, filled up with NaN so that they can be joined."""
    largest = {
        name: [*map(max, zip(*(part[name].shape[1:] for part in parts), strict=True))]
        for name in parts[0]
    }

    def padded(name: str, own: Tensor) -> Tensor:
        lacking = [side - length for side, length in zip(largest[name], own.shape[1:], strict=True)]
        return pad(own, [end for count in lacking[::-1] for end in (0, count)], value=torch.nan)

    return [{name: padded(name, own) for name, own in part.items()} for part in parts]
