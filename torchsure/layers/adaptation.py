"""What keeps a pretrained network from learning a few images' noise by heart."""

import copy

import torch
from torch import Tensor, nn

from torchsure.noise.estimation.from_images import resolve_noise
from torchsure.noise.mixed import draw_of
from torchsure.noise.model import Sigma
from torchsure.support.images import ImageBatch, size_of
from torchsure.support.tiles import Window

_REHEARSAL_WEIGHT = 3.0


class Rehearsal:
    """A second loss: to find again what the layer first made of a crop, under fresh noise.

    This is the internal adaptation of Vaksman, Elad and Milanfar (CVPR Workshops, 2020). Alone it
    can teach no detail that the first result lacks, and SURE alone soon fits the one draw of noise
    that it has. Together they gain twice as much as either.
    """

    def __init__(self, layer: nn.Module, generator: torch.Generator) -> None:
        self.first, self.generator = copy.deepcopy(layer), generator

    def loss(self, model: nn.Module, noisy: Tensor, sigma: Sigma) -> Tensor:
        """To add to the SURE of `model` on crops (B, C, h, w)."""
        with torch.no_grad():
            target: Tensor = self.first(noisy, sigma)
        noise = resolve_noise(sigma, ImageBatch.of(noisy)).within(Window.whole(size_of(noisy)))
        unit = torch.randn(noisy.shape, generator=self.generator).to(noisy)
        again = model(target + draw_of(noise, target, unit), sigma)
        return _REHEARSAL_WEIGHT * nn.functional.mse_loss(again, target)


def step_scales(layer: nn.Module) -> dict[nn.Parameter, float]:
    """Factors on the learning rate: a filter's size, over that of all filters.

    Trained filters differ thirtyfold in size, and Adam's equal steps would wreck the small ones.
    """
    filters = [parameter for parameter in layer.parameters() if parameter.ndim > 1]
    usual = torch.cat([parameter.detach().flatten() for parameter in filters]).std()
    return {parameter: float(parameter.detach().std() / usual) for parameter in filters}
