"""A method that is one rule, applied to each level of one transform."""

import torch
from torch import Tensor

from torchsure.denoisers.options import require_planar
from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.risk.sure import restraint
from torchsure.shrinkage.rule import Parameters, Rule
from torchsure.shrinkage.subbands import Decomposition, Subbands
from torchsure.support.precision import to_float64
from torchsure.transforms import DWT, Transform


class BandDenoiser(WhitenedDenoiser):
    """Shrinks the detail bands, and leaves the lowpass band as it is.

    Its parameters are (B, levels, bands, ...), in units of the noise.
    """

    def __init__(self, transform: Transform, rule: Rule) -> None:
        super().__init__()
        require_planar(transform)
        rule.check(transform)
        self.transform, self.rule = transform, rule
        if isinstance(transform, DWT):  # It has few temporaries, and many small operations.
            self.chunk_values = 3 * self.chunk_values
        self.has_mse, self.restrained = rule.continuous, not rule.bounded

    def parameters_for(self, bands: Subbands) -> Parameters:
        """One level's parameters."""
        return self.rule.fit(bands)

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        return self.estimate_channels(white, None, with_divergence=with_divergence)

    def estimate_channels(
        self, white: WhitenedImages, covariance: Tensor | None, *, with_divergence: bool
    ) -> RemovedNoise:
        """`estimate`, for noise with that `covariance` between the channels; None is white."""
        source = self.decompose(white, covariance)
        found = [self.parameters_for(bands) for bands in source.levels()]
        removed, factors = self._remove(source, found)
        divergence = None
        if with_divergence and self.has_mse:
            divergence = self.closed_form(source, found, factors)
            if divergence is None:
                divergence = white.probed_divergence(
                    removed, lambda moved: self._remove(self.decompose(moved, covariance), found)[0]
                )
            divergence = divergence - self.optimism(source, found)
        stacked = {name: torch.stack([level[name] for level in found], 1) for name in found[0]}
        return RemovedNoise(removed, divergence, stacked)

    def decompose(self, white: WhitenedImages, covariance: Tensor | None = None) -> Decomposition:
        """The levels that the rule works on."""
        pixels, valid, radius = white.pixels, white.valid, self.rule.radius
        return Decomposition(
            self.transform, pixels, valid, white.active, white.size, radius, covariance
        )

    def closed_form(
        self, source: Decomposition, found: list[Parameters], factors: list[Tensor]
    ) -> Tensor | None:
        """The divergence where the rule has one, and the transform's borders leave it exact."""
        return self.band_divergence(source, found, factors) if self.transform.orthonormal else None

    def band_divergence(
        self, source: Decomposition, found: list[Parameters], factors: list[Tensor]
    ) -> Tensor | None:
        """The image's divergence as the sum of the bands', (9) of Blu and Luisier (2007)."""
        parts = []
        for bands, parameters, factor in zip(source.levels(), found, factors, strict=True):
            if (kept := self.rule.divergence(bands, parameters)) is None:
                return None
            everything = torch.diag_embed(bands.count * bands.active)
            parts.append(
                ((everything - kept) * (factor * bands.diagonal()[:, None])[..., None]).sum(1)
            )
        return to_float64(torch.stack(parts)).sum(0)

    def optimism(self, source: Decomposition, found: list[Parameters]) -> Tensor:
        """The divergence that fitting the parameters to this very noise adds."""
        total = to_float64(torch.zeros_like(source.active))
        for bands, parameters in zip(source.levels(), found, strict=True):
            if isinstance(
                degrees_of_freedom := self.rule.degrees_of_freedom(bands, parameters), Tensor
            ):
                total = total + to_float64(
                    (degrees_of_freedom * bands.active * bands.diagonal()[:, None]).sum(1)
                )
        return torch.diag_embed(total)

    def _remove(
        self, source: Decomposition, found: list[Parameters]
    ) -> tuple[Tensor, list[Tensor]]:
        """The estimate of the noise, and each level's `restraint`."""
        factors = []

        def noise_of(bands: Subbands) -> Tensor:
            noise = bands.values - self.rule.shrink(bands, found[bands.level])
            if not self.restrained:
                factors.append(bands.active)
                return noise
            factors.append(
                restraint(bands.total(noise * bands.values), bands.total(noise.square()))
            )
            return noise * factors[-1][..., None, None]

        return source.synthesise(noise_of), factors
