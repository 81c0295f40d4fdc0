"""The best method that needs no training."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from torchsure.denoisers.options import choose_transform, warn_unused
from torchsure.denoisers.stacks.temporal import TemporalEstimator
from torchsure.denoisers.whitened_images import WhitenedImages
from torchsure.estimators.gated import GatedLET
from torchsure.shrinkage.gates import Gate
from torchsure.transforms import UWT, BlockDCT, Transform


class ContextLET(GatedLET):
    """No training at all: fast and near BM3D, for 1 to several hundred channels.

    The image-domain SURE-LET of Blu and Luisier (2007), on the principal axes of all channels. Each
    band has three terms: the coefficient, the coefficient gated by the energy of its window, and
    the coefficient gated by the energy of all channels at its place.

    Args:
        transform: by default `UWT("haar")`, whose divergence is exact also at the borders. Several
            transforms are weighed in one solve; `[UWT("haar"), BlockDCT(8, 2)]` suits texture.
        levels: the depth of every transform that has more than one level.
    """

    mixing = "principal"
    # Chosen on Berkeley photographs; the score is flat around them.
    gates = (Gate(3.0, 2, window=True), Gate(16.0, 2, channels=True))
    prior = (0.0, 0.75, 0.3)
    ridge = 5.0

    def __init__(
        self, *, transform: Transform | Sequence[Transform] | None = None, levels: int | None = None
    ) -> None:
        frames = list(transform) if isinstance(transform, list | tuple) else [transform]
        if not frames:
            raise ValueError("transform is an empty list")
        if levels is not None and all(isinstance(frame, BlockDCT) for frame in frames):
            warn_unused("levels", "BlockDCT has one level")
        depths = (None if isinstance(frame, BlockDCT) else levels for frame in frames)
        super().__init__(list(map(partial(choose_transform, default=UWT), frames, depths)))

    def temporal_estimators(self) -> Sequence[TemporalEstimator]:
        def noise_in(white: WhitenedImages) -> Tensor:
            return self.solve_in_memory(white).removed

        return [TemporalEstimator(3, 1, noise_in), TemporalEstimator(8, 4, noise_in)]

    def margin(self, transform: Transform, level: int) -> int:
        if isinstance(transform, BlockDCT):
            return 2
        return (2, 3, 2, 1)[min(level, 3)] if isinstance(transform, UWT) else 1
