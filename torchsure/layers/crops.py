"""Random crops of noisy images, each with its own noise."""

from collections.abc import Sequence
from operator import itemgetter

import torch
from torch import Tensor

from torchsure.noise.estimation.from_images import is_estimated, resolve_noise
from torchsure.noise.mixed import concatenated, variance_of
from torchsure.noise.model import Noise, Sigma, as_noise
from torchsure.support.chunks import map_tensors
from torchsure.support.images import ImageBatch, size_of
from torchsure.support.precision import full_precision, working_dtype
from torchsure.support.tiles import Span, Tile, Window


class Crops:
    """Draws from the images in proportion to their areas."""

    def __init__(
        self, images: Sequence[Tensor] | Tensor, sigma: Sigma, side: int, generator: torch.Generator
    ) -> None:
        batches = [ImageBatch.of(image) for image in images]
        if not batches or any(
            batch.pixels.shape[:2] != (1, batches[0].pixels.shape[1]) for batch in batches
        ):
            raise ValueError("train takes one or more images (C, H, W) with the same channels")
        self.images = [batch.pixels.detach() for batch in batches]
        self.generator = generator
        self.size = [min(side, *(image.shape[axis] for image in self.images)) for axis in (2, 3)]
        self.areas = torch.tensor([float(image[0, 0].numel()) for image in self.images])
        with full_precision(self.images[0].device):
            self.noises = _noises(sigma, batches)
        self.plain = sigma if isinstance(sigma, int | float) else None
        self.by_image = self.plain is None and not isinstance(sigma, Noise | str | None)
        variances = [
            variance_of(noise.within(Window.whole(size_of(image))), image.float()).mean()
            for noise, image in zip(self.noises, self.images, strict=True)
        ]
        self.variance = float(torch.stack(variances).mean())
        if not self.variance > 0:
            raise ValueError("the images have no noise to learn from")

    def draw(self, count: int, like: Tensor, *, may_turn: bool) -> tuple[Tensor, Sigma]:
        """Crops (count, C, h, w), and their `sigma` in the form in which it was given."""
        chosen = torch.multinomial(self.areas, count, True, generator=self.generator)
        pixels, noises = zip(*map(self._crop, chosen.tolist()), strict=True)
        crops = torch.cat([crop.to(like.device, working_dtype(like.dtype)) for crop in pixels])
        noise = map_tensors(lambda rows: rows.to(crops), concatenated(list(noises)))
        # Turning the crops would turn correlated noise too, which its model does not follow.
        if may_turn and all(step.is_isotropic for step in noise.all_steps):
            flips, transpose = [axis for axis in (-2, -1) if self._below(2)], self._below(2)

            def turned(image: Tensor) -> Tensor:
                return image.flip(flips).mT if transpose else image.flip(flips)

            crops, noise = turned(crops), noise.map_steps(lambda step: step.map_pixels(turned))
        return crops, self.plain or (noise.std[:, 0] if self.by_image else noise)

    def _crop(self, index: int) -> tuple[Tensor, Noise]:
        image = self.images[index]
        starts = [
            self._below(n - own + 1) for n, own in zip(size_of(image), self.size, strict=True)
        ]
        tile = Tile(
            *(Span(start, start + own) for start, own in zip(starts, self.size, strict=True))
        )
        return tile.of(image), self.noises[index].within(Window.of_tile(tile))

    def _below(self, limit: int) -> int:
        return int(torch.randint(limit, (), generator=self.generator))


def _noises(sigma: Sigma, batches: list[ImageBatch]) -> list[Noise]:
    """One for each image."""
    if is_estimated(sigma):
        return [resolve_noise(sigma, batch) for batch in batches]
    first = batches[0].pixels
    noise = as_noise(sigma).for_batch((len(batches),), first.shape[1], first.device)
    return [
        map_tensors(itemgetter(slice(index, index + 1)), noise).for_size(size_of(batch.pixels))
        for index, batch in enumerate(batches)
    ]
