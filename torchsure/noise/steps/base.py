"""What every step of a noise model knows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchsure.support.images import Size
from torchsure.support.masks import complete_pixels
from torchsure.support.precision import float64_device
from torchsure.support.tiles import Tile, Window

Attributes = dict[str, Tensor]
"""The public attributes of a `Noise`, by name."""
_MOST_LISTED = 8


class Remainder(NamedTuple):
    """The white noise that the steps leave to a method, in each of B images."""

    std: Tensor  # (B, C)
    correlation: Tensor | None  # (B, C, C)
    ridge_scale: Tensor  # (B,): how far the usual weights outweigh SURE's, since `std` is rough
    non_gaussian: Tensor  # (B,): the share of the values whose noise is far from Gaussian
    impulsive: Tensor  # (B,): True where the noise is a few spikes
    doubts: Tensor  # see `Doubt`
    margin: float = 1.0  # the factor by which `std` overstates the noise on purpose

    def rough(self) -> "Remainder":
        """With a level that is known only roughly."""
        return self._replace(ridge_scale=self.ridge_scale.clamp(min=ROUGH_RIDGE))


ROUGH_RIDGE = 300.0
"""For levels that are known only roughly. SURE turns one that is too high into negative gains: on
camera images its weights are up to 4 dB worse than ones that hardly move."""


@dataclass_transform(frozen_default=True, eq_default=False)
class Step:
    """One change to an image that brings its noise nearer to white noise of variance 1.

    A subclass becomes a frozen dataclass. Its tensors are (..., C or 1, ...), and when a method is
    called they have a row for each image of the batch, (B, C, ...), in float64. `image` is always
    the step's own input, (B, C, H, W). What a subclass does not override changes nothing.
    """

    kind: ClassVar[str] = "white"
    """The `Noise.kind` that it gives."""
    reach: ClassVar[int] = 0
    """How many pixels `there` and `back` each look around them."""
    per_pixel: ClassVar[tuple[str, ...]] = ()
    """The fields that are images, (..., C or 1, H, W). Tiles and crops get their part of them."""
    is_filter: ClassVar[bool] = False
    """A filter is linear, and is given the image less its mean, with masked values filled in."""
    is_isotropic: ClassVar[bool] = True
    """Whether it still holds for an image that is flipped or transposed."""
    resembles_artefacts: ClassVar[bool] = False
    """Whether the tests for stripes and spikes take its images for such."""
    has_sure: ClassVar[bool] = True
    """Whether Stein's estimate holds for its noise."""

    def __init_subclass__(cls) -> None:
        register_tree(dataclass(frozen=True, eq=False)(cls))

    def there(self, image: Tensor) -> Tensor:
        """The image as the next step sees it."""
        return image

    def back(self, image: Tensor, removed: Tensor) -> Tensor:
        """What to take from `image`, given what was `removed` from `there(image)`."""
        return removed

    def draw(self, image: Tensor, noise: Tensor) -> Tensor:
        """Noise for `image`, made from a draw of the `noise` of the next steps."""
        return self.back(image, noise)

    def variance(self, image: Tensor, variance: Tensor) -> Tensor:
        """The variance of each value of `image`, given the `variance` of the next steps."""
        return self.draw(image, variance.sqrt()).square()

    def quantum(self, image: Tensor, quantum: Tensor | None) -> Tensor | None:
        """The least change of each value, such as one photon; None if the noise is continuous."""
        return quantum

    def mask_there(self, image: Tensor, mask: Tensor | None) -> Tensor | None:
        """Which values of `there(image)` are valid."""
        return mask

    def tile_there(self, tile: Tile, size: Size) -> Tile:
        """Where `there` puts a `tile` of an image of `size`."""
        return tile

    def arranged(self, image: Tensor) -> Tensor:
        """The values of `image` in the shape that `there` gives."""
        return image

    def channels_there(self, channels: int) -> int:
        """How many channels `there` makes of so many."""
        return channels

    def on_sample(self, sample: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        """`there` for estimators, whose images are 0 where they are not `valid`, (B, 1, H, W)."""
        mask = self.mask_there(sample, valid.expand_as(sample))
        assert mask is not None
        return self.there(sample) * mask, complete_pixels(mask)

    def remainder(self, sample: Tensor, valid: Tensor, after: Remainder) -> Remainder:
        """Amend what the next steps leave, from a `sample` of whole images and its valid pixels."""
        return after

    def attributes(self, after: Attributes) -> Attributes:
        """Amend what the next steps tell users."""
        return after

    def words(self, after: list[str]) -> list[str]:
        """Amend what the next steps say in the command's report."""
        return after

    def for_size(self, size: Size) -> Self | None:
        """The step for whole images of `size`, or None if it does not apply to them."""
        return self

    def channel_count(self, wanted: int) -> int:
        """The number of channels that its tensors are for: `wanted`, if they fit that."""
        counts = (x.shape[1] for x in pytree.tree_leaves(self))
        return next((count for count in counts if count not in (1, wanted)), wanted)

    def for_channels(self, channels: int, device: torch.device) -> Self:
        """With a column for each channel, in float64. Its images stay beside those on `device`."""
        exact, fields = float64_device(device), {}
        for name, x in vars(self).items():
            if name in self.per_pixel:
                fields[name] = (x if exact == device else x.float()).to(device)
            elif isinstance(x, Tensor):
                fields[name] = x.to(exact).double().expand(-1, channels, *x.shape[2:])
        return replace(self, **fields)  # type: ignore[type-var]

    def within(self, window: Window) -> Self:
        """The step for the pixels of `window`."""
        return self.map_pixels(window.of)

    def map_pixels(self, function: Callable[..., Tensor], *others: "Step") -> Self:
        """With `function` of each `per_pixel` field, and of that field in the `others`."""
        steps = (self, *others)
        fields = {name: function(*(getattr(s, name) for s in steps)) for name in self.per_pixel}
        return replace(self, **fields)  # type: ignore[type-var]


def register_tree(cls: type, children: tuple[str, ...] = ()) -> None:
    """Make a pytree of the tensors, and the other `children`, of a frozen dataclass."""

    def flatten(node: Any) -> tuple[list[tuple[Any, Any]], list[Any]]:
        own = {name: getattr(node, name) for name in cls.__dataclass_fields__}  # type: ignore[attr-defined]
        names = [name for name, x in own.items() if isinstance(x, Tensor) or name in children]
        # Lists, since `torch.export` stores them as JSON.
        constants = [[name, x] for name, x in own.items() if name not in names]
        return [(pytree.GetAttrKey(name), own[name]) for name in names], [names, constants]

    def without_keys(node: Any) -> tuple[list[Any], list[Any]]:
        pairs, context = flatten(node)
        return [child for _, child in pairs], context

    pytree.register_pytree_node(
        cls,
        without_keys,
        lambda leaves, own: cls(**dict(zip(own[0], leaves, strict=True)), **dict(own[1])),
        serialized_type_name=f"torchsure.{cls.__name__}",
        flatten_with_keys_fn=flatten,
    )


def by_channel(values: Tensor) -> str:
    """(B, C) in words, as means over the images."""
    means = values.mean(0).tolist()
    if len(set(means)) == 1:
        return f"{means[0]:.4g}"
    if len(means) > _MOST_LISTED:
        return f"{min(means):.4g} to {max(means):.4g} over {len(means)} channels"
    return ", ".join(f"{mean:.4g}" for mean in means)
