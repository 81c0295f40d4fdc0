"""The part of a large image from which its noise is estimated."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsure.noise.surround import without_surround
from torchsure.support.chunks import Tree
from torchsure.support.images import Size, size_of
from torchsure.support.masks import complete_pixels
from torchsure.support.precision import working_dtype
from torchsure.support.tiles import Span, Tile, Window

SAMPLE_BLOCK = 128
_BLOCKS = 8
SAMPLE_SIDE = SAMPLE_BLOCK * _BLOCKS


def is_own_sample(size: Size) -> bool:
    """Whether the sample of an image of `size` is all of it."""
    return max(size) <= SAMPLE_SIDE


def sample_window(size: Size, block: int = SAMPLE_BLOCK, blocks: int = _BLOCKS) -> Window:
    """The whole image up to 1024 pixels a side; beyond that, blocks spread evenly over it.

    The seams between blocks look like edges, which the estimators avoid in any case.
    """
    rows, columns = (_spans(length, block, blocks) for length in size)
    height, width = (sum(span.length for span in spans) for spans in (rows, columns))
    return Window(rows, columns, Tile.whole((height, width)))


def sample_of(read: Callable[[Tile], Tree], size: Size) -> Tree:
    """The pixels of the `sample_window`, from a function that reads rectangles."""
    return sample_window(size).read(read)


def sample_images(
    images: Tensor, mask: Tensor | None, surround: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The `known_pixels` of the sample of (B, C, H, W)."""
    size = size_of(images)
    known = None if mask is None else sample_of(lambda tile: tile.of(mask), size)
    return known_pixels(sample_of(lambda tile: tile.of(images), size), known, surround)


def known_pixels(
    images: Tensor, mask: Tensor | None, surround: Tensor | None
) -> tuple[Tensor, Tensor]:
    """(B, C, H, W) in the working dtype, and its complete pixels, (B, 1, H, W).

    Masked values, and those of a `surround`, become 0.
    """
    images = images.to(working_dtype(images.dtype))
    if (known := without_surround(images, mask, surround)) is None:
        return images, torch.ones_like(images[:, :1], dtype=torch.bool)
    return torch.where(known, images, 0), complete_pixels(known)


def _spans(length: int, block: int, blocks: int) -> list[Span]:
    if length <= block * blocks:
        return [Span(0, length)]
    # At even places, which keeps the pattern of a colour mosaic.
    starts = [(length - block) * (2 * index + 1) // (4 * blocks) * 2 for index in range(blocks)]
    return [Span(start, start + block) for start in starts]
