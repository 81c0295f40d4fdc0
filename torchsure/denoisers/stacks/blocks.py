"""The parts in which a stack is read: for its noise, for its weights, and to be denoised."""

from math import ceil, isqrt, prod
from typing import NamedTuple

from torchsure.noise.sampling import SAMPLE_SIDE, sample_window
from torchsure.support.tiles import Reach, Span, Tile, Window

StackShape = tuple[int, int, int, int]  # (Z, C, H, W)

_FRAMES = 16
"""In a block, at least: its neighbouring frames are denoised with it, and that should pay."""
_OVERLAP = Reach(halo=64, block=32)
_PROBE_SIDE = 48
_PROBED_SHARE, _FEWEST_PROBES, _MOST_PROBES = 1 / 8, 2, 24
_EVEN_STEPS = (0.8192, 0.6710, 0.5497)
"""Multiples of these, modulo 1, fill a cube evenly: the powers of the root of x⁴ + x³ = 1."""


class Block(NamedTuple):
    """A window of some frames, of which the `core_frames` and the window's core are wanted."""

    frames: Span
    window: Window
    core_frames: Span  # in the block's own positions

    @classmethod
    def of(cls, frames: Span, window: Window) -> "Block":
        """All of whose frames are wanted."""
        return cls(frames, window, Span(0, frames.length))


class Place(NamedTuple):
    """Frames, and a rectangle of them."""

    frames: Span
    tile: Tile


def places(shape: StackShape, values: int, step: int) -> list[list[list[Place]]]:
    """A grid of places of about so many `values`, whose frames begin at multiples of `step`."""
    count, channels, *size = shape
    frames = Span(0, count).split(max(_FRAMES, values // prod(shape[1:])), step)
    pixels = max(values // (channels * frames[0].length), (2 * _OVERLAP.halo) ** 2)
    grid = Tile.whole((size[0], size[1])).grid(pixels, 256)
    return [[[Place(span, tile) for tile in row] for row in grid] for span in frames]


def block_around(place: Place, shape: StackShape, halo: int) -> Block:
    """`place`, with its surroundings and `halo` more frames on each side."""
    start, stop = place.frames
    frames = Span(max(start - halo, 0), min(stop + halo, shape[0]))
    window = Window.around(place.tile, shape[2:], _OVERLAP)
    return Block(frames, window, Span(start - frames.start, stop - frames.start))


def noise_blocks(shape: StackShape) -> list[list[Block]]:
    """Single frames from all over the stack, to be laid out as one image in these rows."""
    count, _, *size = shape
    window = sample_window((size[0], size[1]), blocks=8 // min(4, ceil(count**0.5)))
    most_rows, most_columns = (SAMPLE_SIDE // span.length for span in window.core)
    rows = min(most_rows, isqrt(count), 8)
    columns = min(most_columns, count // rows, 8)
    starts = [(2 * index + 1) * count // (2 * rows * columns) for index in range(rows * columns)]
    blocks = [Block.of(Span(start, start + 1), window) for start in starts]
    return [blocks[row * columns : (row + 1) * columns] for row in range(rows)]


def probe_blocks(shape: StackShape) -> list[Block]:
    """Equal boxes from all over the stack, on which SURE weighs the ways to denoise it."""
    extent = (shape[0], *shape[2:])
    box = (min(shape[0], _FRAMES), *(min(side, _PROBE_SIDE) for side in shape[2:]))
    fewest = _FEWEST_PROBES * _FRAMES // box[0]
    if prod(extent) <= 2 * fewest * prod(box):
        return [Block.of(Span(0, shape[0]), Window.whole(shape[2:]))]
    count = max(fewest, min(round(_PROBED_SHARE * prod(extent) / prod(box)), _MOST_PROBES))
    blocks = []
    for index in range(count):
        shares = [(0.5 + index * step) % 1 for step in _EVEN_STEPS]
        starts = [int(s * (n - own + 1)) for s, n, own in zip(shares, extent, box, strict=True)]
        starts[1:] = [start // 2 * 2 for start in starts[1:]]  # as a colour mosaic needs
        frames, *tile = (Span(start, start + own) for start, own in zip(starts, box, strict=True))
        blocks.append(Block.of(frames, Window.of_tile(Tile(*tile))))
    return blocks
