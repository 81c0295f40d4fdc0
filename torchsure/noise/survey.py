"""The moments of an image's channels, which add up over tiles."""

from functools import reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsure.support.chunks import budget
from torchsure.support.filters import pairs
from torchsure.support.images import size_of
from torchsure.support.precision import float64_device, safe_divide, to_float64
from torchsure.support.tiles import Tile


class Survey(NamedTuple):
    """Sums over the valid pixels of images (B, C, H, W), in float64."""

    count: Tensor  # type: ignore[assignment]  # (B,)
    mean: Tensor  # (B, C)
    scatter: Tensor  # (B, C, C), of the pixels about their mean
    roughness: Tensor  # (B, C, C), of the differences within cells of 2×2 pixels

    @classmethod
    def of(cls, image: Tensor, valid: Tensor | None = None) -> "Survey":
        """Survey `image`, in which the pixels that are not `valid`, (B, 1, H, W), are finite."""
        planes = max(1, image.shape[0] * image.shape[1])
        grid = Tile.whole(size_of(image)).grid(max(budget(image) // planes, 4096), block=2)
        device = float64_device(image.device)
        parts = [
            cls._of_tile(
                to_float64(tile.of(image)), None if valid is None else tile.of(valid).to(device)
            )
            for row in grid
            for tile in row
        ]
        return reduce(cls.merge, parts)

    @classmethod
    def _of_tile(cls, image: Tensor, valid: Tensor | None) -> Self:
        weight = image.new_ones(image.shape[0], 1, 1, 1) if valid is None else valid.to(image)
        count = weight.expand(-1, 1, *size_of(image)).sum((1, 2, 3))
        total = (image if valid is None else image * weight).sum((-2, -1))
        mean = safe_divide(total, count[:, None])
        centred = image - mean[..., None, None]
        scatter = _gram(centred if valid is None else centred * weight)
        if image.shape[1] == 1:  # It has no axes to choose.
            return cls(count, mean, scatter, torch.zeros_like(scatter))
        roughness = []
        for axis in (-2, -1):
            steps = torch.sub(*pairs(image, axis))
            if valid is not None:
                steps = steps * torch.logical_and(*pairs(valid, axis))
            roughness.append(_gram(steps))
        return cls(count, mean, scatter, roughness[0] + roughness[1])

    def merge(self, other: "Survey") -> "Survey":
        """The survey of two disjoint parts together."""
        count = self.count + other.count
        share = safe_divide(other.count, count)[:, None]
        step = other.mean - self.mean
        between = (self.count[:, None] * share * step)[:, :, None] * step[:, None, :]
        scatter = self.scatter + other.scatter + between
        return Survey(count, self.mean + share * step, scatter, self.roughness + other.roughness)

    def pooled(self) -> "Survey":
        """The survey of all images together, as a batch of one."""
        count = self.count.sum(0, True)
        mean = safe_divide(self.count[None] @ self.mean, count)
        steps = self.mean - mean
        scatter = self.scatter.sum(0, True) + steps.T * self.count @ steps
        return Survey(count, mean, scatter, self.roughness.sum(0, True))

    def varying(self) -> Tensor:
        """(B, C): the channels that are not constant."""
        energy = self.scatter.diagonal(dim1=-2, dim2=-1)
        return energy > self.count[:, None] * (1e-13 * self.mean).square()

    def copies(self) -> Tensor:
        """(B, C, C): the pairs of channels that are equal, up to an offset."""
        energy = self.scatter.diagonal(dim1=-2, dim2=-1)
        both = energy[:, :, None] + energy[:, None, :]
        return both - 2 * self.scatter <= 1e-14 * both


def _gram(planes: Tensor) -> Tensor:
    rows = planes.flatten(-2)
    return rows @ rows.mT
