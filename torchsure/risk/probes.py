"""The random directions along which a divergence is measured."""

import torch
from torch import Tensor

_SEED = 0x5EED_51E1


def random_uniform(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Values in [0, 1), from a generator on any device."""
    device = like.device if generator is None else generator.device
    return torch.rand(like.shape, generator=generator, device=device, dtype=torch.float32).to(
        like.device
    )


def random_signs(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Independent ±1, which of all probes of variance 1 give a trace with the least spread."""
    return 2 * (random_uniform(like, generator) < 0.5).to(like.dtype) - 1


def fixed_signs(images: Tensor) -> Tensor:
    """The same signs for every image of a batch and at every call, from a private generator."""
    return random_signs(images[0], torch.Generator().manual_seed(_SEED)).expand_as(images)
