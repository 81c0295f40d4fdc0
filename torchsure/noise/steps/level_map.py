"""A level that varies over the image."""

import warnings
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchsure.noise.steps.base import Attributes, Remainder, Step
from torchsure.support.filters import local_mean
from torchsure.support.images import Size, broadcasts, size_of
from torchsure.support.resampling import sampled_at
from torchsure.support.tiles import Window

CELL = 8
"""The side in pixels of a cell of an estimated map."""
_BLUR_WINDOW = 17


class LevelMap(Step):
    """Divides the image's detail by the level. The brightness would take on the map's pattern."""

    relative: Tensor  # (..., C or 1, H or 1, W or 1): the factor on the noise of the next steps

    reach = _BLUR_WINDOW - 1
    per_pixel = ("relative",)
    is_filter = True

    def there(self, image: Tensor) -> Tensor:
        blurred = local_mean(image, _BLUR_WINDOW, "symmetric")
        detail = image - local_mean(blurred, _BLUR_WINDOW, "symmetric")
        return detail / torch.where(self.relative > 0, self.relative, 1).to(image)

    def back(self, image: Tensor, removed: Tensor) -> Tensor:
        return removed * self.relative.to(removed)

    def variance(self, image: Tensor, variance: Tensor) -> Tensor:
        return variance * self.relative.to(image).square()

    def attributes(self, after: Attributes) -> Attributes:
        return after | {"relative": self.relative * after.get("relative", 1)}

    def words(self, after: list[str]) -> list[str]:
        low, high = (float(each.mean()) for each in self.relative.flatten(1).aminmax(dim=1))
        return [*after, f"from {low:.2g} to {high:.2g} times that across the image"]

    def for_size(self, size: Size) -> Self | None:
        if not broadcasts(size_of(self.relative), size):
            raise ValueError(
                f"a noise map of shape {tuple(self.relative.shape)} does not fit images of "
                f"{size[0]}×{size[1]} pixels; give it their shape, or (H, W)"
            )
        return self

    def within(self, window: Window) -> Self:
        levels = self.relative
        for axis, spans in ((-2, window.rows), (-1, window.columns)):
            if levels.shape[axis] > 1:
                parts = [levels.narrow(axis, span.start, span.length) for span in spans]
                levels = torch.cat(parts, axis) if len(parts) > 1 else parts[0]
        return replace(self, relative=levels)


class EstimatedMap(LevelMap):
    """A map that is known only roughly, and by cells until it is taken `within` a window."""

    unit: Tensor  # (..., C): the fine variance, as the network measures it, at a level of 1
    height: int  # of the image; 0 once `relative` is by pixels
    width: int
    shared: bool = False  # whether it is the one map of three opponent colours

    def remainder(self, sample: Tensor, valid: Tensor, after: Remainder) -> Remainder:
        return after.rough()

    def for_size(self, size: Size) -> Self | None:
        if not self.height:
            return super().for_size(size)
        if size == (self.height, self.width):
            return self
        warnings.warn(
            f"this noise was estimated on {self.height}×{self.width} pixels, and the image "
            f"has {size[0]}×{size[1]}; its map is left out",
            stacklevel=2,
        )
        return None

    def within(self, window: Window) -> Self:
        if not self.height:
            return super().within(window)
        levels = self.relative
        for axis, spans in ((-1, window.columns), (-2, window.rows)):  # Whole rows are cheaper.
            pixels = torch.cat([torch.arange(*span, device=levels.device) for span in spans])
            levels = sampled_at(levels, (pixels + 0.5) / CELL - 0.5, axis)
        return replace(self, relative=levels, height=0, width=0)

    def by_pixels(self) -> Self:
        """For the whole of its image."""
        return self.within(Window.whole((self.height, self.width))) if self.height else self
