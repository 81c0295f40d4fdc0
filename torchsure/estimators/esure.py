"""The two methods of Benazza-Benyahia and Pesquet (2004)."""

from torchsure.denoisers.banded import BandDenoiser
from torchsure.denoisers.options import choose_transform
from torchsure.shrinkage.bernoulli_gaussian import BernoulliGaussianRule, MapRule
from torchsure.transforms import DWT, Transform


class ESURE(BandDenoiser):
    r"""A Bernoulli-Gaussian rule across channels, with no spatial context; light and smooth.

    Benazza-Benyahia and Pesquet, "An extended SURE approach for multicomponent image denoising",
    ICASSP 2004. The vector $r$ of all channels' coefficients at one place is shrunk by (7) and (8):

    $$\hat{s} = \frac{\epsilon g_1(r)}{\epsilon g_1(r) + (1 - \epsilon) g_0(r)} \, Q r$$

    Here $g_1$ is the Gaussian density of signal plus noise, and $g_0$ that of noise alone. SURE
    chooses the share ε of signal and the matrix $Q$ for each band. A band that is weak or small
    takes the model's own posterior mean in their place. Gradients hold the searched ε fixed.

    Args:
        transform: by default `DWT("sym8")`.
        levels: the transform's depth.
        published: the paper's own form: Q = B C⁻¹ with no ridge or restraint, in small bands too.
    """

    mixing = "joint"

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        published: bool = False,
    ) -> None:
        rule = BernoulliGaussianRule(published=published)
        super().__init__(choose_transform(transform, levels, DWT), rule)
        self.restrained = not published


class BGMAP(BandDenoiser):
    """The MAP counterpart of esure, for comparison; it jumps, so it has no error estimate.

    Section 2.2 of Benazza-Benyahia and Pesquet (2004). Gradients hold fixed which coefficients are
    kept. `transform` and `levels` are as for `ESURE`.
    """

    mixing = "joint"

    def __init__(self, *, transform: Transform | None = None, levels: int | None = None) -> None:
        super().__init__(choose_transform(transform, levels, DWT), MapRule())
