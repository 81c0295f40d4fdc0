"""Independent components of an image's channels, by JADE.

Cardoso and Souloumiac, "Blind beamforming for non Gaussian signals", IEE Proceedings F 140(6),
1993.
"""

from itertools import combinations

import torch
from torch import Tensor

from torchsure.noise.steps.channels import factorise
from torchsure.support.precision import safe_divide, to_float64

_SWEEPS = 8
"""Jacobi's rotations have settled by then; a fixed count needs no value from the device."""


def unmixing(pixels: Tensor, valid: Tensor | None) -> Tensor:
    """(B, C, C) in float64: from centred `pixels`, (B, C, H, W), to sources of variance 1.

    Only `valid` pixels, (B, 1, H, W), count. A constant channel gives a row of zeros. Gradients
    hold the matrix fixed.
    """
    weight = (torch.ones_like(pixels[:, :1]) if valid is None else valid).flatten(2)
    samples, count = pixels.detach().flatten(2) * weight, weight.sum(-1, keepdim=True)
    sphering, _, active = factorise(to_float64(safe_divide(samples @ samples.mT, count)))
    matrices = _cumulant_matrices(sphering.to(samples) @ samples, count, active)
    return _diagonaliser(matrices) @ sphering


def _cumulant_matrices(sphered: Tensor, count: Tensor, active: Tensor) -> Tensor:
    """(B, pair, C, C): cum(z_i, z_j, z_k, z_l) for each pair i ≤ j, weighed for both its orders."""
    channels = sphered.shape[1]
    first, second = torch.triu_indices(channels, channels, device=active.device)
    products = sphered[:, first] * sphered[:, second]
    moments = torch.stack([products @ (sphered * one[:, None]).mT for one in sphered.unbind(1)], 2)
    moments = to_float64(safe_divide(moments, count[..., None]))
    identity = torch.diag_embed(active)
    crossed = identity[:, first, :, None] * identity[:, second, None, :]
    gaussian = identity[:, first, second, None, None] * identity[:, None] + crossed + crossed.mT
    orders = (first != second).to(moments).add(1)
    return torch.mul(moments - gaussian, orders.sqrt()[:, None, None])


def _diagonaliser(matrices: Tensor) -> Tensor:
    """(B, C, C): the rotation R that makes R M Rᵀ most nearly diagonal, for all M at once."""
    channels = matrices.shape[-1]
    identity = torch.eye(channels, dtype=matrices.dtype, device=matrices.device)
    rotation = identity.expand(len(matrices), -1, -1)
    for p, q in list(combinations(range(channels), 2)) * _SWEEPS:
        gap, cross = matrices[..., p, p] - matrices[..., q, q], 2 * matrices[..., p, q]
        angle = torch.atan2((2 * gap * cross).sum(1), (gap.square() - cross.square()).sum(1)) / 4
        spin = torch.outer(identity[p], identity[q]) - torch.outer(identity[q], identity[p])
        angle = angle[:, None, None]
        givens = identity + angle.sin() * spin + (1 - angle.cos()) * (spin @ spin)
        rotation, matrices = givens @ rotation, givens[:, None] @ matrices @ givens[:, None].mT
    return rotation
