"""The default method."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsure.denoisers.let import LETDenoiser
from torchsure.denoisers.let_job import SampledLETJob
from torchsure.denoisers.stacks.temporal import TemporalEstimator
from torchsure.denoisers.tiling import Job, merge_all
from torchsure.denoisers.whitened_images import ImageInfo, LETWeights, RemovedNoise, WhitenedImages
from torchsure.estimators.context_let import ContextLET
from torchsure.estimators.spot_check import checked_window, network_suffices
from torchsure.noise.mixed import by_case
from torchsure.noise.whitening import Mixing
from torchsure.prior.components import NETWORK_REACH, network_noise
from torchsure.prior.network import SLOTS, ShrinkageNetwork
from torchsure.risk.normal_equations import NormalEquations, Solution
from torchsure.shrinkage.gated_terms import GatedTerms
from torchsure.support.checks import known_all_true
from torchsure.support.chunks import is_eager_cpu, map_tensors
from torchsure.support.fixed import Frozen
from torchsure.support.images import ImageShape, Size, size_of
from torchsure.support.networks import with_scales
from torchsure.support.precision import to_float64
from torchsure.support.tiles import Reach, Tile
from torchsure.transforms import Transform

_RIDGE = 200.0
_NON_GAUSSIAN_RIDGE = 30.0
"""At about one photon the stabilised noise is uneven. SURE then misjudges the weights, by up to
1 dB against ones that stay near the network."""
_NEGLIGIBLE_GAIN = 0.004
"""The training-free terms are left out if they gain less than this share, both of the network's
error and of what the network gains. So a network that gains nothing is never left alone."""
_ONE_PASS_COMPONENTS = range(5, 9)
"""Of so many, the network sees the strongest three. The rest would double the time, for 0.02 dB on
satellite scenes. With four, or with hyperspectral scenes, it gains about twice that."""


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
    chunk_values = 2**20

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
        self.network, self.context_let = network, ContextLET(transform=transform, levels=levels)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """The state of an adapted prior replaces the shipped network, and is saved from then on."""
        if isinstance(self.network, Frozen) and any(
            name.startswith(f"{prefix}network.") for name in state
        ):
            self.network = with_scales(ShrinkageNetwork.shipped(), equalise=True).to(
                self.network.device
            )
        super()._load_from_state_dict(state, prefix, *rest)

    def tiled(self, shape: ImageShape, halo: int) -> Job[Any]:
        return SampledLETJob(self, shape, halo)

    def reach(self, size: Size) -> Reach:
        return Reach.of_all([self.context_let.reach(size), NETWORK_REACH])

    def temporal_estimators(self) -> Sequence[TemporalEstimator]:
        learned = [TemporalEstimator(frames, 1, self._learned) for frames in (1, 3)]
        return [*learned, self.context_let.temporal_estimators()[-1]]

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        learned = self._learned(white)
        probed = self._learned_divergence(white, learned) if with_divergence else None
        if not _is_spot_checked(white):
            return self._with_all_terms(white, learned, probed)
        suffices = network_suffices(self.context_let, white, learned)
        cases = [(suffices, self._alone), (~suffices, self._with_all_terms)]
        return by_case(cases, white, learned, probed)

    def weigh(self, white: WhitenedImages) -> LETWeights:
        def alone(white: WhitenedImages) -> LETWeights:
            # Tiles measure their risk on the sample, so no one reads this divergence.
            return LETWeights(self._network_alone(white), torch.diag_embed(0 * white.active))

        if not _is_spot_checked(white):
            return super().weigh(white)
        window = checked_window(size_of(white.pixels))
        blocks = WhitenedImages(*map_tensors(window.of, (white.pixels, white.valid)), white.info)
        suffices = network_suffices(self.context_let, blocks, self._learned(blocks))
        return by_case([(suffices, alone), (~suffices, super().weigh)], white)

    def gather(self, white: WhitenedImages, region: Tile) -> NormalEquations:
        counted = region.indicator(white.pixels)[None, None]
        counted = counted if white.valid is None else counted * white.valid
        learned = self._learned(white)
        divergence = self._learned_divergence(white._replace(valid=counted), learned)
        return _equations(learned, divergence, self.context_let.terms(white, region))

    def fit(self, equations: NormalEquations, info: ImageInfo) -> LETWeights:
        """The weights a of all terms that minimise SURE(a) + ridge · ‖a − m‖².

        m is the mean of the network and `ContextLET` that has the least SURE. The network stands
        alone where the other terms gain a negligible share.
        """
        gram, divergence = equations
        if info.non_gaussian is not None:
            info = info._replace(
                ridge_scale=info.ridge_scale
                + _NON_GAUSSIAN_RIDGE * info.non_gaussian[:, None, None]
            )
        network = torch.eye(gram.shape[-1], 1).to(gram)
        all_detail = _after_network(self.context_let.linear_weights(gram.shape[-1] - 1, gram))
        context = self._context_solution(equations, info)
        mean = _best_mean(equations, network, context, info.ridge_scale)
        weights, degrees_of_freedom = equations.solve(_RIDGE, mean.weights, info.ridge_scale)
        joint = Solution(
            equations.restrained(weights, all_detail),
            torch.maximum(degrees_of_freedom, mean.degrees_of_freedom),
        )
        alone = _gains_little(equations, joint, network, all_detail, info.active)
        weights = torch.where(alone[..., None, None], network, joint.weights)
        if info.impulsive is not None:  # The network would take single photons for stars.
            weights = torch.where(info.impulsive[:, None, None, None], context.weights, weights)
        # Weights that were fitted to this very noise keep more of it than fixed ones would.
        total = (weights * divergence).sum((-2, -1)) - joint.degrees_of_freedom * ~alone
        return LETWeights(weights[..., 0], torch.diag_embed(total))

    def remove(self, white: WhitenedImages, region: Tile, weights: Tensor) -> Tensor:
        learned = self._learned(white, region)
        return self._sum(learned, self.context_let.terms(white, region), weights)

    def named(self, weights: Tensor) -> dict[str, Tensor]:
        others = weights[..., 1:].unflatten(-1, (len(self.context_let.prior), -1))
        return {"network": weights[..., 0], "weights": others}

    def _alone(self, white: WhitenedImages, learned: Tensor, probed: Tensor | None) -> RemovedNoise:
        """`probed` is the network's divergence, (B, K), if the result's is wanted."""
        divergence = None if probed is None else torch.diag_embed(probed)
        return RemovedNoise(learned, divergence, self.named(self._network_alone(white)))

    def _with_all_terms(
        self, white: WhitenedImages, learned: Tensor, probed: Tensor | None
    ) -> RemovedNoise:
        own = self._learned_divergence(white, learned) if probed is None else probed
        terms = self.context_let.terms_in_memory(white)
        weights, divergence = self.fit(_equations(learned, own, terms), white.info)
        removed = self._sum(learned, terms, weights)
        return RemovedNoise(removed, None if probed is None else divergence, self.named(weights))

    def _context_solution(self, equations: NormalEquations, info: ImageInfo) -> Solution:
        """What `ContextLET` finds without the network."""
        gram, divergence = equations
        own = self.context_let.fit(NormalEquations(gram[..., 1:, 1:], divergence[..., 1:, :]), info)
        weights = _after_network(own.weights.flatten(-2)[..., None])
        as_if_fixed = (weights * divergence).sum((-2, -1))
        return Solution(weights, as_if_fixed - own.divergence.diagonal(0, 1, 2))

    def _network_alone(self, white: WhitenedImages) -> Tensor:
        """The weights (B, K, terms) that leave out all other terms."""
        others = len(self.context_let.prior) * self.context_let.frames.groups(white.size)
        return nn.functional.pad(torch.ones_like(white.active)[..., None], (0, others))

    def _learned(self, white: WhitenedImages, region: Tile | None = None) -> Tensor:
        count = white.pixels.shape[1]
        seen = SLOTS if count in _ONE_PASS_COMPONENTS else count
        noise = network_noise(self.network, white.pixels[:, :seen], white.active[:, :seen], region)
        return noise if seen == count else nn.functional.pad(noise, (0, 0, 0, 0, 0, count - seen))

    def _learned_divergence(self, white: WhitenedImages, learned: Tensor) -> Tensor:
        return white.probed_divergence(learned, self._learned).diagonal(0, 1, 2)

    def _sum(self, learned: Tensor, terms: GatedTerms, weights: Tensor) -> Tensor:
        named = self.named(weights)
        noise = learned * named["network"].to(learned)[..., None, None]
        if is_eager_cpu(learned) and known_all_true(named["weights"] == 0):
            return noise
        return noise + terms.weighted_sum(named["weights"])


def _is_spot_checked(white: WhitenedImages) -> bool:
    """With more components than the network sees together, the other terms are always worth it."""
    return white.pixels.shape[1] <= SLOTS


def _after_network(weights: Tensor) -> Tensor:
    """The other terms' `weights`, (..., terms, 1), behind a weight of 0 for the network."""
    return nn.functional.pad(weights, (0, 0, 1, 0))


def _best_mean(
    equations: NormalEquations, network: Tensor, context: Solution, ridge_scale: Tensor | float
) -> Solution:
    """The weights of least SURE on the line from those of the `network` to those of `context`."""
    gram, divergence = equations
    step = context.weights - network
    slope = step.mT @ (divergence - gram @ network) - context.degrees_of_freedom[..., None, None]
    ridge = torch.as_tensor(ridge_scale).to(gram)[..., None] * gram[..., :1, :1]
    share = (slope / (step.mT @ gram @ step + ridge + 1)).clamp(0, 1)
    return Solution(network + share * step, share[..., 0, 0] * context.degrees_of_freedom)


def _gains_little(
    equations: NormalEquations,
    joint: Solution,
    network: Tensor,
    all_detail: Tensor,
    active: Tensor,
) -> Tensor:
    """(B, 1): whether `joint` is hardly better than the `network`, over all components."""
    by_network = equations.gain(network)
    by_others = equations.gain(joint.weights) - 2 * joint.degrees_of_freedom - by_network
    # The noise that the network keeps is near its error, and never far off as SURE can be.
    error = ((all_detail - network) * equations.divergence).sum((-2, -1))
    by_others, by_network, error = (
        (each * active).sum(1, keepdim=True) for each in (by_others, by_network, error)
    )
    return by_others < _NEGLIGIBLE_GAIN * torch.minimum(error, by_network)


def _equations(learned: Tensor, divergence: Tensor, terms: GatedTerms) -> NormalEquations:
    """Of the network's estimate, with its `divergence`, (B, K), and then the other `terms`."""
    gram, others = merge_all(terms.equations(tile, before=tile.of(learned)) for tile in terms.tiles)
    return NormalEquations(gram, torch.cat([to_float64(divergence)[..., None, None], others], -2))
