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
from torchsure.support.images import Size, looks_channels_last, require_image, size_of
from torchsure.support.precision import full_precision, result_dtype, working_dtype
from torchsure.support.tiles import Reach
from torchsure.transforms.coefficients import Coefficients

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_CHUNK_VALUES = 3 * 2**18


class BandNoise(NamedTuple):
    """What white noise of variance 1 becomes in the bands of one level, away from the borders.

    Covariances are (bands, 2r + 1, 2r + 1), by row and column lag, with lag 0 at the centre.

    Attributes:
        variance: (bands,).
        diagonal: (bands,), the diagonal of D R, where D analyses and R synthesises. It weighs a
            coefficient's slope in the divergence: (9) of Blu and Luisier (2007).
        neighbours: between a coefficient and those around it.
        partner: between a coefficient and those around its twin in the other tree, or 0.
        parent: between a coefficient's parent and those around the coefficient, as a mean over
            the parent's children; 0 at the coarsest level.
    """

    variance: Tensor
    diagonal: Tensor
    neighbours: Tensor
    partner: Tensor
    parent: Tensor


class Transform(nn.Module, ABC):
    """A linear, invertible map from images (..., H, W) of any size to `Coefficients`.

    Half precision is computed in float32 and returned as it came; integers give float32.

    Args:
        levels: the depth, or None for `default_levels`, or as many as fit the image.
        border: how the image goes on beyond its edges.
    """

    default_levels = 4
    bands = 3
    """The number of detail bands in each level."""
    dilation = 2
    """The ratio of scale between one level and the next."""
    trees = 1
    """With two trees, the second half of a level's bands are the twins of the first half."""
    orthonormal = False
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

    @abstractmethod
    def support(self, level: int) -> int:
        """The width in pixels of an atom; the finest level is 0."""

    def stride(self, level: int) -> int:
        """The pixels between neighbouring coefficients."""
        return int(self.dilation ** (level + 1))

    def overhang(self, level: int) -> int:
        """How many coefficients of a row are centred before the image's first pixel."""
        return 0

    def on_grid(self, pixels: Tensor, level: int, grid: Size | None = None) -> Tensor:
        """A map over the pixels, (..., H, W), read at each coefficient's place; 0 outside it.

        `grid` is the size of the level's bands, if they are larger than the image's own area.
        """
        stride, before = self.stride(level), self.overhang(level)
        samples = pixels[..., ::stride, ::stride]
        if grid is None:
            return samples
        below, right = (n - before - own for n, own in zip(grid, size_of(samples), strict=True))
        return nn.functional.pad(samples, (before, right, before, below))

    def parents(self, coarser: Tensor, level: int, grid: Size) -> Tensor:
        """The bands of level + 1, repeated onto the `grid` of `level`."""
        ratio = self.stride(level + 1) // self.stride(level)
        for axis, length in zip((-2, -1), grid, strict=True):
            places = torch.arange(length, device=coarser.device) - self.overhang(level)
            above = (places // ratio + self.overhang(level + 1)).clamp(0, coarser.shape[axis] - 1)
            coarser = coarser.index_select(axis, above)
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
        choices = details.new_tensor(
            [[band in group for band in range(self.bands)] for group in self.groups()]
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

    def deepened(self, default_levels: int) -> Self:
        """This transform, with another depth for when `levels` is None."""
        self.default_levels = default_levels
        return self

    def depth(self, size: Size) -> int:
        """The number of levels on an image of `size`."""
        usable = 1
        while self.dilation ** (usable + 1) <= min(size):
            usable += 1
        if self.levels is None:
            return min(self.default_levels, usable)
        if self.levels > usable:
            raise ValueError(
                f"{self.levels} levels do not fit an image of {size[0]}×{size[1]}; "
                f"the usable maximum is {usable}"
            )
        return self.levels

    def reach(self, size: Size, radius: int = 0) -> Reach:
        """How far a pixel's result depends on others, if rules look `radius` coefficients away."""
        coarsest = self.depth(size) - 1
        stride = self.stride(coarsest)
        return Reach(
            self.support(coarsest) - 1 + radius * stride, stride, self.border == "periodic"
        )

    def forward(self, image: Tensor) -> Coefficients:
        """Analyse `image`, (..., H, W)."""
        require_image(image)
        require_finite(image)
        if looks_channels_last(image.shape):
            warnings.warn(
                f"shape {tuple(image.shape)} looks like (H, W, C), but a transform has no "
                "channel_axis and acts on the last two axes; use image.movedim(-1, -3)",
                stacklevel=2,
            )
        levels = self.depth(size_of(image))
        return self._over_planes(lambda planes: self.analyse(planes, levels), image, image, 2)

    def inverse(self, coefficients: Coefficients) -> Tensor:
        """Synthesise the image, (..., H, W)."""
        return self._over_planes(self._invert, coefficients, coefficients.details[0], 3)

    def adjoint(self, coefficients: Coefficients) -> Tensor:
        """Apply the transpose of `forward`, giving (..., H, W)."""
        return self._over_planes(self._transpose, coefficients, coefficients.details[0], 3)

    def noise_statistics(
        self, size: Size, radius: int = 1, *, like: Tensor | None = None
    ) -> tuple[BandNoise, ...]:
        """What each level does to white noise on an image of `size`, up to lags of `radius`.

        The tensors take the dtype and device of `like`; by default, float64 on the CPU.
        """
        like = torch.empty(0, dtype=torch.float64) if like is None else like
        statistics = []
        for level, noise in enumerate(self.level_statistics(size, self.depth(size), radius, like)):
            # The coefficients that odd sides add share the pixels' degrees of freedom.
            height, width = (side / (side + -side % self.stride(level)) for side in size)
            statistics.append(noise._replace(diagonal=noise.diagonal * (height * width)))
        return tuple(statistics)

    def level_statistics(
        self, size: Size, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        """`noise_statistics` at a given depth, read from the atom at the centre of each band."""
        statistics: list[BandNoise] = []
        for level in range(levels):
            impulses = self._impulses(size, level, radius, like)
            atoms = self._transpose(impulses)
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

    def _impulses(self, size: Size, level: int, radius: int, like: Tensor) -> Coefficients:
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

    def _transpose(self, coefficients: Coefficients) -> Tensor:
        finest = coefficients.details[0]
        origin = finest.new_zeros(*finest.shape[:-3], *coefficients.size)
        levels = len(coefficients.details)
        pull_back = torch.func.vjp(lambda image: self.analyse(image, levels), origin)[1]
        image: Tensor = pull_back(coefficients)[0]
        return image

    def _invert(self, coefficients: Coefficients) -> Tensor:
        """Synthesise, then correct for rounded taps: each step multiplies the error by itself."""
        first = image = self.synthesise(coefficients)
        tolerance = 10 * torch.finfo(image.dtype).eps
        if self.tap_error > tolerance:
            for _ in range(math.ceil(math.log(tolerance) / math.log(self.tap_error)) - 1):
                echo = self.synthesise(self.analyse(image, len(coefficients.details)))
                image = first + image - echo
        return image

    @staticmethod
    def _over_planes(
        function: Callable[[_In], _Out], tree: _In, sample: Tensor, own_axes: int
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
            output = map_chunks(run, map_tensors(fold, tree), values=_CHUNK_VALUES)
        return map_tensors(
            lambda planes: planes[:count].reshape(*leading, *planes.shape[1:]), output
        )
