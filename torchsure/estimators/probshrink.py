"""The method of Pižurica and Philips (2006)."""

from typing import get_args

from torchsure.denoisers.banded import BandDenoiser
from torchsure.denoisers.options import choose_transform
from torchsure.shrinkage.probshrink import Context, ProbShrinkRule
from torchsure.support.checks import require_choice
from torchsure.transforms import UWT, Transform


class ProbShrink(BandDenoiser):
    """Keeps each coefficient by its chance of being signal; the Bayesian reference for scenes.

    Pižurica and Philips, "Estimating the probability of the presence of a signal of interest in
    multiresolution single- and multiband image denoising", IEEE Trans. Image Processing 15(3),
    2006.

    Args:
        transform: by default `UWT("sym3")`, to 5 levels. The paper has sym8 for texture and db2
            for smooth images; this lies between them.
        levels: the transform's depth.
        context: "subband" (4), "spatial" (13), or "multiband" (14). By default it is spatial for
            one channel, and multiband for several.
        window: the side of the spatial context; by default 7 on an undecimated transform, else 3.
    """

    tile_values = 2**20

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        context: Context | None = None,
        window: int | None = None,
    ) -> None:
        require_choice("context", context, (None, *get_args(Context)))
        if window is not None and (window < 3 or window % 2 == 0):
            raise ValueError(f"window must be odd, and 3 or more; got {window!r}")
        transform = choose_transform(transform, levels, lambda: UWT("sym3").deepened(5))
        window = window or (7 if transform.stride(0) == 1 else 3)
        super().__init__(transform, ProbShrinkRule(context, window))
