"""Filtering with decimation or interpolation, as products with a small banded matrix."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsure.support.filters import Border, cut
from torchsure.support.images import Array
from torchsure.support.precision import Constant


class Polyphase(nn.Module):
    """output[o][k · phases + p] = Σ taps[o, p, i, t] · input[i][k · step + t − lead].

    The sum is over inputs i and taps t. Many k are taken in one matrix product: the zeros that
    this multiplies cost less than the passes over memory that it saves.
    """

    def __init__(self, taps: Array, step: int, lead: int, border: Border) -> None:
        super().__init__()
        outputs, self.phases, inputs, length = taps.shape
        self.step, self.lead, self.border = step, lead, border
        self.repeats = max(1, 16 // self.phases)
        self.width = (self.repeats - 1) * step + length
        banded = np.zeros((outputs, self.repeats, self.phases, inputs, self.width))
        for index in range(self.repeats):
            banded[:, index, :, :, index * step : index * step + length] = taps
        self.matrices = Constant(banded.reshape(outputs, -1, inputs * self.width))

    def forward(self, inputs: Sequence[Tensor], axis: int) -> list[Tensor]:
        """Filter along `axis`, -1 or -2, whose length is a multiple of the step."""
        steps = inputs[0].shape[axis] // self.step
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
        return [output.narrow(axis, 0, steps * self.phases) for output in outputs]


def split_plane(analysis: Polyphase, image: Tensor) -> list[Tensor]:
    """Filter both axes. The bands' vertical filter changes fastest."""
    return [band for part in analysis([image], -1) for band in analysis([part], -2)]


def merge_plane(synthesis: Polyphase, bands: Sequence[Tensor], filters: int) -> Tensor:
    """The inverse of `split_plane`, for a bank of so many `filters`."""
    groups = [bands[start : start + filters] for start in range(0, len(bands), filters)]
    image: Tensor = synthesis([synthesis(group, -2)[0] for group in groups], -1)[0]
    return image
