"""Filtering with decimation or interpolation, as products with a small banded matrix."""

from collections.abc import Sequence
from math import isqrt

import numpy as np
import torch
from torch import Tensor, nn

from torchsure.support.filters import Border, cut
from torchsure.support.images import Array, Size
from torchsure.support.precision import Constant


class Polyphase(nn.Module):
    """output[o][k · phases + p] = Σ taps[o, p, i, t] · input[i][k · step + t − lead].

    The sum is over inputs i and taps t. Many k are taken in one matrix product: the zeros that
    this multiplies cost less than the passes over memory that it saves.
    """

    def __init__(self, taps: Array, step: int, lead: int, border: Border) -> None:
        super().__init__()
        outputs, self.phases, inputs, length = taps.shape
        self.taps, self.step, self.lead, self.border = taps, step, lead, border
        self.repeats = max(1, 16 // self.phases)
        self.width = (self.repeats - 1) * step + length
        banded = np.zeros((outputs, self.repeats, self.phases, inputs, self.width))
        for index in range(self.repeats):
            banded[:, index, :, :, index * step : index * step + length] = taps
        self.matrices = Constant(banded.reshape(outputs, -1, inputs * self.width))

    def transposed(self) -> "Polyphase":
        """The transposed filter, which inverts an orthonormal one."""
        before = (self.taps.shape[-1] - 1 - self.lead) // self.step
        after = (self.step - 1 + self.lead) // self.step
        # Entry [s, k] is the tap with which the k-th block of coefficients read sample s.
        read = np.arange(self.step)[:, None] + self.lead - np.arange(-before, after + 1) * self.step
        inside = (read >= 0) & (read < self.taps.shape[-1])
        taps = (self.taps[..., read * inside] * inside).transpose(2, 3, 0, 4, 1)
        return Polyphase(
            taps.reshape(*taps.shape[:3], -1), self.phases, before * self.phases, self.border
        )

    def forward(self, inputs: Sequence[Tensor], axis: int, length: int) -> list[Tensor]:
        """Filter along `axis`, -1 or -2, to outputs of this `length`."""
        steps = -(-length // self.phases)
        hop = self.repeats * self.step
        stop = (-(-steps // self.repeats) - 1) * hop + self.width - self.lead
        extended = [cut(signal, -self.lead, stop, axis, self.border) for signal in inputs]
        windows = [signal.unfold(axis, self.width, hop) for signal in extended]
        matrices = self.matrices.like(inputs[0]).unbind()
        if axis == -1:
            blocks = torch.cat(windows, -1)
            outputs = [(blocks @ matrix.T).flatten(-2) for matrix in matrices]
        else:
            blocks = torch.cat([window.mT for window in windows], -2)
            outputs = [(matrix @ blocks).flatten(-3, -2) for matrix in matrices]
        return [output.narrow(axis, 0, length) for output in outputs]


def split_plane(analysis: Polyphase, image: Tensor, size: Size) -> list[Tensor]:
    """Filter both axes, to bands of `size`. Their vertical filter changes fastest."""
    return [
        band for part in analysis([image], -1, size[1]) for band in analysis([part], -2, size[0])
    ]


def merge_plane(synthesis: Polyphase, bands: Sequence[Tensor], size: Size) -> Tensor:
    """The inverse of `split_plane`, to an image of `size`."""
    filters = isqrt(len(bands))
    groups = [bands[start : start + filters] for start in range(0, len(bands), filters)]
    halves = [synthesis(group, -2, size[0])[0] for group in groups]
    image: Tensor = synthesis(halves, -1, size[1])[0]
    return image
