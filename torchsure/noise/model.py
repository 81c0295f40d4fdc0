"""What is known of the noise."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Literal, Self, cast

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchsure.noise.level_map import CELL, levels_within
from torchsure.noise.spectrum import opponent_axes, pixel_variance
from torchsure.support.checks import count_true, violated
from torchsure.support.images import Array, Size, as_plain, as_tensor, size_of
from torchsure.support.precision import float64_device, safe_divide, safe_sqrt, to_float64
from torchsure.support.tiles import Window

Numbers = float | Sequence[float] | Sequence[Sequence[float]] | Array | Tensor

_FORMS = (
    "sigma is a number >= 0, a 1-D tensor with one value per image, a Noise "
    "(Noise.per_channel(stds), Noise.from_covariance(matrix), Noise.from_map(levels)), "
    "or None to estimate it"
)
ROUNDING = 2e-6
"""How far a correlation matrix, perhaps made in float32, may be from a valid one."""

# The fields of a `Noise`, in order, and how many axes each has after the leading ones.
_OWN_AXES = {
    "std": 1,
    "correlation": 2,
    "gain": 1,
    "offset": 1,
    "bands": 3,
    "relative": 3,
    "surround": 1,
    "compressed": 1,
}

Kind = Literal["white", "poisson-gaussian", "correlated"]


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise, in the image's units. Make one with a class method, or `estimate_noise`.

    Leading axes, if any, give each image of a batch its own noise.

    Attributes:
        std: (..., C), the standard deviation in each channel: with a `gain`, at the `offset`, and
            with a `map`, a root mean square over the image.
        correlation: (..., C, C) between the channels, or None where they are independent.
        gain, offset: (..., C) for Poisson-Gaussian noise, else None.
        bands: (..., C, levels, 3) for spatially correlated noise, else None.
    """

    std: Tensor
    correlation: Tensor | None = None
    gain: Tensor | None = None
    offset: Tensor | None = None
    bands: Tensor | None = None
    # The rest is internal.
    relative: Tensor | None = field(default=None, repr=False)  # (..., C or 1, h, w): map / std
    surround: Tensor | None = field(default=None, repr=False)  # (..., C): see `find_surround`
    compressed: Tensor | None = field(default=None, repr=False)  # (..., C): 1 if it `shows_blocks`
    size: Size | None = field(default=None, repr=False)  # of the image, if `relative` is by cells
    estimated: bool = field(default=False, repr=False)

    @classmethod
    def white(cls, sigma: Numbers) -> Self:
        """The same level in every channel: one number, or one for each image."""
        return cls(_levels(sigma)[..., None])

    @classmethod
    def per_channel(cls, std: Numbers) -> Self:
        """Independent channels with standard deviations `std`, (..., C)."""
        return cls(torch.atleast_1d(_levels(std)))

    @classmethod
    def from_covariance(cls, covariance: Numbers) -> Self:
        """Channels with a `covariance`, (..., C, C), which may be singular."""
        matrix = _numbers(covariance)
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"a covariance is (..., C, C), not {tuple(matrix.shape)}; {_FORMS}")
        std, correlation = split_covariance(to_float64(matrix))
        given, matrix = matrix, matrix.to(std.device)
        slack = ROUNDING * torch.eye(matrix.shape[-1], device=matrix.device)
        bound = std[..., :, None] * std[..., None, :]
        symmetric = (matrix - matrix.mT).abs() <= ROUNDING * bound
        bounded = matrix.abs() <= (1 + ROUNDING) * bound
        definite = torch.linalg.cholesky_ex(correlation.detach() + slack).info == 0
        if violated(symmetric & bounded & definite[..., None, None]):
            raise ValueError(
                f"a covariance must be finite, symmetric and positive semi-definite; {_FORMS}"
            )
        return cls(std.to(given), correlation.to(given))

    @classmethod
    def poisson_gaussian(cls, gain: Numbers, sigma: Numbers = 0.0, offset: Numbers = 0.0) -> Self:
        """Photon and read noise: at a true value x, the variance is gain · (x − offset) + sigma².

        Each argument is a number, or (..., C).
        """
        parts = (_levels(sigma), _levels(gain), _numbers(offset))
        device = next((part.device for part in parts if part.device.type != "cpu"), None)
        std, slope, origin = torch.broadcast_tensors(
            *(torch.atleast_1d(p.to(device)) for p in parts)
        )
        return cls(std, gain=slope, offset=origin)

    @classmethod
    def per_band(cls, std: Numbers) -> Self:
        """Stationary noise that is correlated in space, by its level in each band of `DWT("sym4")`.

        `std` is (..., C, levels, 3): the finest level first, and its horizontal, vertical and
        diagonal bands. Coarser levels continue the last. For three channels, the rows are not red,
        green and blue but the opponent colours (R+G+B)/√3, (R−B)/√2 and (R−2G+B)/√6.
        """
        bands = _levels(std)
        if bands.ndim < 3 or bands.shape[-1] != 3:
            raise ValueError(f"levels by band are (..., C, levels, 3); got {tuple(bands.shape)}")
        axes = opponent_axes(bands.shape[-3], bands)
        covariance = axes.mT * pixel_variance(bands)[..., None, :] @ axes
        return cls(*split_covariance(covariance), bands=bands)

    @classmethod
    def from_map(cls, levels: Numbers) -> Self:
        """Independent pixels, each with its own standard deviation; 0 leaves a pixel as it is.

        `levels` broadcasts to the image: (H, W), (C, H, W), or with the batch's axes too.
        """
        levels = _numbers(levels)
        if count := count_true(~(levels.isfinite() & (levels >= 0))):
            raise ValueError(
                f"a noise map holds standard deviations, but {count} of its values are negative or "
                "not finite"
            )
        levels = levels[(None,) * max(0, 3 - levels.ndim)]
        if 0 in levels.shape[-3:]:
            raise ValueError(f"a noise map of shape {tuple(levels.shape)} is empty")
        largest = levels.amax((-2, -1), True)
        std = largest * safe_sqrt(safe_divide(levels, largest).square().mean((-2, -1), True))
        return cls(std[..., 0, 0], relative=safe_divide(levels, std))

    @property
    def map(self) -> Tensor | None:
        """(..., C, H, W), the standard deviation at each pixel; None for noise with no map."""
        relative = (self.within(Window.whole(self.size)) if self.size else self).relative
        return None if relative is None else self.std[..., None, None].to(relative) * relative

    @property
    def is_white(self) -> bool:
        """Whether the noise is white, and has the same level at every pixel."""
        return self.kind == "white" and self.relative is None

    @property
    def cell(self) -> int:
        """The side in pixels of a value of `relative`."""
        return CELL if self.size else 1

    @property
    def layout(self) -> str:
        """The kind of noise that tiles must allow for; a map takes as much room as any."""
        return self.kind if self.relative is None else "auto"

    @property
    def kind(self) -> Kind:
        """One of "white", "poisson-gaussian" and "correlated", with or without a `map`."""
        if self.bands is not None:
            return "correlated"
        return "white" if self.gain is None else "poisson-gaussian"

    @property
    def covariance(self) -> Tensor:
        """(..., C, C), between the channels of a pixel."""
        if self.correlation is None:
            return torch.diag_embed(self.std.square())
        return self.std[..., :, None] * self.correlation * self.std[..., None, :]

    def for_batch(self, leading: tuple[int, ...], channels: int, device: torch.device) -> Self:
        """This noise in float64, with one row for each image of a batch of shape `leading`."""
        count = prod(leading)
        subject = "sigma" if self.relative is None or self.size else "the noise map"

        def spread(name: str, tensor: Tensor) -> Tensor:
            own_axes = _OWN_AXES[name]
            given, own = tensor.shape[:-own_axes], tensor.shape[-own_axes:]
            if own[0] not in (1, channels):
                raise ValueError(f"{subject} has {own[0]} channels, the image {channels}; {_FORMS}")
            if 1 < prod(given) < count and _broadcasts(given, leading):
                tensor, given = tensor.expand(*leading, *own), torch.Size(leading)
            if prod(given) != 1 and _squeezed(given) not in (_squeezed(leading), (count,)):
                raise ValueError(
                    f"{subject} has shape {tuple(given)}, but there are {count} images; {_FORMS}"
                )
            if name == "relative":  # As large as the images, it stays beside them.
                tensor = tensor.float() if float64_device(device) != device else tensor
                return tensor.to(device).reshape(prod(given), *own).expand(count, *own)
            rows = tensor.to(float64_device(device)).double().reshape(prod(given), *own)
            return rows.expand(count, channels, *own[1:])

        if self.correlation is not None and self.correlation.shape[-1] != channels:
            raise ValueError(
                f"the covariance has {self.std.shape[-1]} channels, the image {channels}; {_FORMS}"
            )
        given = {name: getattr(self, name) for name in _OWN_AXES}
        parts: dict[str, Any] = {n: spread(n, x) for n, x in given.items() if x is not None}
        return replace(self, **parts)

    def for_size(self, size: Size, channel_axis: int | None = None) -> Self:
        """This noise for images of `size`, whose channels the caller has at `channel_axis`."""
        if self.relative is None or self.size == size:
            return self
        if self.size:
            warnings.warn(
                f"this noise was estimated on {self.size[0]}×{self.size[1]} pixels, and the image "
                f"has {size[0]}×{size[1]}; its map is left out",
                stacklevel=2,
            )
            return replace(self, relative=None, size=None)
        levels = cast(Tensor, self.map)
        if _broadcasts(size_of(levels), size):
            return self
        if channel_axis is not None and -levels.ndim <= channel_axis < levels.ndim:
            moved = levels.movedim(channel_axis, -3)
            if _broadcasts(size_of(moved), size):
                return self.from_map(moved)
        raise ValueError(
            f"a noise map of shape {tuple(levels.shape)} does not fit images of "
            f"{size[0]}×{size[1]} pixels; give it their shape, or (H, W)"
        )

    def within(self, window: Window) -> Self:
        """The noise of the pixels of `window`, with a map at their resolution."""
        if self.relative is None:
            return self
        relative = levels_within(self.relative, window, self.cell)
        return replace(self, relative=relative, size=None)


Sigma = Numbers | Noise | Kind | Literal["auto"] | None


def _context(noise: Noise) -> list[Any]:
    """The fields that are no tensors, in a form that `torch.export` can store."""
    return [list(noise.size or ()), noise.estimated]


def _unflatten(leaves: Iterable[Any], context: list[Any]) -> Noise:
    size, estimated = context
    return replace(Noise(*leaves), size=tuple(size) or None, estimated=estimated)


pytree.register_pytree_node(
    Noise,
    lambda noise: ([getattr(noise, name) for name in _OWN_AXES], _context(noise)),
    _unflatten,
    serialized_type_name="torchsure.Noise",
    flatten_with_keys_fn=lambda noise: (
        [(pytree.GetAttrKey(name), getattr(noise, name)) for name in _OWN_AXES],
        _context(noise),
    ),
)


def as_noise(sigma: Sigma) -> Noise:
    """The `Noise` that a `sigma` argument stands for."""
    return sigma if isinstance(sigma, Noise) else Noise.white(cast(Numbers, sigma))


def split_covariance(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Standard deviations and correlations; a noise-free channel is correlated with no other."""
    std = safe_sqrt(covariance.diagonal(dim1=-2, dim2=-1))
    correlation = safe_divide(covariance, std[..., :, None] * std[..., None, :])
    return std, correlation + torch.diag_embed((std == 0).to(std.dtype))


def _broadcasts(own: Sequence[int], shape: Sequence[int]) -> bool:
    pairs = zip(reversed(own), reversed(shape), strict=False)
    return len(own) <= len(shape) and all(side in (1, wanted) for side, wanted in pairs)


def _squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(side for side in shape if side != 1)


def _numbers(values: Numbers) -> Tensor:
    if isinstance(values, Tensor):
        values = as_plain(values)
        return values if values.dtype in (torch.float32, torch.float64) else to_float64(values)
    if isinstance(values, int | float):
        return torch.full((), values, dtype=torch.float64)
    try:
        return as_tensor(values).double()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(f"{_FORMS}; got {values!r}") from None


def _levels(values: Numbers) -> Tensor:
    levels = _numbers(values)
    if violated((levels >= 0) & levels.isfinite()):
        raise ValueError(f"{_FORMS}; got {values!r}")
    return levels
