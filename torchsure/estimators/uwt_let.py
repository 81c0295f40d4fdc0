"""The pointwise SURE-LET of Blu and Luisier (2007)."""

from typing import Literal

import torch
from torch import Tensor

from torchsure.denoisers.let import LETDenoiser
from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.options import choose_transform, to_five_levels
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.tiling import merge_all
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.estimators.gated import GatedLET
from torchsure.noise.model import Noise, Numbers, as_noise
from torchsure.noise.whitening import find_components
from torchsure.risk.normal_equations import NormalEquations
from torchsure.shrinkage.gates import Gate
from torchsure.support.checks import require_choice
from torchsure.support.images import ImageBatch
from torchsure.support.precision import to_float64
from torchsure.support.tiles import Tile
from torchsure.transforms import UWT, Transform


class UWTLET(GatedLET):
    r"""Pointwise thresholds of undecimated Haar bands, a channel at a time; simple and fast.

    Blu and Luisier, "The SURE-LET approach to image denoising", IEEE Trans. Image Processing
    16(11), 2007. Each coefficient $w$ of a band becomes the sum of two terms, (17):

    $$\theta(w) = a_1 w + a_2 w \left(1 - e^{-(w / 3\sigma)^8}\right)$$

    With $F_k$ the image that term $k$ gives alone, and $y$ the noisy image, the weights of least
    SURE solve the linear system (5):

    $$\sum_l F_k^T F_l \, a_l = F_k^T y - \sigma^2 \, \text{div} \, F_k$$

    With Haar's wavelet the divergence is exact, also at the borders.

    Args:
        transform: by default `UWT("haar")`, to 5 levels. Periodic borders are up to 0.4 dB worse.
        levels: the transform's depth.
        solution: "image" minimises the error of the image. "in-band" minimises that of each band
            on its own, which is up to 1 dB worse (section IV-A); it is there for comparison.
        published: the paper's own form: (5) with no ridge or restraint, and 4 levels at 256 pixels.
    """

    gates = (Gate(9.0, 4),)
    prior = (0.0, 1.0)
    ridge = 1.0

    def __init__(
        self,
        *,
        transform: Transform | None = None,
        levels: int | None = None,
        solution: Literal["image", "in-band"] = "image",
        published: bool = False,
    ) -> None:
        require_choice("solution", solution, ("image", "in-band"))
        transform = choose_transform(
            transform, levels, lambda: to_five_levels(UWT("haar"), published=published)
        )
        super().__init__([transform])
        self.solution, self.published = solution, published

    def gather(self, white: WhitenedImages, region: Tile) -> NormalEquations:
        if self.solution == "image":
            return super().gather(white, region)
        terms, parts = self.terms(white, region), []
        for expansions in map(terms.expansions, terms.tiles):
            grams, divergences = zip(
                *((e.band_gram(), e.divergences()) for e in expansions), strict=True
            )
            # No term meets a term of another band.
            gram = torch.cat(grams, -1).diag_embed().transpose(-3, -2).flatten(-4, -3).flatten(-2)
            divergence = torch.cat(divergences, -1).flatten(-2)[..., None]
            parts.append(NormalEquations(to_float64(gram), to_float64(divergence)))
        return merge_all(parts)

    def solve_in_memory(self, white: WhitenedImages) -> RemovedNoise:
        if self.solution == "image":
            return super().solve_in_memory(white)
        return LETDenoiser.solve_in_memory(self, white)

    def oracle(self, noisy: Tensor, sigma: Numbers | Noise, *, clean: Tensor) -> Tensor:
        """Denoise with the weights of least true error, which bounds what SURE can reach.

        `clean` has the shape of `noisy`, (..., C, H, W) or (H, W).
        """
        if clean.shape != noisy.shape:
            raise ValueError(f"clean is {tuple(clean.shape)}, but noisy is {tuple(noisy.shape)}")
        batch = ImageBatch.of(noisy)
        noise = as_noise(sigma).for_batch(batch.leading, batch.pixels.shape[1], noisy.device)
        prepared = PreparedNoise.of(noise, batch.pixels, None)
        window = NoisyWindow(prepared, batch.pixels, None)
        components = find_components(window.survey(), prepared.stabilised, self.mixing)
        white = window.whiten(components)
        truth = NoisyWindow(prepared, ImageBatch.of(clean).pixels.to(noisy.dtype), None).whiten(
            components
        )
        true_noise = white.pixels - truth.pixels
        whole, parts = Tile.whole(white.size), []
        tiled = self.terms(white, whole)
        for tile in tiled.tiles:
            terms, _ = tiled.of(tile)
            parts.append(
                NormalEquations.of(terms, terms @ tile.of(true_noise).flatten(-2)[..., None])
            )
        weights = self.fit(merge_all(parts), white.info).weights
        return batch.restore(window.restore(components, self.remove(white, whole, weights))[0])
