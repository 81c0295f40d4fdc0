"""The method of Pižurica and Philips (2006)."""

from typing import get_args

from torch import Tensor

from torchsure.denoisers.options import choose_transform, warn_unused
from torchsure.denoisers.rebased import RebasedDenoiser, at_unit_noise
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.shrinkage.probshrink import Context, ProbShrinkRule
from torchsure.support.checks import require_choice
from torchsure.transforms import UWT, Transform

# (14) of Luisier and Blu (2008).
_RGB_TO_YUV = ((0.299, 0.587, 0.114), (-0.147, -0.289, 0.436), (0.615, -0.515, -0.1))
_TABLE_BYTES = 5_300_000
"""Of a channel's densities, at any size."""


class ProbShrink(RebasedDenoiser):
    r"""Keeps each coefficient by its chance of being signal; the Bayesian reference for scenes.

    Pižurica and Philips, "Estimating the probability of the presence of a signal of interest in
    multiresolution single- and multiband image denoising", IEEE Trans. Image Processing 15(3),
    2006. A coefficient $y$ is multiplied by the probability of $H_1$, that its signal is larger
    than σ, against $H_0$, that it is not. By (11) and (12):

    $$\hat{\beta} = \frac{\eta \xi \mu}{1 + \eta \xi \mu} \, y$$

    $$\eta = \frac{f(y|H_1)}{f(y|H_0)}, \quad \xi = \frac{f(z|H_1)}{f(z|H_0)}, \quad
    \mu = \frac{P(H_1)}{P(H_0)}$$

    The context $z$ is the mean magnitude of the coefficients around $y$. The densities come from
    a generalised Laplacian prior, $\exp(-{|\lambda \beta|}^\nu)$, fitted to each band.

    Args:
        transform: by default `UWT("sym3")`, to 5 levels. The paper has sym8 for texture and db2
            for smooth images; this lies between them.
        levels: the transform's depth.
        context: "subband" (4), "spatial" (13), or "multiband" (14). By default it is spatial for
            one channel, and multiband for several.
        window: the side of the context; odd. A spatial one is by default 7 on an undecimated
            transform, else 3. A multiband one is by default 1: the channels at the same place.
        yuv: work on the luminance and chrominance of an RGB image. The context is then by default
            spatial, which is ProbShrink-YUV in Table II of Luisier and Blu (2008).
        published: the paper's own form: (11) to (14) untempered, with the coefficient in its own
            context, and by default `UWT("sym8")` to 4 levels.
    """

    tile_values = 2**20

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        context: Context | None = None,
        window: int | None = None,
        yuv: bool = False,
        published: bool = False,
    ) -> None:
        require_choice("context", context, (None, *get_args(Context)))
        context = "spatial" if yuv and context is None else context
        if window is not None:
            if window < (least := 3 if context == "spatial" else 1) or window % 2 == 0:
                raise ValueError(f"window must be odd, and {least} or more; got {window!r}")
            if context == "subband":
                warn_unused("window", 'context="subband" reads no neighbours')
        transform = choose_transform(
            transform, levels, lambda: UWT("sym8") if published else UWT("sym3").deepened(5)
        )
        spatial_window = window or (7 if transform.stride(0) == 1 else 3)
        super().__init__(transform, ProbShrinkRule(context, spatial_window, window or 1, published))
        self.rebased = yuv
        self._needs_channels = context == "multiband" and window in (None, 1)

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        if self._needs_channels and white.pixels.shape[1] == 1:
            warn_unused('context="multiband"', "the image has one channel, and no window is given")
        return super().estimate(white, with_divergence=with_divergence)

    def footprint(self, channels: int, pixels: int) -> int:
        return super().footprint(channels, pixels) + channels * _TABLE_BYTES

    def basis(self, white: WhitenedImages, colouring: Tensor) -> Tensor:
        if (channels := colouring.shape[-2]) != len(_RGB_TO_YUV):
            raise ValueError(
                f"yuv=True needs red, green and blue; the image has {channels} channels"
            )
        return at_unit_noise(colouring.new_tensor(_RGB_TO_YUV) @ colouring)
