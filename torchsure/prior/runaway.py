"""A bound on the network: no patch of its estimate may be far stronger than the noise is.

On a pattern unlike its training set, a network can run away in one place. SURE's weights are those
of a whole image, and cannot mend that.
"""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchsure.prior.network import STRIDE
from torchsure.support.checks import violated
from torchsure.support.filters import box_sum

_MOST_ENERGY = 3.0
"""In σ². Gaussian noise has 1 ± 0.18 in a block, and real noise may be underestimated."""
_TOLERATED_EXCESS = 0.1
"""In σ², as a mean over an image."""


def excess_energy(noise: Tensor) -> Tensor:
    """Of (B, K, H, W), in each 8×8 block: the mean square beyond what unit noise can have."""
    return (avg_pool2d(noise * noise, STRIDE) - _MOST_ENERGY).relu()


def without_runaways(noise: Tensor) -> Tensor:
    """The estimate `noise`, (B, K, H, W), faded out around the blocks that are too strong.

    Gradients hold the fading fixed, or training would learn to run away further.
    """
    around = box_sum(pad(excess_energy(noise.detach()).sum(1, True), [1] * 4), 3)
    blocks = noise.unflatten(3, (-1, STRIDE)).unflatten(2, (-1, STRIDE))
    return torch.div(blocks, 1 + around[:, :, :, None, :, None]).flatten(4).flatten(2, 3)


def warn_of_runaways(noise: Tensor) -> None:
    """Say so if the fading would hide more than a local fault of the estimate `noise`."""
    if violated(excess_energy(noise.detach()).mean((1, 2, 3)) < _TOLERATED_EXCESS):
        warnings.warn(
            "the network has run away: its estimate is far stronger than the noise, so the image "
            "stays noisy there. If you trained it, start again with a lower learning rate",
            RuntimeWarning,
            stacklevel=1,
        )
