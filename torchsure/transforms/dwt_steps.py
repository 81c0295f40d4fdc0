"""One level of the DWT: a signal to its lowpass and details (..., bands, *grid), and back.

`lengths` has the axes that the level filters, in order, each with the signal's length along it.
"""

from functools import reduce

import numpy as np
import torch
from torch import Tensor, nn

from torchsure.support.filters import Border, cut
from torchsure.support.images import Array
from torchsure.support.precision import Constant
from torchsure.transforms.banks import FilterBank
from torchsure.transforms.folding import fold
from torchsure.transforms.polyphase import Lengths, Polyphase, merge_axes, split_axes


class SeparableStep(nn.Module):
    """For any `bank`, one axis after another."""

    def __init__(self, bank: FilterBank, lead: int, border: Border, dims: int) -> None:
        super().__init__()
        self.side, self.dims, self.periodic = len(bank.analysis), dims, border == "periodic"
        self.analysis, dual = (
            Polyphase(taps[:, None, None], self.side, lead, border) for taps in bank
        )
        self.synthesis = dual.transposed()

    def split(self, signal: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
        if self.periodic:
            signal = _mirror_to_blocks(signal, lengths, self.side)
        extra = 0 if self.periodic else self.analysis.lead
        grid = {axis: -(-(length + extra) // self.side) for axis, length in lengths.items()}
        lowpass, *bands = split_axes(self.analysis, signal, grid)
        if len(bands) == 1:  # Stacking would copy it.
            return lowpass, bands[0].unsqueeze(-self.dims - 1)
        return lowpass, torch.stack(bands, -self.dims - 1)

    def merge(self, lowpass: Tensor, details: Tensor, lengths: Lengths) -> Tensor:
        return merge_axes(self.synthesis.merge, [lowpass, *details.unbind(-self.dims - 1)], lengths)

    def transpose(self, lowpass: Tensor, details: Tensor, lengths: Lengths) -> Tensor:
        read = {axis: n + -n % self.side * self.periodic for axis, n in lengths.items()}
        bands = [lowpass, *details.unbind(-self.dims - 1)]
        return _fold_blocks(merge_axes(self.analysis.adjoint, bands, read), lengths)


class Butterfly(nn.Module):
    """For orthonormal `taps`, (M, M), such as Haar's: one product does all axes of a block."""

    def __init__(self, taps: Array, dims: int) -> None:
        super().__init__()
        self.side, self.dims = len(taps), dims
        self.matrices = nn.ModuleList(
            Constant(_block_matrix(taps, axes + 1)) for axes in range(dims)
        )

    def split(self, signal: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
        # Here and in `_blocks`, pixel_unshuffle and pixel_shuffle would take twice as long.
        blocks, dims = _mirror_to_blocks(signal, lengths, self.side), self.dims
        for axis, side in enumerate(self._sides(lengths), -dims):
            blocks = blocks.unflatten(axis, (-1, side))
        inner, front = tuple(range(1 - 2 * dims, 0, 2)), tuple(range(-2 * dims, -dims))
        blocks = blocks.movedim(inner, front).contiguous().flatten(-2 * dims, -dims - 1)
        bands = (self._matrix(lengths, signal) @ blocks.flatten(-dims)).view_as(blocks)
        lowpass, details = bands.tensor_split([1], -dims - 1)
        return lowpass.squeeze(-dims - 1), details

    def merge(self, lowpass: Tensor, details: Tensor, lengths: Lengths) -> Tensor:
        signal = self._blocks(lowpass, details, lengths)
        for axis, length in lengths.items():
            signal = signal.narrow(axis, 0, length)
        return signal

    def transpose(self, lowpass: Tensor, details: Tensor, lengths: Lengths) -> Tensor:
        return _fold_blocks(self._blocks(lowpass, details, lengths), lengths)

    def _blocks(self, lowpass: Tensor, details: Tensor, lengths: Lengths) -> Tensor:
        """The signal in whole blocks."""
        dims = self.dims
        bands = torch.cat([lowpass.unsqueeze(-dims - 1), details], -dims - 1)
        blocks = (self._matrix(lengths, bands).T @ bands.flatten(-dims)).view_as(bands)
        inner, front = tuple(range(1 - 2 * dims, 0, 2)), tuple(range(-2 * dims, -dims))
        blocks = blocks.unflatten(-dims - 1, self._sides(lengths)).movedim(front, inner)
        signal = torch.stack(blocks.unbind(-1), -1)
        for axis in range(-1, -dims - 1, -1):
            signal = signal.flatten(axis - 1, axis)
        return signal

    def _sides(self, lengths: Lengths) -> list[int]:
        return [self.side if axis in lengths else 1 for axis in range(-self.dims, 0)]

    def _matrix(self, lengths: Lengths, like: Tensor) -> Tensor:
        matrix = self.matrices[len(lengths) - 1]
        assert isinstance(matrix, Constant)
        return matrix.like(like)


def _block_matrix(taps: Array, axes: int) -> Array:
    """From a block's samples to its bands, in which the first axis's filter changes fastest."""
    product = reduce(np.kron, [taps] * axes).reshape(*[len(taps)] * axes, -1)
    return product.transpose(*reversed(range(axes)), axes).reshape(len(taps) ** axes, -1)


def _mirror_to_blocks(signal: Tensor, lengths: Lengths, side: int) -> Tensor:
    for axis, length in lengths.items():
        signal = cut(signal, 0, length + -length % side, axis, "symmetric")
    return signal


def _fold_blocks(signal: Tensor, lengths: Lengths) -> Tensor:
    """The transpose of `_mirror_to_blocks`."""
    for axis, length in lengths.items():
        signal = fold(signal, 0, length, axis, "symmetric")
    return signal
