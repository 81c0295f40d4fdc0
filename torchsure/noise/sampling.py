"""The part of a large image from which its noise is estimated."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsure.support.chunks import Tree
from torchsure.support.images import Size, size_of
from torchsure.support.masks import complete_pixels
from torchsure.support.precision import working_dtype
from torchsure.support.tiles import Span, Tile, Window

_BLOCK = 128
_BLOCKS = 8


def sample_window(size: Size) -> Window:
    """The whole image up to 1024 pixels a side; beyond that, blocks spread evenly over it.

    The seams between blocks look like edges, which the estimators avoid in any case.
    """
    rows, columns = _spans(size[0]), _spans(size[1])
    height, width = (sum(span.length for span in spans) for spans in (rows, columns))
    return Window(rows, columns, Tile.whole((height, width)))


def sample_of(read: Callable[[Tile], Tree], size: Size) -> Tree:
    """The pixels of the `sample_window`, from a function that reads rectangles."""
    return sample_window(size).read(read)


def sample_images(images: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The sample of (B, C, H, W) in the working dtype, and its complete pixels, (B, 1, h, w).

    Masked values become 0.
    """
    size = size_of(images)
    sample = sample_of(lambda tile: tile.of(images), size).detach().to(working_dtype(images.dtype))
    if mask is None:
        return sample, torch.ones_like(sample[:, :1], dtype=torch.bool)
    known = sample_of(lambda tile: tile.of(mask), size)
    return torch.where(known, sample, 0), complete_pixels(known)


def _spans(length: int) -> list[Span]:
    if length <= _BLOCK * _BLOCKS:
        return [Span(0, length)]
    starts = [(length - _BLOCK) * (2 * index + 1) // (2 * _BLOCKS) for index in range(_BLOCKS)]
    return [Span(start, start + _BLOCK) for start in starts]
