"""Crops of noisy images, each with its own noise: random ones to train on, fixed ones to judge."""

from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.noise.estimation.from_images import is_estimated, resolve_noise
from torchsure.noise.mixed import concatenated, variance_of
from torchsure.noise.model import Noise, Sigma, as_noise
from torchsure.prior.network import SLOTS
from torchsure.support.chunks import map_tensors
from torchsure.support.images import ImageBatch, Size, size_of
from torchsure.support.precision import full_precision, working_dtype
from torchsure.support.tiles import Span, Tile, Window

BLOCKS = 4
"""A judged crop has so many blocks along each side, and some of the blocks are held out."""
_HELD_OUT_SHARE = 0.2
_JUDGED_PIXELS = 2**18
"""For up to three channels. It bounds the judge's time, however many images there are."""
_FEWEST_JUDGED = 8

Place = tuple[int, Tile]
"""Which image, and where in it."""


class Batch(NamedTuple):
    """Crops, and what is known of them."""

    noisy: Tensor  # (B, C, h, w)
    noise: Noise
    sigma: Sigma  # the noise, in the form in which it was given
    held_out: Tensor  # (B, 1, h, w), True where no loss may count
    target: Tensor | None  # (B, C, h, w), once there is a teacher


class Crops:
    """Draws from the images in proportion to their areas, onto the device of `like`.

    The held-out blocks are scattered, so that even one image shows all its kinds of content both
    to the training and to the judge.
    """

    def __init__(
        self,
        images: Sequence[Tensor] | Tensor,
        sigma: Sigma,
        side: int,
        like: Tensor,
        generator: torch.Generator,
    ) -> None:
        batches = [ImageBatch.of(image) for image in images]
        if not batches or any(
            batch.pixels.shape[:2] != (1, batches[0].pixels.shape[1]) for batch in batches
        ):
            raise ValueError("train takes one or more images (C, H, W) with the same channels")
        self.images = [batch.pixels.detach() for batch in batches]
        self.generator, self.like = generator, like.new_empty((), dtype=working_dtype(like.dtype))
        height, width = (min(side, *(x.shape[axis] for x in self.images)) for axis in (2, 3))
        self.size = height, width
        self.wholes = [(index, Tile.whole(size_of(x))) for index, x in enumerate(self.images)]
        self.area = sum(prod(tile.size) for _, tile in self.wholes)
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
        self.held_out = [torch.zeros(1, 1, *size_of(x), dtype=torch.bool) for x in self.images]
        self.judged_places = self._hold_out()
        self.targets: list[Tensor] | None = None

    @torch.no_grad()
    def teach(self, teacher: Callable[[Tensor], Tensor]) -> None:
        """From now on, a batch's `target` is what `teacher` makes of the whole images."""
        self.targets = [teacher(image.to(self.like)).to(image.device) for image in self.images]

    def judged(self, count: int) -> list[Batch]:
        """The crops that have the held-out blocks, `count` at a time."""
        places = self.judged_places
        return [self.batch(places[at : at + count]) for at in range(0, len(places), count)]

    def draw(self, count: int) -> Batch:
        """Random crops, flipped and transposed at random."""
        return self.turned(self.batch(self._random_places(count)))

    def turned(self, batch: Batch, chance: float = 1.0) -> Batch:
        """With that `chance`, the batch is flipped and transposed at random."""
        # Turning the crops would turn correlated noise too, which its model does not follow.
        if not all(step.is_isotropic for step in batch.noise.all_steps):
            return batch
        if chance < 1 and torch.rand((), generator=self.generator) >= chance:
            return batch
        flips, transpose = [axis for axis in (-2, -1) if self._below(2)], self._below(2)

        def turn(image: Tensor) -> Tensor:
            return image.flip(flips).mT if transpose else image.flip(flips)

        noise = batch.noise.map_steps(lambda step: step.map_pixels(turn))
        noisy, held_out, target = map_tensors(turn, (batch.noisy, batch.held_out, batch.target))
        return Batch(noisy, noise, self._as_given(noise), held_out, target)

    def detailed(
        self, count: int, candidates: int, regions: list[Place] | None = None
    ) -> list[Place]:
        """Each is the crop with the most detail among some random `candidates`."""

        def detail(place: Place) -> float:
            crop = place[1].of(self.images[place[0]]).float()
            return float(sum(crop.diff(dim=axis).square().sum() for axis in (2, 3)))

        return [max(self._random_places(candidates, regions), key=detail) for _ in range(count)]

    def grid(self, size: Size) -> list[Place]:
        """Tiles of `size`, or of a smaller image's, that do not overlap, in a random order."""
        grid = [
            (index, Tile(*spans))
            for index, image in enumerate(self.images)
            for spans in product(*map(_spread, size_of(image), size))
        ]
        return [grid[at] for at in torch.randperm(len(grid), generator=self.generator).tolist()]

    def cost(self, tile: Tile) -> int:
        """Its pixels, counted once for every three channels, which the network takes together."""
        return prod(tile.size) * -(-self.images[0].shape[1] // SLOTS)

    def _hold_out(self) -> list[Place]:
        grid = self.grid(self.size)
        places = grid[: max(_FEWEST_JUDGED, _JUDGED_PIXELS // self.cost(grid[0][1]))]
        share = min(_HELD_OUT_SHARE * self.area / (len(places) * prod(self.size)), 1 / 2)
        for index, tile in places:
            chosen = torch.randperm(BLOCKS**2, generator=self.generator) < round(share * BLOCKS**2)
            tile.of(self.held_out[index]).copy_(chosen[block_numbers(self.size)])
        return places

    def _random_places(self, count: int, regions: list[Place] | None = None) -> list[Place]:
        def inside(span: Span, side: int) -> Span:
            return Span(start := span.start + self._below(span.length - side + 1), start + side)

        regions = regions or self.wholes
        areas = torch.tensor([float(prod(tile.size)) for _, tile in regions])
        chosen = torch.multinomial(areas, count, True, generator=self.generator).tolist()
        return [(regions[at][0], Tile(*map(inside, regions[at][1], self.size))) for at in chosen]

    def batch(self, places: list[Place]) -> Batch:
        """The crops at `places`, which are of one size."""

        def cut(images: list[Tensor]) -> Tensor:
            return torch.cat([tile.of(images[index]).to(self.like) for index, tile in places])

        noises = [self.noises[index].within(Window.of_tile(tile)) for index, tile in places]
        noise = map_tensors(lambda rows: rows.to(self.like), concatenated(noises))
        target = None if self.targets is None else cut(self.targets)
        return Batch(cut(self.images), noise, self._as_given(noise), cut(self.held_out) > 0, target)

    def _as_given(self, noise: Noise) -> Sigma:
        return self.plain or (noise.std[:, 0] if self.by_image else noise)

    def _below(self, limit: int) -> int:
        return int(torch.randint(limit, (), generator=self.generator))


def block_numbers(size: Size) -> Tensor:
    """(h, w): the block of a judged crop that each pixel is in."""
    rows, columns = (torch.arange(side) * BLOCKS // side for side in size)
    return rows[:, None] * BLOCKS + columns


def _spread(length: int, side: int) -> list[Span]:
    """As many spans of `side` as fit into `length`, evenly apart."""
    side = min(side, length)
    count = length // side
    starts = (index * length // count + (length // count - side) // 2 for index in range(count))
    return [Span(start, start + side) for start in starts]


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
