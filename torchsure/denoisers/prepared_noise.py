"""What is settled for whole images before any window of them is denoised."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchsure.denoisers.whitened_images import ImageInfo
from torchsure.noise.doubts import Doubt
from torchsure.noise.model import Estimate, Noise
from torchsure.noise.sampling import sample_images
from torchsure.noise.steps.base import Remainder, Step
from torchsure.noise.steps.channels import Channels
from torchsure.noise.steps.level_map import LevelMap
from torchsure.noise.steps.spectrum import Spectrum
from torchsure.noise.whitening import Components
from torchsure.support.filters import box_sum, finest_detail, pad
from torchsure.support.images import Size
from torchsure.support.masks import FILL_REACH, fill_masked, masked_mean
from torchsure.support.tiles import Piece, Tile, Window

_ACTIVITY_WINDOW = 9
_ACTIVITY_VARIANCE = 0.25


class PreparedNoise(NamedTuple):
    """The noise of a batch that has one chain, and the white noise that its steps leave."""

    noise: Noise
    remainder: Remainder
    mean: Tensor | None  # (B, C, 1, 1): of what the first filter is given
    present: Tensor | None  # (B, C): the channels that have any valid value

    @classmethod
    def of(cls, noise: Noise, images: Tensor, mask: Tensor | None) -> "PreparedNoise":
        """From images (B, C, H, W), or their sample."""
        *steps, last = noise.steps
        white, present = cast(Channels, last), None if mask is None else mask.any((-2, -1))
        zeros = torch.zeros_like(white.std[:, 0])
        doubts = Doubt.none(zeros) if noise.doubts is None else noise.doubts
        sure = all(step.has_sure for step in steps)
        doubts = doubts if sure else doubts + Doubt.NOT_GAUSSIAN.where(zeros == 0)
        remainder = Remainder(white.std, white.correlation, zeros, zeros, zeros > 0, doubts)
        samples, mean = [sample_images(images, mask, noise.surround)] if steps else [], None
        for step in steps:
            sample, valid = samples[-1]
            if step.is_filter and mean is None:
                mean = masked_mean(sample, valid, (2, 3), keepdim=True)
            skipped = step.is_filter or step.per_pixel or step is steps[-1]
            samples.append(samples[-1] if skipped else step.on_sample(sample, valid))
        for step, own in reversed(list(zip(steps, samples, strict=False))):
            remainder = step.remainder(*own, remainder)
        return cls(noise, remainder, mean, present)

    @property
    def is_white(self) -> bool:
        return self.noise.is_white

    @property
    def stabilised(self) -> Channels:
        """The white noise that the method meets."""
        return Channels(self.remainder.std, self.remainder.correlation)

    def within(self, window: Window) -> "PreparedNoise":
        """For the pixels of `window`, as a `NoisyWindow` needs it."""
        return self._replace(noise=self.noise.within(window))

    def there(self, image: Tensor, mask: Tensor | None) -> list[Piece]:
        """What each step is given; the last is the stabilised image."""
        pieces, mean = [], self.mean
        for step in self.noise.steps:
            if step.is_filter and mean is not None:
                image, mean = (
                    image - mean if mask is None else fill_masked(image - mean, mask),
                    None,
                )
            pieces.append((image, mask))
            image, mask = step.there(image), step.mask_there(image, mask)
        return pieces

    def back(self, pieces: list[Piece], removed: Tensor) -> Tensor:
        """What to take from the image, given what was `removed` from the last of its `pieces`."""
        for step, (image, _) in zip(self.noise.steps[::-1], pieces[::-1], strict=True):
            removed = step.back(image, removed)
        return removed

    def tile_there(self, tile: Tile, size: Size) -> Tile:
        """Where a `tile` of an image of `size` is in the stabilised image."""
        whole = Tile.whole(size)
        for step in self.noise.steps:
            tile, whole = (step.tile_there(each, whole.size) for each in (tile, whole))
        return tile

    def info(self, components: Components, size: Size) -> ImageInfo:
        """For whole images of `size`."""
        size = self.tile_there(Tile.whole(size), size).size
        if self.is_white:
            return ImageInfo(components.active, size, 0)
        # The frames of a stack share one remainder, and each needs a row of its own.
        left, count = self.remainder, len(components.active)
        ridge_scale = left.ridge_scale.expand(count)[:, None, None]
        shares = left.impulsive.expand(count), left.non_gaussian.expand(count)
        return ImageInfo(components.active, size, ridge_scale, *shares)


def has_noise(white: Tensor) -> Tensor:
    """(B, 1, H, W): False where the first component of `white` has far less noise than 1.

    No model of real noise holds in black or clipped areas. SURE would take their calm for a sign
    that it should remove more than everything, so they are left out of its sums.
    """
    extended = pad(white[:, :1], _ACTIVITY_WINDOW // 2 + 1, "symmetric")
    energy = box_sum(finest_detail(extended).square(), _ACTIVITY_WINDOW)
    return energy > _ACTIVITY_VARIANCE * _ACTIVITY_WINDOW**2


def noise_reach(noise: Noise | Estimate) -> int:
    """How far the way there and back look together, for a noise or one to be estimated."""
    if isinstance(noise, Noise):
        return max([_reach(list(chain[:-1])) for chain in noise.chains])
    return 0 if noise.kind == "white" and not noise.mosaic else _reach([LevelMap, Spectrum])


def _reach(steps: list[Step] | list[type[Step]]) -> int:
    filling = FILL_REACH * any(step.is_filter for step in steps)
    return _ACTIVITY_WINDOW * bool(steps) + filling + 2 * sum(step.reach for step in steps)
