"""The random directions along which a divergence is measured."""

import numpy as np
import torch
from torch import Tensor

PROBE_STEP = 0.05
"""The step of a finite difference along a fixed probe, in units of the noise."""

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
    """The same signs for every image of a batch, at every call and on every device."""
    signs = _sign_table(images.shape[1:].numel()).to(images.device).to(images.dtype)
    return signs.view(images.shape[1:]).expand_as(images)


def _sign_table(count: int) -> Tensor:
    """A constant, so not from torch's generators, which `vmap` and `export` refuse."""
    words = np.random.RandomState(_SEED).randint(2**32, size=count, dtype=np.uint32)
    return torch.from_numpy(1 - 2 * (words >> 23 & 1).astype(np.int8))
