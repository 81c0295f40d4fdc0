"""The weighted mean of several estimates that has the least SURE."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsure.risk.normal_equations import NormalEquations
from torchsure.risk.sure import Risk
from torchsure.support.precision import safe_divide, safe_sqrt


def best_mean(removed: Tensor, risks: Sequence[Risk]) -> tuple[Tensor, Risk]:
    """Weights (B, M) that sum to 1, and their risk: section II-B of Blu and Luisier (2007).

    `removed`, (B, M, values), is what each of M members takes; 0 at values that are not valid.
    """
    _, _, noise, values = risks[0]
    variance = safe_divide(noise, values).clamp(min=0)
    # Steps from the plain mean, in units of the noise.
    steps = removed - removed.mean(1, keepdim=True)
    steps = safe_divide(steps, safe_sqrt(variance).to(steps)[:, None, None])
    gram = NormalEquations.of(steps, noise).gram
    errors = torch.stack([risk.mse for risk in risks], 1) * safe_divide(values, variance)[:, None]
    # A member's risk is that of the mean, less 2 ⟨its step, what the mean left⟩, plus ‖step‖².
    excess = errors - gram.diagonal(0, 1, 2)
    of_mean = excess.mean(1, keepdim=True)
    equations = NormalEquations(gram, (of_mean - excess)[..., None] / 2)
    # The ridge is the size of a probe's own error, so that near twins are not set at odds.
    shifts, degrees_of_freedom = equations.solve(values.sqrt()[:, None] + 1)
    error = (of_mean[:, 0] - equations.gain(shifts) + 2 * degrees_of_freedom) * variance
    weights = shifts[..., 0] - shifts.mean(1) + 1 / len(risks)
    spread = gram.diagonal(0, 1, 2) - (gram @ weights[..., None])[..., 0]
    energies = torch.stack([risk.removed for risk in risks], 1) - spread * variance[:, None]
    energy = (weights * energies).sum(1)
    return weights, Risk(energy, (energy + noise - error) / 2, noise, values)
