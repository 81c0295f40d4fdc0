"""The part of a large image from which its noise is estimated."""

from collections.abc import Callable

from torch import Tensor

from torchsure.support.images import Size
from torchsure.support.tiles import Span, Tile, mosaic

_BLOCK = 128
_BLOCKS = 8


def sample_of(read: Callable[[Tile], Tensor], size: Size) -> Tensor:
    """The whole image up to 1024 pixels a side; beyond that, blocks spread evenly over it.

    The seams between blocks look like edges, which the estimators avoid in any case.
    """
    rows, columns = _spans(size[0]), _spans(size[1])
    return mosaic([[Tile(row, column) for column in columns] for row in rows], read)


def _spans(length: int) -> list[Span]:
    if length <= _BLOCK * _BLOCKS:
        return [Span(0, length)]
    starts = [(length - _BLOCK) * (2 * index + 1) // (2 * _BLOCKS) for index in range(_BLOCKS)]
    return [Span(start, start + _BLOCK) for start in starts]
