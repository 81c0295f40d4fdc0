"""What is known of the noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Literal, Self, cast, get_args

import torch
from torch import Tensor

from torchsure.noise.chain import Chain, attributes_of, backwards
from torchsure.noise.steps.base import Step, register_tree
from torchsure.noise.steps.channels import ROUNDING, Channels
from torchsure.noise.steps.level_map import EstimatedMap, LevelMap
from torchsure.noise.steps.photon import Photon
from torchsure.noise.steps.rician import Rician
from torchsure.noise.steps.speckle import FEWEST_LOOKS, Scale, Speckle
from torchsure.noise.steps.spectrum import Spectrum
from torchsure.support.checks import count_true, require_choice, violated
from torchsure.support.chunks import map_tensors
from torchsure.support.images import Array, Size, as_plain, as_tensor, broadcasts, size_of
from torchsure.support.precision import float64_device, safe_divide, safe_sqrt, to_float64
from torchsure.support.tiles import Window

Numbers = float | Sequence[float] | Sequence[Sequence[float]] | Array | Tensor
Kind = Literal["white", "poisson-gaussian", "correlated", "speckle", "rician"]

_FORMS = (
    "sigma is a number >= 0, a 1-D tensor with one value per image, a Noise "
    "(Noise.per_channel(stds), Noise.from_covariance(matrix), Noise.from_map(levels)), "
    "or None to estimate it"
)
_NUMBERS = ("std", "correlation", "gain", "offset", "bands")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Noise:
    """Noise, in the image's units. Make one with a class method, or `estimate_noise`.

    Leading axes, if any, give each image of a batch its own noise. A `DataLoader` collates them.

    Examples:
        >>> ts.Noise.per_channel([2.0, 3.0]).covariance.diagonal().tolist()
        [4.0, 9.0]
    """

    chains: tuple[Chain, ...]  # more than one only where the images of a batch differ in kind
    choice: Tensor | None  # (...): which of several chains each image has
    surround: Tensor | None  # (..., C): see `find_surround`
    doubts: Tensor | None  # (..., doubts): what the estimate does not explain
    estimated: bool

    def __init__(
        self,
        std: Tensor | None = None,
        correlation: Tensor | None = None,
        gain: Tensor | None = None,
        offset: Tensor | None = None,
        bands: Tensor | None = None,
        *,
        chains: tuple[Chain, ...] = (),
        choice: Tensor | None = None,
        surround: Tensor | None = None,
        doubts: Tensor | None = None,
        estimated: bool = False,
    ) -> None:
        numbers = zip(_NUMBERS, (std, correlation, gain, offset, bands), strict=True)
        if given := {name: value for name, value in numbers if value is not None}:
            # With `chains` too, this is `dataclasses.replace` on some of the attributes.
            chains = tuple(_with_numbers(chain, given) for chain in chains or [()])
        own = {"chains": chains, "choice": choice, "surround": surround, "doubts": doubts}
        for name, value in (*own.items(), ("estimated", estimated)):
            object.__setattr__(self, name, value)

    @classmethod
    def of(cls, *steps: Step) -> Self:
        """From its steps, the last of which is `Channels`. They share their leading axes."""
        return cls(chains=(steps,))

    @classmethod
    def white(cls, sigma: Numbers) -> Self:
        """The same level in every channel: one number, or one for each image."""
        return cls.of(Channels(_levels(sigma)[..., None]))

    @classmethod
    def per_channel(cls, std: Numbers) -> Self:
        """Independent channels with standard deviations `std`, (..., C)."""
        return cls.of(Channels(torch.atleast_1d(_levels(std))))

    @classmethod
    def from_covariance(cls, covariance: Numbers) -> Self:
        """Channels with a `covariance`, (..., C, C), which may be singular."""
        given = _numbers(covariance)
        if given.ndim < 2 or given.shape[-1] != given.shape[-2]:
            raise ValueError(f"a covariance is (..., C, C), not {tuple(given.shape)}; {_FORMS}")
        matrix = to_float64(given)
        channels = Channels.of(matrix)
        slack = ROUNDING * torch.eye(matrix.shape[-1], device=matrix.device)
        bound = channels.std[..., :, None] * channels.std[..., None, :]
        symmetric = (matrix - matrix.mT).abs() <= ROUNDING * bound
        bounded = matrix.abs() <= (1 + ROUNDING) * bound
        definite = torch.linalg.cholesky_ex(safe_divide(matrix, bound).detach() + slack).info == 0
        if violated(symmetric & bounded & definite[..., None, None]):
            raise ValueError(
                f"a covariance must be finite, symmetric and positive semi-definite; {_FORMS}"
            )
        return cls.of(map_tensors(lambda part: part.to(given), channels))

    @classmethod
    def poisson_gaussian(cls, gain: Numbers, sigma: Numbers = 0.0, offset: Numbers = 0.0) -> Self:
        """Photon and read noise: at a true value x, the variance is gain · (x − offset) + sigma².

        Each argument is a number, or (..., C).
        """
        return cls(_levels(sigma), gain=_levels(gain), offset=_numbers(offset))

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
        return cls(bands=bands)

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
        return cls.of(LevelMap(safe_divide(levels, std)), Channels(std[..., 0, 0]))

    @classmethod
    def speckle(cls, looks: Numbers, scale: Scale = "power") -> Self:
        """Radar speckle: the power is the true one times a gamma variable of mean 1.

        `looks` is that variable's shape, a number or (..., C). The image is a "power", an
        "amplitude" or in "db", and its result stands for the true mean power on that `scale`.
        The speckle is white; the kind "speckle" also estimates its correlation.
        """
        require_choice("scale", scale, get_args(Scale))
        count = torch.atleast_1d(_numbers(looks))
        if violated((count >= FEWEST_LOOKS) & count.isfinite()):
            raise ValueError(f"looks must be finite, and at least {FEWEST_LOOKS}; got {looks!r}")
        exponent = torch.full_like(count, 2 if scale == "amplitude" else 1)
        return cls.of(Speckle(count, exponent, exponent, scale == "db"), Channels(count.rsqrt()))

    @classmethod
    def rician(cls, sigma: Numbers) -> Self:
        """The magnitude of a complex image, with noise of `sigma` in each part, as in MRI.

        `sigma` is a number, or (..., C). The result is without the floor that such noise adds.
        """
        std = torch.atleast_1d(_levels(sigma))
        return cls.of(Rician(std), Channels(std))

    @property
    def kind(self) -> str:
        """One of "white", "poisson-gaussian", "correlated", "speckle" and "rician"."""
        firsts = (next((s.kind for s in c if s.kind != "white"), "white") for c in self.chains)
        kinds = [kind for kind in firsts if kind != "white"]
        return Spectrum.kind if Spectrum.kind in kinds else next(iter(kinds), "white")

    @property
    def looks(self) -> Tensor | None:
        """(..., C) for speckle, else None. Its `std` is then relative to the power."""
        return self.attribute("looks")

    @property
    def std(self) -> Tensor:
        """(..., C): the standard deviation; at the `offset`, or as a `map`'s root mean square."""
        return cast(Tensor, self.attribute("std"))

    @property
    def correlation(self) -> Tensor | None:
        """(..., C, C) between the channels, or None where they are independent."""
        return self.attribute("correlation", lambda known: torch.eye(known.shape[-1]).to(known))

    @property
    def covariance(self) -> Tensor:
        """(..., C, C), between the channels of a pixel."""
        return Channels(self.std, self.correlation).covariance

    @property
    def gain(self) -> Tensor | None:
        """(..., C) for Poisson-Gaussian noise, else None."""
        return self.attribute("gain")

    @property
    def offset(self) -> Tensor | None:
        """(..., C) for Poisson-Gaussian noise, else None."""
        return self.attribute("offset")

    @property
    def bands(self) -> Tensor | None:
        """(..., C, levels, 3) for noise that is correlated in space, else None."""
        return self.attribute("bands")

    @property
    def map(self) -> Tensor | None:
        """(..., C, H, W), the standard deviation at each pixel; None for noise with no map."""
        whole = self.map_steps(lambda s: s.by_pixels() if isinstance(s, EstimatedMap) else s)
        relative = whole.attribute("relative", torch.ones_like)
        return None if relative is None else self.std[..., None, None].to(relative) * relative

    def to(self, device: torch.device | str, *, non_blocking: bool = False) -> Self:
        """This noise on `device`; in float32 if that has no float64."""
        target = torch.device(device)
        dtype = None if float64_device(target) == target else torch.float32
        return map_tensors(lambda x: x.to(target, dtype, non_blocking), self)

    def __repr__(self) -> str:
        known = (f"{name}={x!r}" for name in _NUMBERS if (x := getattr(self, name)) is not None)
        return f"Noise(kind={self.kind!r}, {', '.join(known)})"

    # The rest is internal. Where a method takes an image, it is (B, C, H, W), and the noise is
    # that of `for_batch` and `within`, with one chain.

    @property
    def steps(self) -> Chain:
        (chain,) = self.chains
        return chain

    @property
    def all_steps(self) -> list[Step]:
        return [step for chain in self.chains for step in chain]

    @property
    def is_white(self) -> bool:
        """Whether the noise is white, and has the same level at every pixel."""
        return all(len(chain) == 1 for chain in self.chains)

    @property
    def leading(self) -> tuple[int, ...]:
        return tuple(cast(Channels, self.chains[0][-1]).std.shape[:-1])

    def attribute(
        self, name: str, absent: Callable[[Tensor], Tensor] = torch.zeros_like
    ) -> Tensor | None:
        """Of each image's own chain; `absent` stands for it in those that lack it."""
        values = [attributes_of(chain).get(name) for chain in self.chains]
        known = next((value for value in values if value is not None), None)
        if self.choice is None or known is None:
            return known
        choice = self.choice.to(known.device)[(..., *[None] * (known.ndim - self.choice.ndim))]
        merged = absent(known)
        for index, value in enumerate(values):
            merged = merged if value is None else torch.where(choice == index, value, merged)
        return merged

    def variance(self, image: Tensor) -> Tensor:
        """An unbiased estimate of each value's variance, which broadcasts to `image`."""
        return backwards(self.steps, image, "variance", image.new_ones(()))

    def draw(self, image: Tensor, unit: Tensor) -> Tensor:
        """Gaussian noise of this covariance, from `unit`: independent values of variance 1."""
        for step in self.steps:
            unit = step.arranged(unit)
        return backwards(self.steps, image, "draw", unit)

    def quantum(self, image: Tensor) -> Tensor | None:
        """The least change of each value; None if the noise is continuous."""
        continuous: Tensor | None = None
        return backwards(self.steps, image, "quantum", continuous)

    def map_steps(self, function: Callable[[Step], Step | None]) -> Self:
        """With `function` of each step, which may drop it."""
        mapped = ([function(step) for step in chain] for chain in self.chains)
        return replace(self, chains=tuple(tuple(s for s in c if s is not None) for c in mapped))

    def behind(self, *steps: Step) -> Self:
        """This is the noise of what the `steps` give; the result is that of what they are given."""
        return replace(self, chains=tuple((*steps, *chain) for chain in self.chains))

    def doubting(self, flags: Tensor) -> Self:
        """With more doubts."""
        like = cast(Channels, self.chains[0][-1]).std
        flags = flags.to(like.device).to(like)
        return replace(self, doubts=flags if self.doubts is None else self.doubts + flags)

    def within(self, window: Window) -> Self:
        """The noise of the pixels of `window`."""
        return self.map_steps(lambda step: step.within(window))

    def times(self, relative: Tensor) -> Self:
        """This noise times a factor, which broadcasts to (B, C, H, W)."""

        def scaled(first: Step, *rest: Step) -> Chain:
            if isinstance(first, LevelMap):
                return first.map_pixels(lambda own: own * relative.to(own)), *rest
            return LevelMap(relative), first, *rest

        return replace(self, chains=tuple(scaled(*chain) for chain in self.chains))

    def for_size(self, size: Size, channel_axis: int | None = None) -> Self:
        """This noise for images of `size`, whose channels the caller has at `channel_axis`."""
        relative = None if self.estimated else self.attribute("relative")
        if relative is not None and not broadcasts(size_of(relative), size):
            levels = cast(Tensor, self.map)
            if channel_axis is not None and -levels.ndim <= channel_axis < levels.ndim:
                moved = levels.movedim(channel_axis, -3)
                if broadcasts(size_of(moved), size):
                    return self.from_map(moved)
        return self.map_steps(lambda step: step.for_size(size))

    def for_batch(self, leading: tuple[int, ...], channels: int, device: torch.device) -> Self:
        """This noise in float64, with one row for each image of a batch of shape `leading`."""
        count, given = prod(leading), self.leading
        is_map = not self.estimated and any(step.per_pixel for step in self.all_steps)
        subject = "the noise map" if is_map else "sigma"
        expands = 1 < prod(given) < count and broadcasts(given, leading)
        if not (expands or prod(given) == 1 or _squeezed(given) in (_squeezed(leading), (count,))):
            raise ValueError(f"{subject} has shape {given}, but there are {count} images; {_FORMS}")

        def by_image(tensor: Tensor) -> Tensor:
            own = tensor.shape[len(given) :]
            tensor = tensor.expand(*leading, *own) if expands else tensor
            return tensor.reshape(count if expands else prod(given), *own).expand(count, *own)

        def for_channels(chain: Chain) -> Chain:
            steps, wanted = [], channels
            for step in chain:
                if (found := step.channel_count(wanted)) != wanted:
                    message = f"{subject} has {found} channels, the image {channels}; {_FORMS}"
                    raise ValueError(message)
                steps.append(step.for_channels(wanted, device))
                wanted = step.channels_there(wanted)
            return tuple(steps)

        rows = map_tensors(by_image, self)
        others = map_tensors(lambda x: x.to(float64_device(device)), replace(rows, chains=()))
        return replace(others, chains=tuple(map(for_channels, rows.chains)))


register_tree(Noise, ("chains",))


@dataclass(frozen=True)
class Estimate:
    """The request to estimate the noise."""

    kind: Kind | Literal["auto"] = "auto"
    mosaic: bool | None = None  # None to recognise one
    covariance: bool = False  # see `estimate_noise`


Sigma = Numbers | Noise | Kind | Literal["auto"] | Estimate | None


def as_noise(sigma: Sigma) -> Noise:
    """The `Noise` that a `sigma` argument stands for."""
    return sigma if isinstance(sigma, Noise) else Noise.white(cast(Numbers, sigma))


def _with_numbers(chain: Chain, given: dict[str, Tensor]) -> Chain:
    """`chain`, ending in the steps that its attributes and the `given` ones stand for."""
    kept = [step for step in chain if not isinstance(step, Channels | Photon | Spectrum)]
    known = attributes_of(chain) | given
    if (bands := known.get("bands")) is not None:
        return *kept, Spectrum(bands), Channels(torch.ones_like(bands[..., 0, 0]))
    if "gain" in known:
        parts = [known["gain"], known["std"], known.get("offset", torch.zeros(()))]
        device = next((part.device for part in parts if part.device.type != "cpu"), None)
        gain, *rest = torch.broadcast_tensors(*(torch.atleast_1d(p.to(device)) for p in parts))
        return *kept, Photon(gain, *rest), Channels(torch.ones_like(gain))
    std, correlation = known["std"], known.get("correlation")
    if correlation is not None:
        columns, correlation = torch.broadcast_tensors(std[..., None], correlation)
        std = columns[..., 0]
    return *kept, Channels(std, correlation)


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
