"""Stein's formula."""

from torch import Tensor


def sure(removed_energy: Tensor, noise_product: Tensor, noise_energy: Tensor) -> Tensor:
    """The squared error of y − r against the clean image y − n: ‖r‖² − 2 ⟨r, n⟩ + ‖n‖².

    The noise n is unknown. But for Gaussian noise of covariance Γ, ⟨r, n⟩ has the same expectation
    as tr(Γ ∂r/∂y), and ‖n‖² as tr Γ. With r = y − F(y) this is (3) of Blu and Luisier (2007).
    """
    return removed_energy - 2 * noise_product + noise_energy
