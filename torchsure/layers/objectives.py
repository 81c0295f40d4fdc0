"""What `train` minimises. No loss counts a held-out pixel."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsure.layers.crops import Batch, Crops, Place
from torchsure.noise.mixed import draw_of
from torchsure.risk.calling import Repeatable
from torchsure.risk.loss import SURELoss
from torchsure.risk.probes import random_normal
from torchsure.support.precision import safe_divide
from torchsure.support.tiles import Tile

_REHEARSAL_WEIGHT = 2.0
_TURNED_SHARE = 0.8
"""Of the crops. The rest let the network learn which way up the images are."""
_PILOT_SIDE, _PILOT_PIXELS = 512, 2**19
"""Of large or many images, only so much is rehearsed, which bounds the time of the pilot."""
_CANDIDATES = 3
"""The pretrained network has little to learn in flat areas, so it gets the most detailed of so
many crops."""


class Losses(NamedTuple):
    """Of one step."""

    reported: Tensor
    minimised: Tensor


def sure_alone(model: nn.Module, crops: Crops, count: int) -> Losses:
    """SURE on `count` crops."""
    value = _sure(model, crops, crops.draw(count))
    return Losses(value, value)


class SureAndRehearsal:
    """A pretrained network must also find a pilot's results again, under new noise.

    This is the internal adaptation of Vaksman, Elad and Milanfar (CVPR Workshops, 2020). Alone it
    can teach no detail that the pilot lacks, and SURE alone soon fits the one draw of noise that it
    has. Turning the crops delays that. A single image is rehearsed as it lies, since the directions
    of its textures are what the network is to learn.
    """

    @torch.no_grad()
    def __init__(self, crops: Crops, pilot: nn.Module) -> None:
        side, pixels = max(_PILOT_SIDE, *crops.size), 0
        self.pilots: dict[Place, Tensor] = {}
        for region in crops.grid((side, side)):
            batch = crops.batch([region])
            self.pilots[region] = pilot(batch.noisy, batch.noise)
            if (pixels := pixels + crops.cost(region[1])) >= _PILOT_PIXELS:
                break

    def __call__(self, model: nn.Module, crops: Crops, count: int) -> Losses:
        by_sure = -(-count // 2)
        batch = crops.batch(crops.detailed(by_sure, _CANDIDATES))
        value = _sure(model, crops, crops.turned(batch, _TURNED_SHARE))
        places = crops.detailed(max(1, count - by_sure), _CANDIDATES, list(self.pilots))
        batch, target = crops.batch(places), torch.cat(list(map(self._pilot_at, places)))
        noisy = target + draw_of(batch.noise, target, random_normal(target, crops.generator))
        batch = batch._replace(noisy=noisy, target=target)
        again = _distance(model, crops.turned(batch, _TURNED_SHARE * (len(crops.images) > 1)))
        return Losses(value, value + _REHEARSAL_WEIGHT * again)

    def _pilot_at(self, place: Place) -> Tensor:
        index, tile = place
        parts = (
            tile.within(region).of(x)
            for (own, region), x in self.pilots.items()
            if own == index and _holds(region, tile)
        )
        return next(parts)


def _holds(region: Tile, tile: Tile) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(region, tile, strict=True))


def imitation(model: nn.Module, crops: Crops, count: int) -> Losses:
    """The distance from a teacher's results, which cannot reward the errors of a noise model."""
    value = _distance(model, crops.draw(count))
    return Losses(value, value)


def _sure(model: nn.Module, crops: Crops, batch: Batch) -> Tensor:
    loss = SURELoss(generator=crops.generator)
    return loss.at_pixels(model, batch.noisy, batch.sigma, ~batch.held_out)


def _distance(model: nn.Module, batch: Batch) -> Tensor:
    assert batch.target is not None
    errors = (Repeatable(model, batch.sigma, batch.noisy)(batch.noisy) - batch.target).square()
    counted = (~batch.held_out).to(errors)
    return safe_divide((errors * counted).mean(), counted.mean())
