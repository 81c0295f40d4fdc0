"""The ways to denoise a stack, frame by frame and across frames, and their weights by SURE."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Protocol

import torch
from torch import Tensor

from torchsure.denoisers.expected_error import probed_risk
from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.stacks.events import NOTABLE_SHARE, shared_noise_share, without_events
from torchsure.denoisers.stacks.noise import by_frame, in_frames
from torchsure.denoisers.stacks.temporal import TemporalEstimator
from torchsure.denoisers.tiling import Tileable
from torchsure.noise.model import Noise
from torchsure.noise.whitening import find_components
from torchsure.risk.best_mean import best_mean
from torchsure.risk.sure import Risk
from torchsure.support.checks import known_all_true
from torchsure.support.chunks import map_chunks, map_tensors
from torchsure.support.precision import safe_divide
from torchsure.support.tiles import Piece, Span

_COST_OF_A_MEMBER = 0.007
"""A member must lower the error by this share, 0.03 dB, to be worth its time."""


class Stackable(Tileable, Protocol):
    """What a stack needs of a denoiser."""

    def temporal_estimators(self) -> Sequence[TemporalEstimator]: ...


class Members:
    """The `model` on each frame alone, and those of its temporal estimators that the frames fit."""

    def __init__(self, model: Stackable, frames: int) -> None:
        estimators = model.temporal_estimators()
        shorter = [1, *(each.length for each in estimators)]
        self.model = model
        self.temporal = [each for each, n in zip(estimators, shorter, strict=False) if frames > n]

    def weigh(self, prepared: PreparedNoise, piece: Piece) -> tuple[Tensor, Risk, Tensor]:
        """The weights (members,) of the best mean on `piece`, its risk, and the noise's share."""
        window, everything = NoisyWindow(prepared, *piece), Span(0, len(piece[0]))
        image, risk = self._one_by_one(prepared, (window.image, window.mask), with_mse=True)
        assert risk is not None
        parts, risks, shared = [window.image - image], [risk], shared_noise_share(window)
        for estimator in self.temporal:
            denoise = partial(_across, estimator, prepared, mask=window.mask, wanted=everything)
            parts.append(window.image - denoise(window.image))
            risks.append(probed_risk(window, parts[-1], denoise, shared))
        removed = torch.stack(parts) if window.valid is None else torch.stack(parts) * window.valid
        weights, risk = _best_few(
            removed.flatten(1), list(map(summed, risks)), shared > NOTABLE_SHARE
        )
        return weights, risk, shared

    def denoise(
        self, prepared: PreparedNoise, piece: Piece, wanted: Span, weights: Tensor
    ) -> Tensor:
        """The `wanted` frames of `piece`, which is in its working dtype."""
        (noisy, mask), frames = piece, slice(*wanted)
        image = noisy[frames]
        for estimator, weight in zip([None, *self.temporal], weights.to(noisy), strict=True):
            if known_all_true(weight == 0):
                continue
            if estimator is None:
                own = prepared._replace(noise=in_frames(prepared.noise, wanted))
                member = self._one_by_one(own, map_tensors(lambda x: x[frames], piece))[0]
            else:
                member = _across(estimator, prepared, noisy, mask, wanted)
            change = member - noisy[frames]
            image = image + weight * (change if mask is None else change.where(mask[frames], 0))
        return image

    def _one_by_one(
        self, prepared: PreparedNoise, piece: Piece, *, with_mse: bool = False
    ) -> tuple[Tensor, Risk | None]:
        def solve(noisy: Tensor, mask: Tensor | None, noise: Noise) -> tuple[Tensor, Risk | None]:
            own = prepared._replace(noise=noise)
            return self.model.solve_whole(own, noisy, mask, with_mse=with_mse)[:2]

        return map_chunks(solve, *piece, by_frame(prepared.noise, len(piece[0])))


def summed(risk: Risk) -> Risk:
    """Of all frames together, as a batch of one."""
    return map_tensors(lambda by_frame: by_frame.sum(0, True), risk)


def _across(
    estimator: TemporalEstimator,
    prepared: PreparedNoise,
    noisy: Tensor,
    mask: Tensor | None,
    wanted: Span,
) -> Tensor:
    window = NoisyWindow(prepared, noisy, mask)
    components = find_components(window.survey().pooled(), prepared.stabilised, "principal")
    removed = estimator.removed(window.whiten(components), wanted)
    removed = without_events(removed) if estimator.length > 1 else removed
    if wanted.length < len(noisy):
        own = prepared._replace(noise=in_frames(prepared.noise, wanted))
        window = NoisyWindow(own, *map_tensors(lambda x: x[slice(*wanted)], (noisy, mask)))
    return window.restore(components, removed).image


def _best_few(removed: Tensor, risks: list[Risk], alone: Tensor) -> tuple[Tensor, Risk]:
    """Of the means of all sets of members, the best whose weights are positive.

    Where frames must go `alone`, only the first member counts.
    """
    count, candidates, costs = len(risks), [], []
    kept = safe_divide(risks[0].noise - risks[0].product, risks[0].values).abs()
    for size in range(1, count + 1):
        for chosen in combinations(range(count), size):
            weights, risk = best_mean(removed[None, chosen], [risks[index] for index in chosen])
            placed = weights @ torch.eye(count).to(weights)[list(chosen)]
            cost = risk.mse + _price(chosen) * _COST_OF_A_MEMBER * kept
            allowed = (weights >= 0).all(1) & (~alone | (chosen == (0,)))
            costs.append(torch.where(allowed, cost, torch.inf))
            candidates.append((placed, *risk))
    best = torch.cat(costs).argmin()[None]
    weights, *terms = (torch.cat(column)[best] for column in zip(*candidates, strict=True))
    return weights[0], Risk(*terms)


def _price(chosen: tuple[int, ...]) -> float:
    """In members. The whole model is the safe choice alone, and the slowest part of a mean."""
    return 0.5 if chosen == (0,) else len(chosen) + (0 in chosen)
