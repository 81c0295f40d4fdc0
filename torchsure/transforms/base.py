"""What all transforms share: checks, depth, the adjoint, and what they do to noise."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from torchsure.support.checks import require_choice, require_count, require_finite
from torchsure.support.chunks import map_chunks, map_tensors, with_blank
from torchsure.support.filters import BORDERS, Border, pad
from torchsure.support.images import Size, looks_channels_last
from torchsure.support.precision import full_precision, result_dtype, working_dtype
from torchsure.support.tiles import Reach
from torchsure.transforms.coefficients import Coefficients, Shape

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_CHUNK_VALUES = {1: 2**22, 2: 3 * 2**18, 3: 2**22}
"""For each `dims`, the fastest piece of a batch to take at a time on a CPU."""
_INPUTS = {1: "a signal", 2: "an image", 3: "a volume"}

SMALLEST_VARIANCE = 1e-6
"""A floor to divide by: mirroring an image of one row can leave a band with no noise at all."""


class BandNoise(NamedTuple):
    """What white noise of variance 1 becomes in the bands of one level, away from the borders.

    Covariances are (bands, 2r + 1, 2r + 1), by row and column lag, with lag 0 at the centre.
    Signals and volumes have one or three axes of lags.

    Attributes:
        variance: (bands,).
        diagonal: (bands,), the diagonal of D R, where D analyses and R synthesises. It weighs a
            coefficient's slope in the divergence: (9) of Blu and Luisier (2007).
        neighbours: between a coefficient and those around it.
        partner: between a coefficient and those around its twin in the other tree, or 0.
        parent: between a coefficient's parent and those around the coefficient, as a mean over
            the parent's children; 0 at the coarsest level. If the next level lacks the band, the
            parent is in the nearest one before it.
    """

    variance: Tensor
    diagonal: Tensor
    neighbours: Tensor
    partner: Tensor
    parent: Tensor


class Transform(nn.Module, ABC):
    """A linear, invertible map from images (..., H, W) of any size to `Coefficients`.

    One whose `dims` is 1 or 3 takes signals (..., N) or volumes (..., D, H, W) in their place.
    Half precision is computed in float32 and returned as it came; integers give float32.

    Args:
        levels: the depth, or None for `default_levels`, or as many as fit the image.
        border: how the image goes on beyond its edges.
    """

    dims = 2
    """The number of axes that are transformed, which are the last."""
    default_levels = 4
    spare_levels = 0
    """By how many levels the default depth stays short of what would fit."""
    bands = 3
    """The number of detail bands in a level that has them all."""
    dilation = 2
    """The ratio of scale between one level and the next."""
    trees = 1
    """With two trees, the second half of a level's bands are the twins of the first half."""
    orthonormal = False
    biorthogonal = False
    """Whether the atoms of the synthesis differ in shape from those of the analysis."""
    keeps_variance = False
    """Whether white noise is known to have the same variance in every band as in the image."""
    tap_error = 0.0
    """The relative error of a round trip that comes from rounded filter taps."""

    def __init__(self, levels: int | None, border: Border) -> None:
        super().__init__()
        require_choice("border", border, BORDERS)
        if levels is not None:
            require_count("levels", levels)
        self.levels, self.border = levels, border

    @abstractmethod
    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        """The transform of a float32 or float64 image, without checks."""

    @abstractmethod
    def synthesise(self, coefficients: Coefficients) -> Tensor:
        """The inverse of `analyse`, without checks."""

    def transpose(self, coefficients: Coefficients) -> Tensor:
        """The adjoint of `analyse`, without checks. Autograd gives it, unless a transform does."""
        if torch.is_inference_mode_enabled():
            # There, older releases of torch give zeros for a gradient.
            with torch.inference_mode(False), torch.no_grad():
                return Transform.transpose(self, map_tensors(torch.clone, coefficients))
        finest = coefficients.details[0]
        origin = finest.new_zeros(*finest.shape[: -self.dims - 1], *coefficients.size)
        levels = len(coefficients.details)
        pull_back = torch.func.vjp(lambda image: self.analyse(image, levels), origin)[1]
        image: Tensor = pull_back(coefficients)[0]
        return image

    @abstractmethod
    def support(self, level: int) -> int:
        """The width in pixels of an atom; the finest level is 0."""

    def stride(self, level: int) -> int:
        """The pixels between neighbouring coefficients."""
        return int(self.dilation ** (level + 1))

    def overhang(self, level: int) -> int:
        """How many coefficients of a row are centred before the image's first pixel."""
        return 0

    def size_of(self, image: Tensor) -> Shape:
        """The lengths of the axes that are transformed."""
        return tuple(image.shape[-self.dims :])

    def axis_levels(self, size: Shape, level: int) -> Shape:
        """For each axis, the last level up to `level` that filters it, or −1."""
        return (level,) * self.dims

    def keeps_white(self, size: Shape) -> bool:
        """Whether neighbours have independent noise; along a short axis they may be the same."""
        last = self.depth(size) - 1
        return self.orthonormal and min(self.axis_levels(size, last)) == last

    def bands_at(self, size: Shape, level: int) -> list[int]:
        """Which of the `bands` a level has."""
        return list(range(self.bands))

    def stand_ins(self, size: Shape, level: int) -> list[int]:
        """For each of the `bands`, where a level has it, or else the nearest one before it."""
        present = self.bands_at(size, level)
        return [max(sum([own <= band for own in present]) - 1, 0) for band in range(self.bands)]

    def on_grid(self, pixels: Tensor, level: int, grid: Shape) -> Tensor:
        """A map over the pixels, read at each place of a level's `grid`; 0 outside the image."""
        padding: list[int] = []
        for axis, own in enumerate(self.axis_levels(self.size_of(pixels), level), -self.dims):
            pixels = pixels.unfold(axis, 1, self.stride(own))[..., 0]
            before = self.overhang(own)
            padding = [before, grid[axis] - before - pixels.shape[axis], *padding]
        return nn.functional.pad(pixels, padding)

    def parents(self, coarser: Tensor, size: Shape, level: int, grid: Shape) -> Tensor:
        """The bands of level + 1, repeated onto the `grid` of `level`, for an image of `size`."""
        reached = zip(self.axis_levels(size, level), self.axis_levels(size, level + 1), strict=True)
        for axis, (own, above) in enumerate(reached, -self.dims):
            places = torch.arange(grid[axis], device=coarser.device) - self.overhang(own)
            places = places // (self.stride(above) // self.stride(own)) + self.overhang(above)
            coarser = coarser.index_select(axis, places.clamp(0, coarser.shape[axis] - 1))
        return coarser

    def twinned(self, like: Tensor) -> Tensor:
        """With two trees, for each band or all: 1 if its twin has the same orientation, else 0."""
        return like.new_ones(1)

    def groups(self) -> list[list[int]]:
        """The bands of a level that are alike enough to share their weights."""
        each = self.bands // self.trees
        return [list(range(band, self.bands, each)) for band in range(each)]

    def synthesise_groups(self, coefficients: Coefficients, level: int, details: Tensor) -> Tensor:
        """(..., groups, H, W): what each group of `details` alone gives, as one level of these."""
        present = self.bands_at(coefficients.size, level)
        choices = details.new_tensor(
            [[band in group for band in present] for group in self.groups()]
        )
        images = [
            self.synthesise(coefficients.only(level, details * choice[:, None, None]))
            for choice in choices
        ]
        return torch.stack(images, -3)

    @property
    def most_levels(self) -> int:
        """The depth on a large image."""
        return self.levels or self.default_levels

    def deepened(self, default_levels: int, spare_levels: int = 0) -> Self:
        """This transform, with another depth for when `levels` is None."""
        self.default_levels, self.spare_levels = default_levels, spare_levels
        return self

    def levels_along(self, length: int) -> int:
        """How many levels fit an axis of `length`."""
        levels = 0
        while self.dilation ** (levels + 1) <= length:
            levels += 1
        return levels

    def usable_levels(self, size: Shape) -> int:
        """The greatest depth on an image of `size`."""
        return max(self.levels_along(min(size)), 1)

    def depth(self, size: Shape) -> int:
        """The number of levels on an image of `size`."""
        usable = self.usable_levels(size)
        if self.levels is None:
            return max(min(self.default_levels, usable - self.spare_levels), 1)
        if self.levels > usable:
            raise ValueError(
                f"{self.levels} levels do not fit {_INPUTS[self.dims]} of "
                f"{'×'.join(map(str, size))}; the usable maximum is {usable}"
            )
        return self.levels

    def reach(self, size: Shape, radius: int = 0) -> Reach:
        """How far a pixel's result depends on others, if rules look `radius` coefficients away."""
        coarsest = self.depth(size) - 1
        stride = self.stride(coarsest)
        return Reach(
            self.support(coarsest) - 1 + radius * stride, stride, self.border == "periodic"
        )

    def forward(self, image: Tensor) -> Coefficients:
        """Analyse `image`: (..., H, W), or (..., N) or (..., D, H, W) if `dims` is 1 or 3."""
        self._check_input(image)
        levels = self.depth(self.size_of(image))
        return self._over_batch(lambda batch: self.analyse(batch, levels), image, image, self.dims)

    def inverse(self, coefficients: Coefficients) -> Tensor:
        """Synthesise the image, (..., H, W)."""
        self._require_axes(coefficients.size)
        return self._over_batch(self._invert, coefficients, coefficients.details[0], self.dims + 1)

    def adjoint(self, coefficients: Coefficients) -> Tensor:
        """Apply the transpose of `forward`, giving (..., H, W)."""
        self._require_axes(coefficients.size)
        finest = coefficients.details[0]
        return self._over_batch(self.transpose, coefficients, finest, self.dims + 1)

    def noise_statistics(
        self, size: Shape, radius: int = 1, *, like: Tensor | None = None
    ) -> tuple[BandNoise, ...]:
        """What each level does to white noise on an image of `size`, up to lags of `radius`.

        The tensors take the dtype and device of `like`; by default, float64 on the CPU.
        """
        self._require_axes(size)
        like = torch.empty(0, dtype=torch.float64) if like is None else like
        statistics = []
        for level, noise in enumerate(self.level_statistics(size, self.depth(size), radius, like)):
            # The coefficients that odd sides add share the pixels' degrees of freedom.
            sides = zip(size, self.axis_levels(size, level), strict=True)
            share = math.prod([side / (side + -side % self.stride(own)) for side, own in sides])
            statistics.append(noise._replace(diagonal=noise.diagonal * share))
        return tuple(statistics)

    def couplings(self, size: Shape, radius: int, like: Tensor) -> list[Tensor]:
        """For each level, D R between a coefficient and those around it, over its diagonal.

        Unless the transform is `biorthogonal`, that is the correlation of the noise.
        """
        return [
            noise.neighbours / noise.variance.clamp(min=SMALLEST_VARIANCE)[:, None, None]
            for noise in self.noise_statistics(size, radius, like=like)
        ]

    def level_statistics(
        self, size: Shape, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        """`noise_statistics` at a given depth, read from the atom at the centre of each band."""
        statistics: list[BandNoise] = []
        for level in range(levels):
            impulses = self._impulses(size, level, radius, like)
            atoms = self.transpose(impulses)
            echoes = self.analyse(atoms, level + 1).details
            bands = atoms.shape[0]
            centre = (echoes[level].shape[-2] // 2, echoes[level].shape[-1] // 2)
            neighbours = self._lags(echoes[level], centre, radius)
            partner = torch.zeros_like(neighbours)
            if self.trees == 2:
                partner = self._lags(echoes[level].roll(bands // 2, 1), centre, radius)
            if level:
                parent = self._children_lags(echoes[level - 1], level, centre, radius)
                statistics[-1] = statistics[-1]._replace(parent=parent)
            diagonal = (atoms * self.synthesise(impulses)).sum((-2, -1))
            variance = neighbours[:, radius, radius]
            no_parent = torch.zeros_like(neighbours)
            statistics.append(BandNoise(variance, diagonal, neighbours, partner, no_parent))
        return statistics

    def extra_repr(self) -> str:
        return f"levels={self.levels}, border={self.border!r}"

    def _check_input(self, image: Tensor) -> None:
        if not isinstance(image, Tensor):
            raise TypeError(f"expected a torch.Tensor; got {type(image).__name__}")
        if image.ndim < self.dims or 0 in self.size_of(image):
            raise ValueError(
                f"with dims={self.dims}, a transform takes {_INPUTS[self.dims]} of at least one "
                f"sample, after any leading axes; got shape {tuple(image.shape)}"
            )
        working_dtype(image.dtype)
        require_finite(image)
        if 1 < self.dims < image.ndim and looks_channels_last(image.shape):
            warnings.warn(
                f"shape {tuple(image.shape)} looks like (H, W, C), but a transform has no "
                f"channel_axis and acts on the last {self.dims} axes; use "
                f"image.movedim(-1, {-self.dims - 1})",
                stacklevel=3,
            )

    def _require_axes(self, size: Shape) -> None:
        if len(size) != self.dims:
            raise ValueError(f"the transform has dims={self.dims}; got a size of {tuple(size)}")

    def _impulses(self, size: Shape, level: int, radius: int, like: Tensor) -> Coefficients:
        """One image for each band of `level`, with a 1 at that band's centre."""
        stride = self.stride(level)
        enough = -(-self.support(level) // (2 * stride)) * 2 * stride + 2 * (radius + 1) * stride
        blank = self.analyse(like.new_zeros(min(size[0], enough), min(size[1], enough)), level + 1)
        bands, height, width = blank.details[level].shape
        blank = map_tensors(lambda zeros: zeros.expand(bands, *zeros.shape), blank)
        impulses = like.new_zeros(bands, bands, height, width)
        impulses[..., height // 2, width // 2] = torch.eye(bands).to(like)
        return Coefficients(blank.lowpass, (*blank.details[:-1], impulses), blank.size)

    def _lags(self, echoes: Tensor, centre: Size, radius: int) -> Tensor:
        """From (impulse, band, h, w), each impulse's own band around `centre`."""
        own = pad(echoes.diagonal(dim1=0, dim2=1).movedim(-1, 0), radius, self.border)
        row, column = min(centre[0], echoes.shape[-2] - 1), min(centre[1], echoes.shape[-1] - 1)
        return own[:, row : row + 2 * radius + 1, column : column + 2 * radius + 1]

    def _children_lags(self, echoes: Tensor, level: int, centre: Size, radius: int) -> Tensor:
        ratio = self.stride(level) // self.stride(level - 1)
        row, column = (
            (at - self.overhang(level)) * ratio + self.overhang(level - 1) for at in centre
        )
        children = [(row + down, column + right) for down in range(ratio) for right in range(ratio)]
        return torch.stack([self._lags(echoes, child, radius) for child in children]).mean(0)

    def _invert(self, coefficients: Coefficients) -> Tensor:
        """Synthesise, then correct for rounded taps: each step multiplies the error by itself."""
        first = image = self.synthesise(coefficients)
        tolerance = 10 * torch.finfo(image.dtype).eps
        if self.tap_error > tolerance:
            for _ in range(math.ceil(math.log(tolerance) / math.log(self.tap_error)) - 1):
                echo = self.synthesise(self.analyse(image, len(coefficients.details)))
                image = first + image - echo
        return image

    def _over_batch(
        self, function: Callable[[_In], _Out], tree: _In, sample: Tensor, own_axes: int
    ) -> _Out:
        """Run `function` in the working dtype, with the leading axes of `sample` folded."""
        leading = sample.shape[:-own_axes]
        count = math.prod(leading)
        working, result = working_dtype(sample.dtype), result_dtype(sample.dtype)

        def fold(tensor: Tensor) -> Tensor:
            planes = tensor.reshape(count, *tensor.shape[len(leading) :])
            # The FFT refuses an empty batch.
            return planes if count else with_blank(planes)

        def run(chunk: _In) -> _Out:
            output = function(map_tensors(lambda tensor: tensor.to(working), chunk))
            return map_tensors(lambda tensor: tensor.to(result), output)

        with full_precision(sample.device):
            output = map_chunks(run, map_tensors(fold, tree), values=_CHUNK_VALUES[self.dims])
        return map_tensors(
            lambda planes: planes[:count].reshape(*leading, *planes.shape[1:]), output
        )
