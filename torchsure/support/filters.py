"""Border extension and short filters, as shifts and sums.

`conv2d` is several times slower than these on a CPU, and rounds to TF32 on a GPU.
"""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchsure.support.checks import is_transformed

Border = Literal["periodic", "symmetric"]
BORDERS = ("periodic", "symmetric")


def source_indices(positions: Tensor, length: int, border: Border) -> Tensor:
    """The sample that each position of an endlessly extended signal repeats."""
    if border == "periodic":
        return positions % length
    phase = positions % (2 * length)
    return torch.minimum(phase, 2 * length - 1 - phase)


def cut(signal: Tensor, start: int, stop: int, axis: int, border: Border) -> Tensor:
    """Positions `start` to `stop` of the extended signal; they overlap the signal itself."""
    length = signal.shape[axis]

    def outside(first: int, last: int) -> list[Tensor]:
        if first >= last:
            return []
        if first >= -length and last <= 2 * length:
            if border == "periodic":
                return [signal.narrow(axis, first % length, last - first)]
            return [signal.narrow(axis, -last % length, last - first).flip(axis)]
        positions = torch.arange(first, last, device=signal.device)
        return [signal.index_select(axis, source_indices(positions, length, border))]

    inside = signal.narrow(axis, max(start, 0), min(stop, length) - max(start, 0))
    parts = [*outside(start, 0), inside, *outside(length, stop)]
    return torch.cat(parts, axis) if len(parts) > 1 else inside


def pad(image: Tensor, margin: int, border: Border) -> Tensor:
    """Extend the last two axes by `margin` on every side."""
    for axis in (-2, -1):
        image = cut(image, -margin, image.shape[axis] + margin, axis, border)
    return image


def lags(correlation: Tensor, radius: int, axis: int) -> Tensor:
    """Lags −radius to radius of a circular correlation."""
    return cut(correlation, -radius, radius + 1, axis, "periodic")


def pad_to_multiple(image: Tensor, multiple: int, margin: int = 0) -> Tensor:
    """Mirror `margin` all round, and then on to sides that are a `multiple`."""
    for axis in (-2, -1):
        length = image.shape[axis] + 2 * margin
        image = cut(image, -margin, length + -length % multiple - margin, axis, "symmetric")
    return image


def trim(image: Tensor, margin: int) -> Tensor:
    """Take `margin` off every side of the last two axes."""
    return image[..., margin:-margin, margin:-margin] if margin else image


def shifts(signal: Tensor, count: int, axis: int, step: int = 1) -> list[Tensor]:
    """The `count` equally long views of `signal` that start `step` samples apart."""
    length = signal.shape[axis] - (count - 1) * step
    return [signal.narrow(axis, index * step, length) for index in range(count)]


def add_product(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """total + left · right, in place except under `vmap`, which has no rule for that."""
    if is_transformed(total):
        return torch.addcmul(total, left, right)
    return total.addcmul_(left, right)


def weighted_sum(signal: Tensor, taps: Sequence[Tensor], axis: int) -> Tensor:
    """Σ taps[t] · signal[n + t], for taps that vary from place to place."""
    first, *others = shifts(signal, len(taps), axis)
    total = first * taps[0]
    for view, tap in zip(others, taps[1:], strict=True):
        total = add_product(total, view, tap)
    return total


def correlate(signal: Tensor, taps: Sequence[float], axis: int, step: int = 1) -> Tensor:
    """Σ taps[t] · signal[n + t · step], wherever the filter fits."""
    first, *others = shifts(signal, len(taps), axis, step)
    total = first * taps[0]
    for view, tap in zip(others, taps[1:], strict=True):
        total.add_(view, alpha=tap)
    return total


def finest_detail(image: Tensor) -> Tensor:
    """Second differences along both axes, wherever they fit; white noise keeps its variance."""
    taps = (1 / 6**0.5, -2 / 6**0.5, 1 / 6**0.5)
    return correlate(correlate(image, taps, -2), taps, -1)


def pairs(signal: Tensor, axis: int) -> tuple[Tensor, ...]:
    """The first and the second sample of each pair. An odd one at the end is left out."""
    count = signal.shape[axis] // 2
    return torch.unflatten(signal.narrow(axis, 0, 2 * count), axis, (count, 2)).unbind(axis)


def running_sum(signal: Tensor, width: int, axis: int) -> Tensor:
    """Sums of `width` neighbours, wherever they fit, in about log2(width) additions."""
    if width == 1:
        return signal
    if width % 2:
        head = running_sum(signal.narrow(axis, 0, signal.shape[axis] - 1), width - 1, axis)
        return head.add_(signal.narrow(axis, width - 1, head.shape[axis]))
    return torch.add(*shifts(running_sum(signal, width // 2, axis), 2, axis, width // 2))


def box_sum(image: Tensor, width: int) -> Tensor:
    """Sums over `width` × `width` windows, wherever they fit."""
    return running_sum(running_sum(image, width, -2), width, -1)


def overlap_add(blocks: Tensor, step: int) -> Tensor:
    """The image in which blocks (..., side, side, rows, columns) lie `step` apart, summed.

    It gives what `fold` gives, and is several times faster on a CPU.
    """
    for inner, outer in ((-4, -2), (-3, -1)):
        parts, count = blocks.split(step, inner), blocks.shape[outer]
        shape = list(parts[0].shape)
        shape[outer] += len(parts) - 1
        blocks = _zeros_laid_out_as(blocks, shape)
        for shift, part in enumerate(parts):
            blocks.narrow(outer, shift, count).add_(part)
    return blocks.movedim((-4, -3), (-3, -1)).flatten(-4, -3).flatten(-2)


def _zeros_laid_out_as(other: Tensor, shape: Sequence[int]) -> Tensor:
    """With the axes in the same order in memory, so that sums of the two run along both."""
    strides = [stride or other.numel() for stride in other.stride()]
    order = sorted(range(other.ndim), key=lambda axis: -strides[axis])
    zeros = other.new_zeros([shape[axis] for axis in order])
    return zeros.movedim(tuple(range(other.ndim)), tuple(order))


def local_mean(image: Tensor, width: int, border: Border) -> Tensor:
    """The mean over a centred window of odd `width`, at every position."""
    return box_sum(pad(image, width // 2, border), width) / width**2
