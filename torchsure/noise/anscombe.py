"""The generalised Anscombe transform, which gives Poisson-Gaussian noise a variance near 1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.noise.model import Noise
from torchsure.support.precision import safe_divide, safe_sqrt


class Anscombe(NamedTuple):
    """z = 2 (√(gain · (y − offset) + floor) − √floor) / gain, with floor = σ² + 3/8 gain².

    It is written so that it stays exact as the gain goes to 0. Each field is (B, C, 1, 1).
    """

    gain: Tensor
    offset: Tensor
    root: Tensor  # √floor

    @classmethod
    def of(cls, noise: Noise, like: Tensor) -> "Anscombe":
        """For a batch of Poisson-Gaussian `noise`, in the dtype of `like`."""
        assert noise.gain is not None
        assert noise.offset is not None
        root = safe_sqrt(noise.std.square() + 3 / 8 * noise.gain.square())
        return cls(*(x.to(like)[..., None, None] for x in (noise.gain, noise.offset, root)))

    def forward(self, image: Tensor) -> Tensor:
        """Stabilise (B, C, H, W). Far below the offset, the curve goes on as a line."""
        excess = image - self.offset
        return safe_divide(
            2 * excess, safe_sqrt(self.gain * excess + self.root.square()) + self.root
        )

    def inverse(self, mean: Tensor) -> Tensor:
        """The true value whose stabilised noise has this `mean`.

        The algebraic inverse is too dark by up to a quarter of a photon. The correction is the
        closed form of Mäkitalo and Foi, IEEE Trans. Image Processing 22(1), 2013, which leaves
        less than a tenth of one.
        """
        level = self.root + self.gain * mean / 2
        algebraic = mean * (self.root + level.clamp(min=0)) / 2
        # The reciprocal of the transform in photons; the series holds down to no photons at all.
        ratio = safe_divide(self.gain / 2, torch.maximum(level, math.sqrt(3 / 8) * self.gain))
        series = 1 / 4 + ratio * (
            math.sqrt(1.5) / 4 + ratio * (-11 / 8 + ratio * 5 / 8 * math.sqrt(1.5))
        )
        return self.offset + algebraic + self.gain * series
