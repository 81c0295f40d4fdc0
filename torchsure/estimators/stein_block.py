"""The multichannel Stein estimator of Chaux et al. (2008)."""

from collections.abc import Sequence
from typing import Literal

from torchsure.denoisers.banded import BandDenoiser
from torchsure.denoisers.options import choose_transform
from torchsure.shrinkage.neighbourhood import Neighbourhood, as_neighbourhood
from torchsure.shrinkage.stein_block import EXPONENTS, ITERATIONS, Linear, SteinBlockRule
from torchsure.support.checks import require_count
from torchsure.transforms import DWT, Transform


class SteinBlock(BandDenoiser):
    """Block shrinkage with a linear part, on any transform; for multispectral scenes.

    Chaux, Duval, Benazza-Benyahia and Pesquet, "A nonlinear Stein based estimator for multichannel
    image denoising", IEEE Trans. Signal Processing 56(8), 2008: the estimator (20), solved as in
    section III-G. Norms are taken after the channels' noise is whitened. Gradients hold fixed the
    order of the norms, the interval that λ lies in, and β.

    Args:
        transform: by default `DWT("sym8")`.
        levels: the transform's depth.
        neighbourhood: the reference vector: "rov1" (the channels), "rov2" (the channels in a 3×3
            window), or a `Neighbourhood`.
        linear: the subspace P of the linear part: "none", "centre" (the channels at the
            coefficient's place), "cross" (also at its four nearest neighbours), or "all" of the
            reference vector. A band with few coefficients above its threshold uses a smaller one.
        exponents: the set that β is chosen from.
        iterations: the rounds of the alternation.
        thresholded: False leaves the linear part alone ("MSE Lin." in Table IV).
        decorrelate: first rotate the channels to their principal axes.
    """

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        neighbourhood: Neighbourhood | Literal["rov1", "rov2"] = "rov2",
        linear: Linear = "cross",
        exponents: Sequence[float] = EXPONENTS,
        iterations: int = ITERATIONS,
        thresholded: bool = True,
        decorrelate: bool = False,
    ) -> None:
        require_count("iterations", iterations)
        if not exponents or not all(0 < exponent <= 3 for exponent in exponents):
            raise ValueError(f"exponents must be numbers above 0 and up to 3; got {exponents!r}")
        rule = SteinBlockRule(
            as_neighbourhood(neighbourhood),
            linear,
            tuple(map(float, exponents)),
            iterations,
            thresholded=thresholded,
        )
        super().__init__(choose_transform(transform, levels, DWT), rule)
        self.mixing = "principal" if decorrelate else "joint"
