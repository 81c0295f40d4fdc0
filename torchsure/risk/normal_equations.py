"""The weights of a linear expansion that minimise SURE."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.risk.gram import gram_of
from torchsure.risk.sure import restraint
from torchsure.support.precision import to_float64

_RELATIVE_RIDGE = 1e-6
"""Outweighs the rounding of inner products taken in float32."""


class Solution(NamedTuple):
    """Weights (..., K, R), and the number (...) of them that the data, not the ridge, decide."""

    weights: Tensor
    degrees_of_freedom: Tensor


class NormalEquations(NamedTuple):
    """M a = c, (5) of Blu and Luisier (2007), in float64.

    The K terms F_k are summed to an estimate of the *noise*, Σ a_k F_k. Then M holds their inner
    products, and c their divergences and nothing else. Unlike terms that carry the image, these
    stay of the noise's size, so M is well conditioned at any signal-to-noise ratio.

    Both are sums over pixels, so the equations of tiles add up to those of the image.
    """

    gram: Tensor  # (..., K, K)
    divergence: Tensor  # (..., K, R), for R outputs that share the terms

    @classmethod
    def of(cls, terms: Tensor, divergence: Tensor) -> "NormalEquations":
        """From `terms`, (..., K, pixels)."""
        return cls(to_float64(gram_of(terms)), to_float64(divergence))

    def merge(self, other: "NormalEquations") -> "NormalEquations":
        """The equations of two disjoint sets of pixels together."""
        return NormalEquations(self.gram + other.gram, self.divergence + other.divergence)

    def gain(self, weights: Tensor) -> Tensor:
        """(...): how far SURE with `weights` lies below the energy of the noise."""
        return (weights * (2 * self.divergence - self.gram @ weights)).sum((-2, -1))

    def restrained(self, weights: Tensor, everything: Tensor) -> Tensor:
        """`weights` under `restraint`; the weights `everything` would remove all detail."""
        removed = self.gram @ weights
        return weights * restraint(
            (removed * everything).sum(-2, True), (removed * weights).sum(-2, True)
        )

    def solve(
        self, ridge: Tensor | float, prior: Tensor | float = 0.0, ridge_scale: Tensor | float = 0.0
    ) -> Solution:
        """Minimise SURE + ridge · ‖a − prior‖², which is safe where M is singular.

        `ridge` is in units of the noise variance. `ridge_scale` adds to it in proportion to each
        term's energy, for when the noise level itself is uncertain.
        """
        penalty = ridge + (ridge_scale + _RELATIVE_RIDGE) * self.gram.diagonal(dim1=-2, dim2=-1)
        inverse = torch.linalg.inv_ex(self.gram + torch.diag_embed(penalty)).inverse
        weights = inverse @ (self.divergence + penalty[..., None] * prior)
        return Solution(weights, (inverse * self.gram).sum((-2, -1)))

    def solve_exactly(self, prior: Tensor | None = None) -> Solution:
        """Minimise SURE alone, by the pseudo-inverse, as the papers do.

        Directions of M that are lost in the rounding of float32 keep the weights `prior`, or 0.
        """
        inverse = torch.linalg.pinv(self.gram, rtol=_RELATIVE_RIDGE, hermitian=True)
        prior = torch.zeros_like(self.divergence) if prior is None else prior
        weights = prior + inverse @ (self.divergence - self.gram @ prior)
        return Solution(weights, (inverse * self.gram).sum((-2, -1)))
