"""The classic thresholds. Each takes a `transform` and its `levels`.

Equation numbers are those of Chaux et al. (2008), whose section II-C unifies them.
"""

from functools import partial

from torchsure.denoisers.banded import BandDenoiser
from torchsure.denoisers.options import choose_transform
from torchsure.shrinkage.classic import (
    BivariateRule,
    BlockRule,
    bayes_threshold,
    hybrid_threshold,
    universal_threshold,
)
from torchsure.shrinkage.general import GeneralRule, ThresholdRule, exponent_of
from torchsure.shrinkage.neighbourhood import Neighbourhood
from torchsure.shrinkage.threshold_search import sure_threshold
from torchsure.shrinkage.wiener import WienerRule
from torchsure.support.checks import require_choice, require_count
from torchsure.transforms import DTCWT, DWT, Transform

_MIRRORED_DWT = partial(DWT, border="symmetric")


class VisuShrink(BandDenoiser):
    """One high threshold for all bands: no noise is left, and much detail goes too.

    Donoho and Johnstone, Biometrika 81(3), 1994: σ √(2 ln N) for N pixels.

    Args:
        transform: by default `DWT("sym8", border="symmetric")`, as in scikit-image.
        levels: the transform's depth.
        rule: "soft", "garrote" or "hard", which has no error estimate.
    """

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        rule: ThresholdRule = "soft",
    ) -> None:
        shrinkage = GeneralRule(Neighbourhood(), exponent_of(rule), universal_threshold)
        super().__init__(choose_transform(transform, levels, _MIRRORED_DWT), shrinkage)


class BayesShrink(BandDenoiser):
    """A threshold for each band from its variance; scikit-image's default, and the fastest.

    Chang, Yu and Vetterli, IEEE Trans. Image Processing 9(9), 2000. Options as for `VisuShrink`.
    """

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        rule: ThresholdRule = "soft",
    ) -> None:
        shrinkage = GeneralRule(Neighbourhood(), exponent_of(rule), bayes_threshold)
        super().__init__(choose_transform(transform, levels, _MIRRORED_DWT), shrinkage)


class SureShrink(BandDenoiser):
    """The threshold of least SURE for each band; the classic baseline.

    Donoho and Johnstone, JASA 90(432), 1995, with the hybrid rule for weak bands. Gradients hold
    fixed the interval that the threshold lies in.

    Args:
        transform: by default `DWT("sym8")`.
        levels: the transform's depth.
        rule: "soft" or "garrote". SURE does not hold for a hard threshold.
    """

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        rule: ThresholdRule = "soft",
    ) -> None:
        require_choice("rule", rule, ("soft", "garrote"))
        shrinkage = GeneralRule(Neighbourhood(), exponent_of(rule), hybrid_threshold)
        super().__init__(choose_transform(transform, levels, DWT), shrinkage)


class NeighCoeff(BandDenoiser):
    """A fixed garrote on the energy of each coefficient's window; a baseline for block rules.

    Cai and Silverman, Sankhyā B 63(2), 2001: (12) of Chaux et al. (2008), with λ̄ d = 2 ln N.

    Args:
        transform: by default `DWT("sym8")`.
        levels: the transform's depth.
        window: the window's side; odd.
    """

    def __init__(
        self, *, transform: Transform | None = None, levels: int | None = None, window: int = 3
    ) -> None:
        shrinkage = GeneralRule(Neighbourhood(window=window), 2.0, universal_threshold)
        super().__init__(choose_transform(transform, levels, DWT), shrinkage)


class NeighBlock(BandDenoiser):
    """A fixed garrote that whole blocks share; smooths strongly, for comparison.

    Cai and Silverman, Sankhyā B 63(2), 2001: (11) of Chaux et al. (2008). Options as for `BGMAP`.
    """

    def __init__(self, *, transform: Transform | None = None, levels: int | None = None) -> None:
        super().__init__(choose_transform(transform, levels, DWT), BlockRule())


class VectorSoft(BandDenoiser):
    """A soft threshold on the norm across channels; the simplest joint rule.

    (16) of Chaux et al. (2008), with the threshold of least SURE for each band and channel.
    Gradients hold fixed the interval that it lies in. Options as for `BGMAP`.
    """

    def __init__(self, *, transform: Transform | None = None, levels: int | None = None) -> None:
        shrinkage = GeneralRule(Neighbourhood(channels=True), 1.0, sure_threshold)
        super().__init__(choose_transform(transform, levels, DWT), shrinkage)


class Wiener(BandDenoiser):
    """A linear gain from the local variance, along the channels' principal axes; gentle.

    The local form is that of Mihçak et al., IEEE Signal Processing Letters 6(12), 1999.

    Args:
        transform: by default `DWT("sym8")`.
        levels: the transform's depth.
        window: the side of the window that the variance is taken in, or None for the whole band.
        across_channels: work along each band's principal axes. With no window, that is the
            spectral Wiener filter.
    """

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        window: int | None = 7,
        across_channels: bool = True,
    ) -> None:
        if window is not None:
            require_count("window", window, odd=True)
        super().__init__(
            choose_transform(transform, levels, DWT), WienerRule(window, across_channels)
        )
        self.mixing = "joint" if across_channels else "separate"


class Bivariate(BandDenoiser):
    """Shrinks each complex coefficient together with its parent; fast, and good on gray texture.

    Şendur and Selesnick, "Bivariate shrinkage with local variance estimation", IEEE Signal
    Processing Letters 9(12), 2002.

    Args:
        transform: by default `DTCWT(biort="near_sym_b", qshift="qshift_b")`, to 5 levels.
        levels: the transform's depth.
        window: the side of the window that the variance is taken in; odd.
    """

    def __init__(
        self, *, transform: Transform | None = None, levels: int | None = None, window: int = 7
    ) -> None:
        require_count("window", window, odd=True)

        def default() -> Transform:
            return DTCWT(biort="near_sym_b", qshift="qshift_b").deepened(5)

        super().__init__(choose_transform(transform, levels, default), BivariateRule(window))
