"""One level of a transform, as a rule sees it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsure.support.images import Size, size_of
from torchsure.support.precision import safe_divide
from torchsure.transforms import BandNoise, Coefficients, Transform
from torchsure.transforms.base import SMALLEST_VARIANCE


class Subbands:
    """The bands of one level, scaled to noise of variance 1.

    Every level has all of the transform's bands here, so that parameters have one shape. One that
    the level lacks is a copy of its stand-in, has a `diagonal` of 0, and is not synthesised.

    Attributes:
        values: (B, bands, C, h, w).
        weight: (B or 1, 1, 1, h, w): 1 at the coefficients that count in estimates, else 0.
        active: (B, 1, C): 0 for a channel without noise, whose values are 0.
        count: (B or 1, 1, 1): the sum of the weights.
        pixels: the same for the image.
    """

    def __init__(self, source: "Decomposition", level: int) -> None:
        self.source, self.level, self.transform = source, level, source.transform
        details = source.coefficients.details[level].transpose(1, 2)
        details = _select(details, 1, self.transform.stand_ins(source.size, level))
        self.grid: Size = size_of(details)
        self.std = None
        if not self.transform.keeps_variance:
            self.std = source.statistics()[level].variance.sqrt()[:, None, None, None]
        self.values = details if self.std is None else details / self.std
        self.weight = self.transform.on_grid(source.counted, level, self.grid)[:, :, None]
        self.active = source.active.to(details)[:, None]
        self.count = self.weight.sum((-2, -1))
        self.pixels = source.pixels

    def mean(self, per_coefficient: Tensor) -> Tensor:
        """The mean over the positions that count."""
        return safe_divide(self.total(per_coefficient), self.count)

    def total(self, per_coefficient: Tensor) -> Tensor:
        """The sum over the positions that count."""
        return (per_coefficient * self.weight).sum((-2, -1))

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """(..., m, n): sums of products of (..., m, h, w) and (..., n, h, w), where they count."""
        return (left * self.weight).flatten(-2) @ right.flatten(-2).mT

    def partner(self) -> Tensor:
        """The twin bands in the other tree, or 0 where the twin has another orientation."""
        twins = self.values.roll(self.values.shape[1] // 2, 1)
        return twins * self.transform.twinned(twins)[:, None, None, None]

    def parent(self) -> Tensor:
        """The next coarser bands on this level's grid; 0 at the coarsest level."""
        if self.level + 1 == len(self.source.coefficients.details):
            return torch.zeros_like(self.values)
        coarser = Subbands(self.source, self.level + 1).values
        return self.transform.parents(coarser, self.source.size, self.level, self.grid)

    def correlations(self) -> BandNoise:
        """The noise's statistics, with each covariance scaled to a correlation."""
        statistics = self.source.statistics()
        noise = statistics[self.level]
        coarser = statistics[min(self.level + 1, len(statistics) - 1)]
        own = noise.variance[:, None, None]
        twinned = self.transform.twinned(own)[:, None, None]
        return noise._replace(
            neighbours=noise.neighbours / own,
            partner=noise.partner * twinned / (own * own.roll(len(own) // 2, 0)).sqrt(),
            parent=noise.parent / (own * coarser.variance[:, None, None]).sqrt(),
        )

    def diagonal(self) -> Tensor:
        """(bands,): the diagonal of D R."""
        return self.source.statistics()[self.level].diagonal


class Decomposition:
    """The transform of images (B, C, H, W) with white noise of variance 1, a level at a time.

    `counted`, (B or 1, 1, H, W), is 1 at the pixels that count, and `size` is that of the whole
    image, of which these may be a window. A `covariance`, (B, C, C), is for noise that is white in
    space only.
    """

    def __init__(
        self,
        transform: Transform,
        image: Tensor,
        counted: Tensor | None,
        active: Tensor,
        size: Size,
        radius: int,
        covariance: Tensor | None = None,
    ) -> None:
        self.covariance = None if covariance is None else covariance.to(image)
        self.transform, self.active, self.size, self.radius = transform, active, size, radius
        self.counted = image.new_ones(1, 1, *size_of(image)) if counted is None else counted
        self.pixels = self.counted.sum((-2, -1))[:, None]
        self.coefficients = transform.analyse(image, transform.depth(size))
        self._statistics: tuple[BandNoise, ...] = ()

    def statistics(self) -> tuple[BandNoise, ...]:
        """Made on first use, since many rules need none."""
        if not self._statistics:
            self._statistics = band_statistics(self.transform, self.size, self.radius, self.counted)
        return self._statistics

    def levels(self) -> list[Subbands]:
        """The finest first."""
        return [Subbands(self, level) for level in range(len(self.coefficients.details))]

    def synthesise(self, details_of: Callable[[Subbands], Tensor]) -> Tensor:
        """The image with no lowpass band, and the details that a function makes of each level."""
        details = []
        for bands in self.levels():
            values = details_of(bands)
            values = values if bands.std is None else values * bands.std
            present = self.transform.bands_at(self.size, bands.level)
            details.append(_select(values, 1, present).transpose(1, 2))
        lowpass = torch.zeros_like(self.coefficients.lowpass)
        return self.transform.synthesise(
            Coefficients(lowpass, tuple(details), self.coefficients.size)
        )


def band_statistics(
    transform: Transform, size: Size, radius: int, like: Tensor
) -> tuple[BandNoise, ...]:
    """`noise_statistics` for the bands as `Subbands` has them."""
    statistics = []
    for level, noise in enumerate(transform.noise_statistics(size, radius, like=like)):
        present = transform.bands_at(size, level)
        if len(present) < transform.bands:
            noise = BandNoise(*(_select(x, 0, transform.stand_ins(size, level)) for x in noise))
            counted = like.new_tensor([band in present for band in range(transform.bands)])
            noise = noise._replace(diagonal=noise.diagonal * counted)
        statistics.append(noise._replace(variance=noise.variance.clamp(min=SMALLEST_VARIANCE)))
    return tuple(statistics)


def _select(bands: Tensor, axis: int, chosen: list[int]) -> Tensor:
    if chosen == list(range(bands.shape[axis])):
        return bands
    return bands.index_select(axis, torch.tensor(chosen, device=bands.device))
