"""Rectangles of an image, and the windows around them that a filter needs."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from math import isqrt, lcm
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsure.support.checks import require_finite
from torchsure.support.chunks import Tree, join
from torchsure.support.images import Array, Size, as_tensor


class Span(NamedTuple):
    """Positions from `start` up to, but without, `stop`."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start

    def split(self, most: int, block: int = 1) -> list["Span"]:
        """Nearly equal parts of about `most` or fewer positions, cut at multiples of `block`."""
        blocks = max(1, self.length // block)
        count = min(blocks, -(-self.length // most))
        cuts = [self.start + blocks * index // count * block for index in range(count)]
        return [Span(start, stop) for start, stop in pairwise([*cuts, self.stop])]


class Tile(NamedTuple):
    """A rectangle of pixels."""

    rows: Span
    columns: Span

    @classmethod
    def whole(cls, size: Size) -> Self:
        """The rectangle that covers an image."""
        return cls(Span(0, size[0]), Span(0, size[1]))

    @property
    def size(self) -> Size:
        return self.rows.length, self.columns.length

    def of(self, image: Tensor) -> Tensor:
        """This rectangle of the last two axes."""
        return image[..., self.rows.start : self.rows.stop, self.columns.start : self.columns.stop]

    def grown(self, margin: int, size: Size) -> "Tile":
        """With `margin` more on each side, as far as an image of `size` goes."""
        spans = zip(self, size, strict=True)
        return Tile(
            *(Span(max(start - margin, 0), min(stop + margin, n)) for (start, stop), n in spans)
        )

    def within(self, outer: "Tile") -> "Tile":
        """This rectangle, counted from the corner of `outer`."""
        spans = zip(self, outer, strict=True)
        return Tile(*(Span(start - origin, stop - origin) for (start, stop), (origin, _) in spans))

    def placed(self, values: Tensor, size: Size) -> Tensor:
        """An image of `size` with `values` in this rectangle, and 0 around it."""
        if self.size == size:
            return values
        rows, columns = self
        padding = (columns.start, size[1] - columns.stop, rows.start, size[0] - rows.stop)
        return torch.nn.functional.pad(values, padding)

    def indicator(self, like: Tensor) -> Tensor:
        """(H, W), as in `like`: 1 inside this rectangle, and 0 around it."""
        return self.placed(like.new_ones(self.size), (like.shape[-2], like.shape[-1]))

    def grid(self, pixels: int, block: int = 1) -> list[list["Tile"]]:
        """Rows of tiles of about `pixels` or fewer, cut at multiples of `block`."""
        # Wide tiles have long runs of memory.
        widest = max(3 * isqrt(pixels) // 2, pixels // self.rows.length)
        columns = self.columns.split(widest, block)
        rows = self.rows.split(max(1, pixels // columns[0].length), block)
        return [[Tile(row, column) for column in columns] for row in rows]


Piece = tuple[Tensor, Tensor | None]
"""Pixels (B, C, h, w) and their mask."""
Reader = Callable[[Tile], Piece]


def checked_piece(pixels: Array, mask: Array | None) -> Piece:
    """Arrays as tensors; raise if a valid value is not finite."""
    piece = as_tensor(pixels), None if mask is None else as_tensor(mask)
    require_finite(*piece)
    return piece


def mosaic(grid: list[list[Tile]], render: Callable[[Tile], Tree]) -> Tree:
    """The image, or pytree of images, whose tiles `render` draws."""
    if len(grid) == len(grid[0]) == 1:
        return render(grid[0][0])
    height = sum(row[0].rows.length for row in grid)
    width = sum(tile.columns.length for tile in grid[0])
    return join((join((render(tile) for tile in row), width, -1) for row in grid), height, -2)


class Reach(NamedTuple):
    """How a filter depends on its surroundings."""

    halo: int
    block: int = 1  # a decimated filter is the same only at multiples of this shift
    periodic: bool = False

    @classmethod
    def of_all(cls, reaches: Iterable["Reach"]) -> Self:
        """Of filters side by side."""
        halos, blocks, periodic = zip(*reaches, strict=True)
        return cls(max(halos), lcm(*blocks), any(periodic))


class Window(NamedTuple):
    """A small image on which a filter gives, inside `core`, what it gives on the whole.

    For a periodic filter, a window at one border also holds a strip of the opposite one. The
    strips stay in their order, so the window wraps around just where the image does.
    """

    rows: list[Span]
    columns: list[Span]
    core: Tile  # in the window's own positions

    @classmethod
    def whole(cls, size: Size) -> Self:
        """All of an image."""
        return cls.of_tile(Tile.whole(size))

    @classmethod
    def of_tile(cls, tile: Tile) -> Self:
        """`tile`, without surroundings."""
        return cls([tile.rows], [tile.columns], tile.within(tile))

    @classmethod
    def around(cls, tile: Tile, size: Size, reach: Reach) -> Self:
        """The window for `tile` of an image of `size`."""
        rows, core_rows = _surround(tile.rows, size[0], reach)
        columns, core_columns = _surround(tile.columns, size[1], reach)
        return cls(rows, columns, Tile(core_rows, core_columns))

    def grid(self) -> list[list[Tile]]:
        """The rectangles of the image that the window is made of, in rows."""
        return [[Tile(row, span) for span in self.columns] for row in self.rows]

    def read(self, source: Callable[[Tile], Tree]) -> Tree:
        """The window's pixels, from a function that reads rectangles of the image."""
        return mosaic(self.grid(), source)

    def of(self, image: Tensor) -> Tensor:
        """The window's pixels, from the image."""
        return self.read(lambda tile: tile.of(image))


def _surround(span: Span, length: int, reach: Reach) -> tuple[list[Span], Span]:
    def aligned(start: int, stop: int) -> Span:
        block = reach.block
        return Span(max(start // block * block, 0), min(-(-stop // block) * block, length))

    start, stop = span.start - reach.halo, span.stop + reach.halo
    main = aligned(start, stop)
    before = [aligned(0, stop - length)] if reach.periodic and stop > length else []
    after = [aligned(start + length, length)] if reach.periodic and start < 0 else []
    spans = [*before, main, *after]
    if sum(part.length for part in spans) >= length:
        return [Span(0, length)], span
    shift = sum(part.length for part in before) - main.start
    return spans, Span(span.start + shift, span.stop + shift)
