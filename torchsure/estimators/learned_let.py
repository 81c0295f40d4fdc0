"""The default method."""

from collections.abc import Sequence
from math import isqrt
from typing import Any

import torch
from torch import Tensor, nn

from torchsure.denoisers.let import LETDenoiser
from torchsure.denoisers.let_job import SampledLETJob
from torchsure.denoisers.stacks.temporal import Temporal
from torchsure.denoisers.tiling import Job, merge_all
from torchsure.denoisers.whitened_images import ImageInfo, LETWeights, RemovedNoise, WhitenedImages
from torchsure.estimators.context_let import ContextLET
from torchsure.noise.sampling import sample_window
from torchsure.noise.whitening import Mixing
from torchsure.prior.components import NETWORK_REACH, network_noise
from torchsure.prior.network import SLOTS, ShrinkageNetwork
from torchsure.risk.normal_equations import NormalEquations
from torchsure.shrinkage.gated_terms import GatedTerms
from torchsure.support.checks import holds
from torchsure.support.chunks import is_eager_cpu
from torchsure.support.fixed import Frozen
from torchsure.support.images import ImageShape, Size, size_of
from torchsure.support.networks import with_scales
from torchsure.support.precision import wide
from torchsure.support.tiles import Reach, Tile
from torchsure.transforms import Transform

_RIDGE = 200.0
_DIM_RIDGE = 30.0
"""At about one photon the stabilised noise is uneven. SURE then misjudges the weights, by up to
1 dB against ones that stay near the network."""
_NEGLIGIBLE_GAIN = 0.004
"""The training-free terms are left out if they gain less than this share, both of the network's
error and of what the network gains. So a network that gains nothing is never left alone."""
_SPOT_CHECK_GAIN = 0.07
"""The same for a spot check, whose estimate is off by about 0.03."""
_SPOT_CHECK_ABOVE = 400**2
_SPOT_SIDE, _SPOT_SPACING = 40, 170


class LearnedLET(LETDenoiser):
    """The default: ahead of BM3D and far faster, for 1 to several hundred channels.

    A linear expansion of thresholds (Blu and Luisier, 2007) on the principal axes of all channels.
    One term is a small network's estimate of the noise, and the others are those of `ContextLET`,
    which need no training. SURE weighs them for each image and component, so on an image that the
    network does not suit, the others take over. The network's divergence comes from one probe.

    `parameters["network"]`, (..., K), is the network's weight, and `parameters["weights"]` are the
    others. Gradients hold fixed whether those are left out as negligible.

    Args:
        prior: a `layers.LearnedShrinkage` whose network replaces the shipped one. Loading the
            `state_dict` of such a layer, or of a method that holds one, does the same.
        transform: of the training-free terms, as for `ContextLET`.
        levels: its depth.
    """

    mixing: Mixing = "principal"
    has_closed_form = False

    def __init__(
        self,
        *,
        prior: nn.Module | None = None,
        transform: Transform | Sequence[Transform] | None = None,
        levels: int | None = None,
    ) -> None:
        super().__init__()
        network = (
            Frozen(ShrinkageNetwork.shipped) if prior is None else getattr(prior, "network", None)
        )
        if not isinstance(network, ShrinkageNetwork | Frozen):
            raise TypeError(f"prior must be a layers.LearnedShrinkage; got {type(prior).__name__}")
        self.network, self.untrained = network, ContextLET(transform=transform, levels=levels)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """The state of an adapted prior replaces the shipped network, and is saved from then on."""
        if isinstance(self.network, Frozen) and any(
            name.startswith(f"{prefix}network.") for name in state
        ):
            self.network = with_scales(ShrinkageNetwork.shipped(), equalise=True).to(
                self.network.device
            )
        super()._load_from_state_dict(state, prefix, *rest)

    def tiled(self, shape: ImageShape, kind: str) -> Job[Any]:
        return SampledLETJob(self, shape, kind)

    def reach(self, size: Size) -> Reach:
        return Reach.of_all([self.untrained.reach(size), NETWORK_REACH])

    def across_frames(self) -> Sequence[Temporal]:
        learned = [Temporal(frames, 1, self._learned) for frames in (1, 3)]
        return [*learned, self.untrained.across_frames()[-1]]

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        learned = self._learned(white)
        if (fit := self._spot_check(white)) is not None:
            divergence = None
            if with_divergence:
                divergence = torch.diag_embed(self._learned_divergence(white, learned))
            return RemovedNoise(learned, divergence, self.named(fit.weights))
        divergence = self._learned_divergence(white, learned)
        terms = self.untrained.terms_in_memory(white)
        weights, divergence = self.fit(_equations(learned, divergence, terms), white.info)
        return RemovedNoise(self._sum(learned, terms, weights), divergence, self.named(weights))

    def weigh(self, white: WhitenedImages) -> LETWeights:
        return self._spot_check(white) or super().weigh(white)

    def gather(self, white: WhitenedImages, region: Tile) -> NormalEquations:
        counted = region.indicator(white.pixels)[None, None]
        counted = counted if white.valid is None else counted * white.valid
        learned = self._learned(white)
        divergence = self._learned_divergence(white._replace(valid=counted), learned)
        return _equations(learned, divergence, self.untrained.terms(white, region))

    def fit(
        self, equations: NormalEquations, info: ImageInfo, negligible: float = _NEGLIGIBLE_GAIN
    ) -> LETWeights:
        """First the best mean of the network and `ContextLET`; then all weights, held near it."""
        gram, divergence = equations
        if info.dim is not None:
            info = info._replace(
                ridge_scale=info.ridge_scale + _DIM_RIDGE * info.dim[:, None, None]
            )
        own = self.untrained.fit(NormalEquations(gram[..., 1:, 1:], divergence[..., 1:, :]), info)
        untrained = nn.functional.pad(own.weights.flatten(-2), (1, 0))[..., None]
        learned = torch.eye(gram.shape[-1], 1).to(gram)
        step = untrained - learned
        # ContextLET's divergence allows for the weights that it has fitted, and so pays for them.
        fitted = (untrained * divergence).sum((-2, -1)) - own.divergence.diagonal(0, 1, 2)
        slope = step.mT @ (divergence - gram @ learned) - fitted[..., None, None]
        stiffness = torch.as_tensor(info.ridge_scale).to(gram)[..., None] * gram[..., :1, :1]
        share = (slope / (step.mT @ gram @ step + stiffness + 1)).clamp(0, 1)
        mean = learned + share * step
        weights, freedom = equations.solve(_RIDGE, mean, info.ridge_scale)
        everything = self.untrained.linear_weights(gram.shape[-1] - 1, gram)
        everything = nn.functional.pad(everything, (0, 0, 1, 0))
        weights = equations.restrained(weights, everything)
        freedom = torch.maximum(freedom, share[..., 0, 0] * fitted)
        by_network = equations.gain(learned)
        # The noise that the network keeps is near its error, and never far off as SURE can be.
        error = ((everything - learned) * divergence).sum((-2, -1))
        by_others, by_network, error = (
            (each * info.active).sum(1, keepdim=True)
            for each in (equations.gain(weights) - 2 * freedom - by_network, by_network, error)
        )
        alone = by_others < negligible * torch.minimum(error, by_network)
        weights = torch.where(alone[..., None], learned[..., 0], weights[..., 0])
        if info.sparse is not None:  # The network would take lone photons for stars.
            weights = torch.where(info.sparse[:, None, None], untrained[..., 0], weights)
        total = (weights * divergence[..., 0]).sum(-1) - freedom * ~alone
        return LETWeights(weights, torch.diag_embed(total))

    def remove(self, white: WhitenedImages, region: Tile, weights: Tensor) -> Tensor:
        learned = network_noise(self.network, white.pixels, white.active, region)
        return self._sum(learned, self.untrained.terms(white, region), weights)

    def named(self, weights: Tensor) -> dict[str, Tensor]:
        others = weights[..., 1:].unflatten(-1, (len(self.untrained.prior), -1))
        return {"network": weights[..., 0], "weights": others}

    def _spot_check(self, white: WhitenedImages) -> LETWeights | None:
        """The network's weights alone, if a few blocks show that it leaves little to gain.

        That saves two thirds of the time on a photograph. It reads values, so only a CPU does it.
        With more components than the network sees together, the other terms are always worth it.
        """
        size = size_of(white.pixels)
        area, count = size[0] * size[1], white.pixels.shape[1]
        if area < _SPOT_CHECK_ABOVE or count > SLOTS or not is_eager_cpu(white.pixels):
            return None
        blocks = sample_window(size, _SPOT_SIDE, max(3, isqrt(area) // _SPOT_SPACING))
        with torch.no_grad():
            valid = None if white.valid is None else blocks.of(white.valid)
            sample = WhitenedImages(blocks.of(white.pixels), valid, white.info)
            fit = self.fit(self.gather(sample, blocks.core), white.info, _SPOT_CHECK_GAIN)
        return fit if holds(fit.weights[..., 1:] == 0) else None

    def _learned(self, white: WhitenedImages) -> Tensor:
        return network_noise(self.network, white.pixels, white.active)

    def _learned_divergence(self, white: WhitenedImages, learned: Tensor) -> Tensor:
        return white.probed_divergence(learned, self._learned).diagonal(0, 1, 2)

    def _sum(self, learned: Tensor, terms: GatedTerms, weights: Tensor) -> Tensor:
        named = self.named(weights)
        noise = learned * named["network"].to(learned)[..., None, None]
        if is_eager_cpu(learned) and holds(named["weights"] == 0):
            return noise
        return noise + terms.weighted_sum(named["weights"])


def _equations(learned: Tensor, divergence: Tensor, terms: GatedTerms) -> NormalEquations:
    """Of the network's estimate, with its `divergence`, (B, K), and then the other `terms`."""
    gram, others = merge_all(terms.equations(tile, before=tile.of(learned)) for tile in terms.tiles)
    return NormalEquations(gram, torch.cat([wide(divergence)[..., None, None], others], -2))
