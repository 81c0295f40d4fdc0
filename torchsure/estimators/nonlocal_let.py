"""The method of the highest quality."""

from collections.abc import Sequence

import torch

from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.estimators.context_let import ContextLET
from torchsure.patches.groups import by_columns, by_rows_and_columns, group_noise
from torchsure.patches.matching import Grouping
from torchsure.transforms import UWT, BlockDCT, Transform

# Chosen on Berkeley photographs.
_STRONGEST = (
    Grouping(patch=5, members=32, step=4, radius=14),
    Grouping(patch=8, members=48, step=5, radius=14),
)
_JOINT = Grouping(patch=3, members=48, step=3, radius=10)


class NonlocalLET(WhitenedDenoiser):
    """The best quality, ahead of BM3D; about twenty times slower than the default.

    `ContextLET` on two frames gives a pilot. Ridge estimates within groups of similar patches then
    refine the strongest principal component twice, with small and then larger patches. The other
    components are estimated jointly with it, from the spectra within groups of 3×3 patches.
    Gradients hold the groups fixed.

    Matching jumps, so `mse` comes from a finite difference that matches anew. `solve` therefore
    takes twice as long as a call.

    Args:
        transform: the pilot's frames; by default `[UWT("haar"), BlockDCT(8, 4)]`.
        levels: the depth of every transform that has more than one level.
    """

    mixing = "principal"
    tile_values = 2**21

    def __init__(
        self, *, transform: Transform | Sequence[Transform] | None = None, levels: int | None = None
    ) -> None:
        super().__init__()
        frames = [UWT("haar"), BlockDCT(8, 4)] if transform is None else transform
        self.pilot = ContextLET(transform=frames, levels=levels)

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        removed, _, parameters = self.pilot.estimate(white, with_divergence=False)
        strongest, pilot = white.pixels[:, :1], white.pixels - removed
        removed = removed[:, :1]
        for grouping in _STRONGEST:
            removed = group_noise(strongest, strongest - removed, grouping, by_rows_and_columns)
        if pilot.shape[1] > 1:
            pilot = torch.cat([strongest - removed, pilot[:, 1:]], 1)
            others = group_noise(white.pixels, pilot, _JOINT, by_columns)[:, 1:]
            removed = torch.cat([removed, others], 1)
        return RemovedNoise(removed, None, parameters)
