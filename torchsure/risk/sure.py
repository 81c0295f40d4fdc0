"""Stein's formula."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.support.precision import safe_divide


def sure(removed_energy: Tensor, noise_product: Tensor, noise_energy: Tensor) -> Tensor:
    """The squared error of y − r against the clean image y − n: ‖r‖² − 2 ⟨r, n⟩ + ‖n‖².

    The noise n is unknown. But for Gaussian noise of covariance Γ, ⟨r, n⟩ has the same expectation
    as tr(Γ ∂r/∂y), and ‖n‖² as tr Γ. With r = y − F(y) this is (3) of Blu and Luisier (2007).
    """
    return removed_energy - 2 * noise_product + noise_energy


class Risk(NamedTuple):
    """The terms of `sure` for each image, (B,), as sums over its valid values."""

    removed: Tensor  # ‖r‖²
    product: Tensor  # ⟨r, n⟩
    noise: Tensor  # ‖n‖²
    values: Tensor  # how many there are

    @property
    def mse(self) -> Tensor:
        return safe_divide(sure(self.removed, self.product, self.noise), self.values)

    def merge(self, other: "Risk") -> "Risk":
        """The risk of two disjoint parts together."""
        return Risk(*(own + more for own, more in zip(self, other, strict=True)))


def restraint(overlap: Tensor, removed_energy: Tensor) -> Tensor:
    """The factor, at most 1, that keeps an estimate r of the noise from exceeding the data y.

    `overlap` is ⟨r, y⟩. Given the true σ, it is at least ‖r‖². Given too high a σ, SURE looks for
    noise that is not there, and would amplify the image's details with the wrong sign.
    """
    excessive = removed_energy > overlap.clamp(min=0)
    return torch.where(
        excessive, overlap.clamp(min=0) / torch.where(excessive, removed_energy, 1), 1
    )
