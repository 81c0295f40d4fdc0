"""An image that was enlarged, and whose noise is white only at its own size."""

import math

import torch
from torch import Tensor

from torchsure.noise.steps.base import Step
from torchsure.support.filters import source_indices
from torchsure.support.images import Size
from torchsure.support.tiles import Tile

LARGEST_FACTOR = 4.5
_LOBES = 6
"""Of the Lanczos kernel, on each side."""
_KERNEL_ENERGY = 0.944


class Resampling(Step):
    """Shrinks the image. Its mirror images fill the rest, so that no shape depends on a factor."""

    height_factor: Tensor  # (..., C), from 1 to `LARGEST_FACTOR`, and the same in each channel
    width_factor: Tensor

    kind = "correlated"
    reach = math.ceil(_LOBES * LARGEST_FACTOR)
    is_filter = True
    is_isotropic = False

    def there(self, image: Tensor) -> Tensor:
        for axis, factor, places in self._axes(image):
            image = _interpolated(image, (places + 0.5) * factor - 0.5, axis, factor, self.reach)
        return image

    def back(self, image: Tensor, removed: Tensor) -> Tensor:
        for axis, factor, places in self._axes(image):
            removed = _interpolated(removed, (places + 0.5) / factor - 0.5, axis, 1.0, _LOBES)
        return removed

    def variance(self, image: Tensor, variance: Tensor) -> Tensor:
        return _KERNEL_ENERGY**2 * variance

    def mask_there(self, image: Tensor, mask: Tensor | None) -> Tensor | None:
        if mask is None:
            return None
        for axis, factor, places in self._axes(image):
            mask = _taken(mask, ((places + 0.5) * factor).long(), axis)
        return mask

    def tile_there(self, tile: Tile, size: Size) -> Tile:
        return Tile.whole(size)

    def words(self, after: list[str]) -> list[str]:
        height, width = (float(x.mean()) for x in (self.height_factor, self.width_factor))
        return [*after, f"in an image that was enlarged about {height:.1f}×{width:.1f} times"]

    def _axes(self, image: Tensor) -> list[tuple[int, Tensor, Tensor]]:
        """Each axis with its factors, (B, 1), and the indices of its pixels."""
        return [
            (axis, factor[:, :1].to(image), torch.arange(image.shape[axis], device=image.device))
            for axis, factor in ((-2, self.height_factor), (-1, self.width_factor))
        ]


def _interpolated(
    image: Tensor, places: Tensor, axis: int, width: Tensor | float, reach: int
) -> Tensor:
    """`image` at `places`, (B, n), along `axis`, by a Lanczos kernel with lobes of `width`."""
    pixels = places.floor() + torch.arange(1 - reach, reach + 1).to(places)[:, None, None]
    distance = (pixels - places) / width
    weights = distance.sinc() * (distance / _LOBES).sinc() * (distance.abs() < _LOBES)
    rows = image.movedim(axis, 1).contiguous()  # Whole rows are copied much faster than pixels.
    total = torch.zeros_like(rows)
    for weight, pixel in zip(weights / weights.sum(0), pixels.long(), strict=True):
        total = total.addcmul(weight[..., None, None], _taken(rows, pixel, 1))
    return total.movedim(1, axis)


def _taken(image: Tensor, pixels: Tensor, axis: int) -> Tensor:
    """The `pixels`, (B, n), along `axis` of an `image` that is mirrored without end."""
    rows = image.movedim(axis, 1)
    count, length = rows.shape[:2]
    pixels = source_indices(pixels, length, "symmetric")
    pixels = pixels + length * torch.arange(count, device=pixels.device)[:, None]
    return rows.flatten(0, 1).index_select(0, pixels.flatten()).view_as(rows).movedim(1, axis)
