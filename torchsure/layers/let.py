"""The linear expansions of thresholds as trainable layers."""

from torch import Tensor, nn

from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.let import ClosedFormLET
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.estimators.interscale_let import InterscaleLET
from torchsure.estimators.uwt_let import UWTLET
from torchsure.layers.solved import SolvedLayer, overwrite
from torchsure.support.images import size_of
from torchsure.support.precision import to_float64
from torchsure.support.tiles import Tile
from torchsure.transforms import Transform


class ExpansionLayer(SolvedLayer):
    """The terms of a LET method, with one trained set of `weights`."""

    def __init__(self, method: ClosedFormLET, channels: int) -> None:
        super().__init__()
        self.method = method
        self.mixing = method.mixing
        self.has_closed_form = method.has_closed_form
        self.check_channels(channels)
        self.weights = nn.Parameter(method.prior_weights(channels))

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        self.require_channels(white)
        whole = Tile.whole(size_of(white.pixels))
        weights = self.weights.expand(len(white.pixels), *self.weights.shape)
        divergence = None
        if with_divergence and self.has_closed_form:
            divergence = self.method.divergence(
                self.method.gather(white, whole), to_float64(weights), white.info
            )
        return RemovedNoise(
            self.method.remove(white, whole, weights), divergence, {"weights": weights}
        )

    def solver(self) -> Denoiser:
        return self.method

    def load_solution(self, parameters: dict[str, Tensor]) -> None:
        overwrite(self.weights, parameters["weights"])


class LETShrinkage(ExpansionLayer):
    """The thresholds of `UWTLET`, with trained weights.

    Args:
        channels: each has its own weights; a layer for one channel serves any number.
        transform: by default `UWT("haar")`.
        levels: the transform's depth.
    """

    def __init__(
        self, channels: int = 1, *, transform: Transform | None = None, levels: int | None = None
    ) -> None:
        super().__init__(UWTLET(transform=transform, levels=levels), channels)


class InterscaleShrinkage(ExpansionLayer):
    """The rule of `InterscaleLET`, with trained matrices.

    `channels` is the images' number; the other arguments are as for `InterscaleLET`.
    """

    shared = False

    def __init__(
        self, channels: int = 1, *, transform: Transform | None = None, levels: int | None = None
    ) -> None:
        super().__init__(InterscaleLET(transform=transform, levels=levels), channels)
