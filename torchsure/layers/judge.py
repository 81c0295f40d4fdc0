"""How much better a model has become, by pixels that no loss has counted."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsure.layers.crops import BLOCKS, Batch, block_numbers
from torchsure.noise.mixed import draw_of, for_each_model, variance_of
from torchsure.noise.steps.photon import Photon
from torchsure.risk.calling import Repeatable
from torchsure.risk.divergence import Probing, difference_probe, gaussian_probe
from torchsure.risk.probes import random_signs
from torchsure.risk.sure import sure
from torchsure.support.images import size_of
from torchsure.support.precision import to_float64

_STANDARD_ERRORS = 2.0
_VARIANCE_DOUBT = 0.05
"""A gain must survive a noise variance that is wrong by this share."""


class Verdict(NamedTuple):
    """Of a state of the model beside its first, as mean squares in the images' units."""

    gain: float  # by how much the error fell
    least_gain: float  # what is left of that after chance and a slightly wrong level
    error: float  # roughly what remains

    @property
    def decibels(self) -> float:
        """The gain in PSNR."""
        return float(10 * (1 + torch.tensor(self.gain) / self.error).log10())


class _Probe(NamedTuple):
    """Of a batch. The last two are independent of the first two, and measure chance."""

    step: Tensor
    reading: Tensor
    other_reading: Tensor
    draw: Tensor  # of the noise

    @classmethod
    def of(
        cls, kind: Callable[..., tuple[Tensor, Tensor]], probing: Probing, batch: Batch
    ) -> "_Probe":
        pair = partial(for_each_model, partial(kind, probing), batch.noisy, noise=batch.noise)
        draw = draw_of(batch.noise, batch.noisy, random_signs(batch.noisy, probing.generator))
        return cls(*pair(), pair()[1], draw)


class _Sums(NamedTuple):
    """Over each held-out block, (blocks,)."""

    removed: Tensor  # ‖y − f‖²
    kept: Tensor  # (probes, blocks): the estimates of tr(Γ ∂f/∂y)
    chance: (
        Tensor  # (probes, blocks): of mean 0, and as random as the noise and the probe make SURE
    )
    distance: Tensor  # ‖f − the teacher's result‖²
    variance: Tensor  # tr Γ


class Judge:
    """Compares a model with what it was at first, by SURE on the same pixels and probes.

    A network can learn whatever is wrong with the noise model, and SURE then falls while the error
    grows. So a gain counts only as far as every witness sees it:

    - SURE with the probe of the training.
    - For estimated photon noise, SURE with a small step. A step of a whole photon can leave the
      values that the sensor gives, and a network learns to tell.
    - If the batches have a `target`, the distance from it, which needs no noise model.
    """

    def __init__(self, model: nn.Module, batches: Sequence[Batch], probing: Probing) -> None:
        self.model, self.batches = model, batches
        steps = (step for batch in batches for step in batch.noise.all_steps)
        photons = batches[0].noise.estimated and any(isinstance(step, Photon) for step in steps)
        kinds = [difference_probe, *[gaussian_probe] * photons]
        self.probes = [[_Probe.of(kind, probing, batch) for kind in kinds] for batch in batches]
        self.values = sum(int(batch.held_out.sum()) * batch.noisy.shape[1] for batch in batches)
        self.first = self._measure()

    def verdict(self) -> Verdict:
        """Of the model as it is now."""
        now = self._measure()
        fall = _Sums(*(first - own for first, own in zip(self.first, now, strict=True)))
        kept = fall.kept.sum(1)
        gains = fall.removed.sum() + 2 * kept
        spread = fall.chance.square().sum(1)
        least = gains - 2 * (_STANDARD_ERRORS * spread.sqrt() + _VARIANCE_DOUBT * kept.abs())
        # The noise that a good denoiser keeps is near its error, and is never far off as SURE is.
        variance, own_kept = now.variance.sum(), now.kept[0].sum()
        error = torch.maximum(
            sure(now.removed.sum(), variance - own_kept, variance), own_kept.abs()
        )
        if self.batches[0].target is not None:
            gains, least = (each.minimum(fall.distance.sum()) for each in (gains, least))
            error = error.maximum(now.distance.sum())
        return Verdict(*(torch.stack([gains.min(), least.min(), error]) / self.values).tolist())

    @torch.no_grad()
    def _measure(self) -> _Sums:
        self.model.eval()
        # Half precision would round the differences away.
        with torch.autocast(self.batches[0].noisy.device.type, enabled=False):
            parts = list(map(self._of_batch, self.batches, self.probes))
        return _Sums(*(torch.cat(each, -1) for each in zip(*parts, strict=True)))

    def _of_batch(self, batch: Batch, probes: list[_Probe]) -> _Sums:
        noisy, model = batch.noisy, Repeatable(self.model, batch.sigma, batch.noisy)
        blocks = to_float64(
            (block_numbers(size_of(noisy)).view(-1, 1) == torch.arange(BLOCKS**2)).to(noisy)
        )
        held_out = to_float64(batch.held_out.flatten(1)) @ blocks > 0

        def by_block(values: Tensor) -> Tensor:
            return (to_float64(values).sum(1).flatten(1) @ blocks)[held_out]

        denoised, kept, chance = model(noisy), [], []
        for step, reading, other_reading, draw in probes:
            change = model(noisy + step) - denoised
            kept.append(by_block(reading * change))
            chance.append(by_block(draw * (denoised - noisy) + other_reading * change))
        return _Sums(
            by_block((noisy - denoised).square()),
            torch.stack(kept),
            torch.stack(chance),
            by_block((denoised - (denoised if batch.target is None else batch.target)).square()),
            by_block(variance_of(batch.noise, noisy)),
        )
