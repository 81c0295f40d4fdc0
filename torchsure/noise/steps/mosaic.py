"""A raw frame behind a 2×2 colour filter."""

import torch
from torch import Tensor
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from torchsure.noise.steps.base import Attributes, Step
from torchsure.support.images import Size, size_of
from torchsure.support.precision import safe_sqrt
from torchsure.support.tiles import Span, Tile


class Mosaic(Step):
    """Makes four channels of one plane. Users see the root mean square of their numbers."""

    reach = 40  # A method sees twice as far on the planes.
    is_isotropic = False
    resembles_artefacts = True

    def there(self, image: Tensor) -> Tensor:
        for axis in (-2, -1):
            if (length := image.shape[axis]) % 2:  # Repeat the last line of the missing colours.
                image = torch.cat([image, image.narrow(axis, max(length - 2, 0), 1)], axis)
        return pixel_unshuffle(image, 2)

    def back(self, image: Tensor, removed: Tensor) -> Tensor:
        size = size_of(image)
        planes = removed.expand(len(image), 4, *self.tile_there(Tile.whole(size), size).size)
        return Tile.whole(size).of(pixel_shuffle(planes, 2))

    def variance(self, image: Tensor, variance: Tensor) -> Tensor:
        return self.back(image, variance)

    def quantum(self, image: Tensor, quantum: Tensor | None) -> Tensor | None:
        return None if quantum is None else self.back(image, quantum)

    def mask_there(self, image: Tensor, mask: Tensor | None) -> Tensor | None:
        return None if mask is None else self.there(mask)

    def tile_there(self, tile: Tile, size: Size) -> Tile:
        return Tile(*(Span(start // 2, (stop + 1) // 2) for start, stop in tile))

    def arranged(self, image: Tensor) -> Tensor:
        return self.there(image)

    def channels_there(self, channels: int) -> int:
        if channels != 1:
            raise ValueError(
                f"a mosaic is a single plane, but the image has {channels} channels; give a batch "
                "of raw frames as (N, 1, H, W)"
            )
        return 4

    def attributes(self, after: Attributes) -> Attributes:
        means = {name: x.mean(-1, True) for name, x in after.items() if name in ("gain", "offset")}
        return {"std": safe_sqrt(after["std"].square().mean(-1, True)), **means}

    def words(self, after: list[str]) -> list[str]:
        return [*after, "in the four planes of a colour mosaic"]
