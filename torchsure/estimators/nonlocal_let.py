"""The method of the highest quality."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.estimators.context_let import ContextLET
from torchsure.estimators.learned_let import LearnedLET
from torchsure.patches.groups import by_columns, by_rows_and_columns, bytes_per_pixel, group_noise
from torchsure.patches.matching import Grouping
from torchsure.transforms import Transform


class _JointPass(NamedTuple):
    """A pass over all components, and its share in the strongest one and in the others."""

    grouping: Grouping
    shares: tuple[float, float]


class _Recipe(NamedTuple):
    """The passes over the strongest component, their share in it, and the pass that follows."""

    strongest: tuple[Grouping, ...]
    share: float
    for_colours: _JointPass  # up to three components
    for_bands: _JointPass  # more of them need smaller patches, for a group to show their covariance


# Chosen on Berkeley photographs and the prior's scenes. A learned pilot errs elsewhere than the
# groups do, so their mean is better than either; a pilot from frames alone is best replaced.
_AFTER_NETWORK = _Recipe(
    (Grouping(patch=7, members=32, step=5, radius=14),),
    0.4,
    _JointPass(Grouping(patch=4, members=48, step=4, radius=16), (0.2, 0.65)),
    _JointPass(Grouping(patch=2, members=48, step=2, radius=10), (0.15, 0.8)),
)
_REPLACING = _JointPass(Grouping(patch=3, members=48, step=3, radius=10), (0.0, 1.0))
_AFTER_FRAMES = _Recipe(
    (
        Grouping(patch=5, members=32, step=4, radius=14),
        Grouping(patch=8, members=48, step=5, radius=14),
    ),
    1.0,
    _REPLACING,
    _REPLACING,
)


class NonlocalLET(WhitenedDenoiser):
    """The best quality, above all on repeating texture; several times slower than the default.

    `LearnedLET` gives a pilot. Ridge estimates within groups of similar patches then refine the
    strongest principal component, and after it all components jointly, from the spectra within
    groups of small patches. Gradients hold the groups fixed.

    Matching jumps, so `mse` comes from a finite difference that matches anew. `solve` therefore
    takes twice as long as a call.

    Args:
        transform: frames for a pilot from `ContextLET`, so that nothing is trained;
            `[UWT("haar"), BlockDCT(8, 4)]` is a good choice.
        levels: the depth of the pilot's transforms.
    """

    mixing = "principal"
    tile_values = 2**21

    def __init__(
        self, *, transform: Transform | Sequence[Transform] | None = None, levels: int | None = None
    ) -> None:
        super().__init__()
        pilot = LearnedLET if transform is None else ContextLET
        self.pilot = pilot(transform=transform, levels=levels)
        self.recipe = _AFTER_NETWORK if transform is None else _AFTER_FRAMES

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        removed, _, parameters = self.pilot.estimate(white, with_divergence=False)
        strongest, own = white.pixels[:, :1], removed[:, :1]
        for grouping in self.recipe.strongest:
            grouped = group_noise(strongest, strongest - own, grouping, by_rows_and_columns)
            own = own.lerp(grouped, self.recipe.share)
        removed = torch.cat([own, removed[:, 1:]], 1)
        few = removed.shape[1] <= 3
        grouping, (first, others) = self.recipe.for_colours if few else self.recipe.for_bands
        if first or removed.shape[1] > 1:
            joint = group_noise(white.pixels, white.pixels - removed, grouping, by_columns)
            parts = [own.lerp(joint[:, :1], first), removed[:, 1:].lerp(joint[:, 1:], others)]
            removed = torch.cat(parts, 1)
        return RemovedNoise(removed, None, parameters)

    def footprint(self, channels: int, pixels: int) -> int:
        return super().footprint(channels, pixels) + pixels * bytes_per_pixel(channels)
