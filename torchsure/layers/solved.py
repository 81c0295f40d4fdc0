"""What the layers that have a closed-form counterpart share."""

from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor, nn

from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.denoisers.whitened_images import WhitenedImages
from torchsure.noise.model import Sigma
from torchsure.noise.whitening import require_mixable
from torchsure.support.checks import require_count


class SolvedLayer(WhitenedDenoiser):
    """A rule whose parameters are trained, not solved for each image. They are in units of σ."""

    learning_rate = 0.03
    """What `train` takes by default."""
    shared: bool = True
    """Whether a layer for one channel serves any number, with the same parameters."""
    channels: int

    def check_channels(self, channels: int) -> None:
        """Remember `channels`, unless the layer cannot take so many."""
        require_count("channels", channels)
        if self.mixing != "separate":
            require_mixable(channels)
        self.channels = channels

    def require_channels(self, white: WhitenedImages) -> None:
        """Raise unless the images have the layer's number of channels."""
        if not (self.shared and self.channels == 1):
            white.require_channels(self.channels)

    @abstractmethod
    def solver(self) -> Denoiser:
        """The method that finds this layer's parameters in closed form."""

    @abstractmethod
    def load_solution(self, parameters: dict[str, Tensor]) -> None:
        """Take the `Result.parameters` of `solver` for one image."""

    @torch.no_grad()
    def start_from(self, noisy: Tensor, sigma: Sigma = None) -> Self:
        """Set the parameters to the closed-form solution for one image, (C, H, W) or (H, W)."""
        if noisy.shape[:-3].numel() != 1:
            raise ValueError(f"start_from takes one image; got shape {tuple(noisy.shape)}")
        found = self.solver().solve(noisy.reshape(-1, *noisy.shape[-2:]), sigma).parameters
        if not found:
            raise ValueError("start_from takes an image that is solved in one piece; crop it")
        self.load_solution(found)
        return self


def overwrite(parameter: nn.Parameter, solution: Tensor) -> None:
    """Copy `solution` into the corner of `parameter`: a small image has fewer levels."""
    if any(given > own for given, own in zip(solution.shape, parameter.shape, strict=True)):
        raise ValueError("the image has more channels than the layer")
    parameter[tuple(slice(side) for side in solution.shape)] = solution
