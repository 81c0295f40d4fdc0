"""The multichannel Stein estimator of Chaux et al. (2008)."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchsure.denoisers.options import choose_transform, warn_unused
from torchsure.denoisers.rebased import RebasedDenoiser, at_mean_unit_noise, at_unit_noise
from torchsure.denoisers.whitened_images import WhitenedImages
from torchsure.noise.survey import Survey
from torchsure.noise.whitening import principal_axes
from torchsure.shrinkage.neighbourhood import Neighbourhood, as_neighbourhood
from torchsure.shrinkage.stein_block import (
    EXPONENTS,
    ITERATIONS,
    ITERATIONS_TO_CONVERGE,
    Linear,
    SteinBlockRule,
)
from torchsure.support.checks import require_count
from torchsure.transforms import DWT, Transform
from torchsure.transforms.jade import unmixing


class SteinBlock(RebasedDenoiser):
    r"""Block shrinkage with a linear part, on any transform; for multispectral scenes.

    Chaux, Duval, Benazza-Benyahia and Pesquet, "A nonlinear Stein based estimator for multichannel
    image denoising", IEEE Trans. Signal Processing 56(8), 2008. A coefficient is estimated from a
    reference vector $r$, which holds it and its relatives, by (20):

    $$\hat{s} = \max\left(0, 1 - \frac{\lambda}{\|r\|^\beta}\right) q^T r$$

    SURE chooses the threshold λ, the exponent β and the vector $q$ for each band and channel, by
    turns, as in section III-G. Norms are taken after the channels' noise is whitened. Gradients
    hold fixed the order of the norms, the interval that λ lies in, and β.

    Args:
        transform: by default `DWT("sym8")`.
        levels: the transform's depth.
        neighbourhood: the reference vector: "rov1" (the channels), "rov2" (the channels in a 3×3
            window), or a `Neighbourhood`.
        linear: the subspace P of the linear part: "none", "centre" (the channels at the
            coefficient's place), "cross" (also at its four nearest neighbours), or "all" of the
            reference vector. A band with few coefficients above its threshold uses a smaller one.
            By default "cross", or "centre" for a reference vector without a window.
        exponents: the set that β is chosen from; by default 0.5, 1, 1.5 and 2.
        iterations: the rounds of the alternation; by default 4, or 10 if `published`.
        thresholded: False leaves the linear part alone ("MSE Lin." in Table IV).
        decorrelate: first rotate the channels to their principal axes.
        ica: first unmix the channels to independent components, by JADE. Gradients hold the
            unmixing fixed. Table IV has this and `decorrelate` with `linear="none"`.
        published: the paper's own form: norms in the image's units, (31) with no ridge or
            restraint, and the principal axes of section V-B. It can harm images of a few pixels.

    Examples:
        >>> model = ts.SteinBlock(levels=2, neighbourhood="rov1")
        >>> model(torch.randn(4, 32, 32), sigma=1.0).shape
        torch.Size([4, 32, 32])
    """

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        neighbourhood: Neighbourhood | Literal["rov1", "rov2"] = "rov2",
        linear: Linear | None = None,
        exponents: Sequence[float] | None = None,
        iterations: int | None = None,
        thresholded: bool = True,
        decorrelate: bool = False,
        ica: bool = False,
        published: bool = False,
    ) -> None:
        reference = as_neighbourhood(neighbourhood)
        if iterations is not None:
            require_count("iterations", iterations)
        if exponents is not None and not (exponents and all(0 < beta <= 3 for beta in exponents)):
            raise ValueError(f"exponents must be numbers above 0 and up to 3; got {exponents!r}")
        if decorrelate and ica:
            raise ValueError("decorrelate and ica both choose the channels; give one of them")
        if linear == "cross" and reference.window == 1:
            warn_unused('linear="cross"', 'the neighbourhood has no window, so "centre" is used')
        if linear == "none" and iterations is not None:
            warn_unused("iterations", 'with linear="none" there is nothing to alternate with')
        if exponents is not None and not thresholded:
            warn_unused("exponents", "thresholded=False leaves no threshold")
        if linear == "none" and not thresholded:
            warn_unused(
                "the method", 'linear="none" and thresholded=False leave the image as it is'
            )
        rule = SteinBlockRule(
            reference,
            "cross" if linear is None else linear,
            tuple(map(float, exponents or EXPONENTS)),
            iterations or (ITERATIONS_TO_CONVERGE if published else ITERATIONS),
            thresholded=thresholded,
            published=published,
        )
        super().__init__(choose_transform(transform, levels, DWT), rule)
        self.decorrelate, self.ica, self.published = decorrelate, ica, published
        self.mixing = "principal" if decorrelate and not published else "joint"
        self.rebased, self.restrained = ica or published, not published

    def basis(self, white: WhitenedImages, colouring: Tensor) -> Tensor:
        if self.ica:
            sources = unmixing(white.pixels, white.valid)
            return at_mean_unit_noise(sources) if self.published else at_unit_noise(sources)
        if colouring.shape[-2] > colouring.shape[-1]:  # Too many channels to be mixed as they are.
            return torch.diag_embed(white.active)
        channels = at_mean_unit_noise(colouring)
        if not self.decorrelate:
            return channels
        survey = Survey.of(white.pixels, None if white.valid is None else white.valid > 0)
        # Γ(s) = Γ(r) − Γ(n), summed over the pixels.
        signal = survey.scatter - torch.diag_embed(survey.count[:, None] * white.active)
        axes = principal_axes(channels @ signal @ channels.mT, torch.ones_like(white.active))[1]
        return axes.mT @ channels
