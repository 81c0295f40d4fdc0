"""The Gaussian scale mixtures of Portilla et al. (2003)."""

from torchsure.denoisers.banded import BandDenoiser
from torchsure.denoisers.options import choose_transform
from torchsure.shrinkage.gsm import GSMRule
from torchsure.transforms import SteerablePyramid, Transform

_STATISTICS_BYTES = 2_200_000
"""Of a channel's covariances, and of their values at each multiplier."""


class BLSGSM(BandDenoiser):
    """Gaussian scale mixtures in a steerable pyramid; slow, and good on gray texture.

    Portilla, Strela, Wainwright and Simoncelli, "Image denoising using scale mixtures of Gaussians
    in the wavelet domain", IEEE Trans. Image Processing 12(11), 2003. A channel at a time.

    Args:
        transform: by default `SteerablePyramid(8)`.
        levels: the transform's depth.
        parent: add the parent to the 3×3 neighbourhood.
    """

    tile_values = 2**20

    def __init__(
        self, *, transform: Transform | None = None, levels: int | None = None, parent: bool = True
    ) -> None:
        super().__init__(choose_transform(transform, levels, SteerablePyramid), GSMRule(parent))

    def footprint(self, channels: int, pixels: int) -> int:
        return super().footprint(channels, pixels) + channels * (250 * pixels + _STATISTICS_BYTES)
