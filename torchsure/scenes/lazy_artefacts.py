"""Stripes and spikes out of a Dask array, as a graph that comes before the denoiser's."""

from functools import partial
from itertools import accumulate, pairwise, product
from math import prod
from typing import Any

import numpy as np

from torchsure.artefacts import removal
from torchsure.artefacts.removal import HALO, Stripes
from torchsure.support.extras import needs_extra
from torchsure.support.images import Array
from torchsure.support.tiles import Piece, Tile, checked_piece

with needs_extra("dask"):
    import dask.array as da
    from dask.delayed import delayed

Lazy = Any  # a Dask array, or a delayed value
_Index = tuple[slice | list[int], ...]
_ALL = slice(None)


def cleaned_lazily(
    pixels: Lazy, mask: Lazy | None, remove: tuple[str, ...], axis: int | None, dtype: np.dtype[Any]
) -> Lazy:
    """`pixels`, (..., C, H, W), without what `remove` names. `axis` runs over a stack's frames."""
    shape, grid = pixels.shape[-3:], removal.tiles_of(pixels.shape[-3:])
    rows, columns = (removal.sampled_lines(length, shape[0]) for length in shape[1:])

    def read(frames: _Index, *within: slice | list[int]) -> Lazy:
        parts = (
            x if x is None else x[(*frames, _ALL, *within)].rechunk(-1) for x in (pixels, mask)
        )
        return delayed(checked_piece)(
            *(x if x is None else x.to_delayed(optimize_graph=False).item() for x in parts)
        )

    def samples(frames: _Index) -> list[Lazy]:
        return [read(frames, rows, _ALL), read(frames, _ALL, columns)]

    shared: dict[str, Lazy] = {}

    def shared_by(frames: _Index) -> Lazy:
        if axis is None:
            return None
        few = (*frames[:axis], removal.sharing_frames(pixels.shape[axis]), *frames[axis + 1 :])
        if (key := str(few)) not in shared:
            means = (delayed(removal.mean_frame)(sample, axis) for sample in samples(few))
            shared[key] = delayed(Stripes.of_samples)(*means)
        return shared[key]

    def cleaned(frames: tuple[slice, ...]) -> Lazy:
        stripes = None
        if "stripes" in remove:
            stripes = delayed(Stripes.of_samples)(*samples(frames), shared_by(frames))

        def block(tile: Tile) -> Lazy:
            window = tile.grown(HALO, shape[1:])
            task = delayed(partial(_cleaned, tile, window, spikes="spikes" in remove), pure=False)
            piece = read(frames, *(slice(*span) for span in window))
            own = (*(s.stop - s.start for s in frames), shape[0], *(s.length for s in tile))
            return da.from_delayed(task(piece, stripes), own, dtype)

        return da.block([[block(tile) for tile in row] for row in grid])

    # Small images go a chunk of them at a time, and large ones a tile at a time.
    small = len(grid) == len(grid[0]) == 1
    counts = [chunks if small else [1] * sum(chunks) for chunks in pixels.chunks[:-3]]
    groups = [[slice(*span) for span in pairwise(accumulate(own, initial=0))] for own in counts]
    blocks = np.empty(prod(map(len, groups)), object)
    for index, frames in enumerate(product(*groups)):
        blocks[index] = cleaned(frames)
    return da.block(blocks.reshape(*map(len, groups), 1, 1, 1).tolist())


def _cleaned(
    tile: Tile, window: Tile, piece: Piece, stripes: Stripes | None, *, spikes: bool
) -> Array:
    image = removal.clean(piece, window, stripes, spikes=spikes).image
    return tile.within(window).of(image).numpy()
