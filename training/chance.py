"""Random numbers, fields and crops for the simulators."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsure.support.filters import correlate

Item = TypeVar("Item")


class Chance:
    """One seeded source of every draw, so that a run can resume where it stopped."""

    def __init__(self, *seed: int) -> None:
        self._generator = np.random.default_rng(seed)

    def happens(self, probability: float) -> bool:
        return bool(self._generator.random() < probability)

    def uniform(self, low: float, high: float) -> float:
        return float(self._generator.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def log_normal(self, median: float, spread: float) -> float:
        return median * math.exp(self._generator.normal(0, spread))

    def integer(self, low: int, high: int) -> int:
        """From `low` to `high`, both included."""
        return int(self._generator.integers(low, high + 1))

    def choice(self, items: Sequence[Item], weights: Sequence[float] | None = None) -> Item:
        shares = None if weights is None else np.divide(weights, sum(weights))
        return items[self._generator.choice(len(items), p=shares)]

    def order(self, count: int) -> list[int]:
        return [int(index) for index in self._generator.permutation(count)]

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self._generator.standard_normal(shape, np.float32))

    def poisson(self, rate: Tensor) -> Tensor:
        return torch.from_numpy(self._generator.poisson(rate.numpy())).float()

    def field(self, side: int, knots: int = 3, count: int = 1) -> Tensor:
        """(count, side, side): smooth functions through `knots` × `knots` normal values."""
        values = self.normal(1, count, knots, knots)
        return interpolate(values, (side, side), mode="bicubic", align_corners=True)[0]

    def crop(self, image: Tensor, side: int, zoom: float = 1.0) -> Tensor:
        """(C, side, side) from anywhere in `image`, enlarged by `zoom`, in any orientation."""
        taken = min(round(side / zoom), *image.shape[1:])
        for axis in (1, 2):
            image = image.narrow(axis, self.integer(0, image.shape[axis] - taken), taken)
        if taken != side:
            image = interpolate(image[None], (side, side), mode="bicubic", antialias=True)[0]
        image = image.flip([axis for axis in (1, 2) if self.happens(0.5)])
        return image.mT if self.happens(0.5) else image


def blur(image: Tensor, width: float, height: float | None = None) -> Tensor:
    """(C, H, W) under a Gaussian with these standard deviations, in pixels."""
    for spread in (width, width if height is None else height):
        if spread >= 0.2:
            radius = round(3 * spread)
            taps = (-(torch.arange(-radius, radius + 1) / spread).square() / 2).softmax(0)
            extended = pad(image, (radius, radius), mode="reflect")
            image = correlate(extended, taps.tolist(), -1)
        image = image.mT.contiguous()
    return image
