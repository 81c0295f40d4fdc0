"""The terms of a linear expansion of thresholds: coefficients times a smooth gate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.support.filters import box_sum, trim
from torchsure.transforms.frames import FrameLevel

_CLOSED = 40.0
"""A gate stops at exp(−40), short of overflow in its exponent and of slow subnormal numbers."""


class Gate(NamedTuple):
    """exp(−(e / scale)^power): 1 where the energy e is that of noise, and 0 on signal.

    The energy is the mean of the squared coefficients, at unit noise, over a neighbourhood. The
    coefficient alone, with scale 9 and power 4, gives w − t₂(w) of Blu and Luisier (2007), (17).
    """

    scale: float
    power: int
    window: bool = False
    channels: bool = False


class _Opening(NamedTuple):
    """A gate's value and slope: ∂gain/∂w = factor · gain · steepness · w, for w in its view."""

    gain: Tensor
    steepness: Tensor
    factor: float


class Expansion:
    """The terms w and w · gate, for each of the `gates`, on one set of bands.

    Args:
        bands: the coefficients; their margin is the radius of the gates' window.
        gates: the nonlinear terms.
        shares: what `channel_shares` gives for the gates.
    """

    def __init__(
        self, bands: FrameLevel, gates: Sequence[Gate], shares: Sequence[Tensor | None]
    ) -> None:
        self.bands, self.gates = bands, gates
        self._squares = bands.surround * bands.surround
        self._openings = [self._open(*pair) for pair in zip(gates, shares, strict=True)]

    def terms(self) -> list[Tensor]:
        """Each term's images, (B, C, groups, H, W)."""
        gains = [None, *(opening.gain for opening in self._openings)]
        return [self.bands.images(gain) for gain in gains]

    def divergences(self) -> Tensor:
        """(B, C, terms, groups): Σ (D R)[m, l] ∂term[l] / ∂w[m] over coefficients l and m."""
        bands = self.bands
        diagonal = bands.diagonal()
        totals = [diagonal.sum((-2, -1)).expand(bands.values.shape[:3])]
        for gate, (gain, steepness, factor) in zip(self.gates, self._openings, strict=True):
            if gate.window:
                slopes = torch.addcmul(
                    diagonal, steepness, bands.coupled().mul_(bands.values), value=factor
                )
                totals.append(slopes.mul_(gain).sum((-2, -1)))
            else:
                level = gain * diagonal
                bend = (level * steepness * trim(self._squares, bands.margin)).sum((-2, -1))
                totals.append(torch.add(level.sum((-2, -1)), bend, alpha=factor))
        return bands.by_group(torch.stack(totals, 2))

    def band_gram(self) -> Tensor:
        """(B, C, terms, terms, groups): the terms' inner products before synthesis."""
        ones = torch.ones_like(self.bands.values)
        gains = torch.stack([ones, *(opening.gain * ones for opening in self._openings)], 2)
        energy = self.bands.diagonal() * self.bands.values.square() / self.bands.variance
        return self.bands.by_group(torch.einsum("bcsnhw,bctnhw,bcnhw->bcstn", gains, gains, energy))

    def combine(self, weights: Tensor) -> Tensor:
        """(B, C, H, W): the sum of the terms with `weights`, (B, C, terms, groups)."""
        total, *others = self.bands.by_band(weights.to(self._squares))[..., None, None].unbind(2)
        for weight, opening in zip(others, self._openings, strict=True):
            total = torch.addcmul(total, weight, opening.gain)
        return self.bands.image(total)

    def _open(self, gate: Gate, share: Tensor | None) -> _Opening:
        width = 2 * self.bands.margin + 1 if gate.window else 1
        energy = self._squares if gate.window else trim(self._squares, self.bands.margin)
        if share is not None:
            energy = energy.sum(1, keepdim=True) * share
        unit = gate.scale * width**2 * self.bands.variance
        energy = box_sum(energy, width).clamp(max=unit * _CLOSED ** (1 / gate.power))
        # Powers of a small unit would leave the range of float32.
        steepness = energy if gate.power == 2 else (energy / unit).pow(gate.power - 1) * unit
        rate = -(unit**-2)
        # exp2 is three times as fast as exp.
        exponent = torch.addcmul(energy.new_zeros(()), steepness, energy, value=rate / math.log(2))
        steepness = steepness if share is None else steepness * share
        return _Opening(exponent.exp2_(), steepness, 2 * gate.power * rate)


def channel_shares(gates: Sequence[Gate], active: Tensor) -> list[Tensor | None]:
    """For each gate that sees all channels, what their summed energy is multiplied by.

    The more channels are `active`, (B, C), the closer the mean energy of pure noise keeps to 1, and
    the nearer to 1 the gate can close: its scale becomes 1 + (scale − 1) / C^0.75.
    """
    count = active.sum(-1).clamp(min=1)[:, None, None, None, None]
    return [
        gate.scale / (count * (1 + (gate.scale - 1) / count**0.75)) if gate.channels else None
        for gate in gates
    ]
