"""Filtering with decimation or interpolation, as products with a small banded matrix."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from torchsure.support.filters import Border, cut
from torchsure.support.images import Array
from torchsure.support.precision import Constant
from torchsure.transforms.folding import fold_from

Lengths = dict[int, int]
"""A length for each of some axes, which are in order and counted from the end."""

_MANY_WINDOWS = 64
"""From so many along an axis, a copy of the signal costs more than a few more operations."""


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
        self.hop = self.repeats * step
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
        """Filter along `axis`, counted from the end, to outputs of this `length`."""
        if axis < -2:
            trailing = inputs[0].shape[axis + 1 :]
            flat = self.forward([signal.flatten(axis + 1) for signal in inputs], -2, length)
            return [output.unflatten(-1, trailing) for output in flat]
        count = -(-length // (self.repeats * self.phases))
        blocks, matrices = self._blocks(inputs, axis, count), self.matrices.like(inputs[0])
        if axis == -1:
            outputs = [(blocks @ matrix).flatten(-2) for matrix in matrices.mT.contiguous()]
        else:
            outputs = [(matrix @ blocks).flatten(-3, -2) for matrix in matrices]
        return [output.narrow(axis, 0, length) for output in outputs]

    def merge(self, inputs: Sequence[Tensor], axis: int, length: int) -> Tensor:
        """The output of a filter that has only one."""
        return self.forward(inputs, axis, length)[0]

    def adjoint(self, outputs: Sequence[Tensor], axis: int, length: int) -> Tensor:
        """The transpose of `forward`, borders included, for a single input of this `length`."""
        matrices = self.matrices.like(outputs[0])
        rows, stacked = matrices.shape[1], torch.stack([x.movedim(axis, -1) for x in outputs], -2)
        blocks = nn.functional.pad(stacked, (0, -stacked.shape[-1] % rows))
        windows = torch.einsum("...okr,orw->...kw", blocks.unflatten(-1, (-1, rows)), matrices)
        starts = torch.arange(windows.shape[-2], device=windows.device) * self.hop
        read = starts[:, None] + torch.arange(self.width, device=windows.device) - self.lead
        values = windows.flatten(-2).movedim(-1, axis)
        return fold_from(values, read.flatten(), length, axis, self.border)

    def _blocks(self, inputs: Sequence[Tensor], axis: int, count: int) -> Tensor:
        """`axis` of the inputs, as `count` windows by the samples that each reads of them all."""
        first = -(-self.lead // self.hop)
        last = min((inputs[0].shape[axis] + self.lead - self.width) // self.hop + 1, count)
        traced = torch.compiler.is_compiling() or any(signal.requires_grad for signal in inputs)
        if traced or last - first < _MANY_WINDOWS:
            return torch.cat([self._windows(signal, axis, 0, count) for signal in inputs], axis)
        # Only the windows at the ends need the border, which spares a copy of the whole signal.
        shape = list(inputs[0].shape)
        shape[axis:] = count, len(inputs) * self.width, *shape[axis:][1:]
        # Under vmap, this is batched if any input is.
        blocks = torch.cat([signal.new_empty(0) for signal in inputs]).new_empty(shape)
        for index, signal in enumerate(inputs):
            own = blocks.narrow(axis, index * self.width, self.width)
            for start, stop in pairwise(sorted({0, first, last, count})):
                windows = self._windows(signal, axis, start, stop)
                own.narrow(axis - 1, start, stop - start).copy_(windows)
        return blocks

    def _windows(self, signal: Tensor, axis: int, start: int, stop: int) -> Tensor:
        end = (stop - 1) * self.hop + self.width - self.lead
        extended = cut(signal, start * self.hop - self.lead, end, axis, self.border)
        return extended.unfold(axis, self.width, self.hop).movedim(-1, axis)


def split_axes(analysis: Polyphase, signal: Tensor, lengths: Lengths) -> list[Tensor]:
    """Filter some axes, to bands of these `lengths`. The first axis's filter changes fastest."""
    bands = [signal]
    for axis, length in reversed(lengths.items()):
        bands = [part for band in bands for part in analysis([band], axis, length)]
    return bands


def merge_axes(
    merge: Callable[[Sequence[Tensor], int, int], Tensor], bands: Sequence[Tensor], lengths: Lengths
) -> Tensor:
    """From the bands of `split_axes` to a signal of these `lengths`; `merge` does one axis."""
    filters = round(len(bands) ** (1 / len(lengths)))
    for axis, length in lengths.items():
        groups = [bands[start : start + filters] for start in range(0, len(bands), filters)]
        bands = [merge(group, axis, length) for group in groups]
    return bands[0]
