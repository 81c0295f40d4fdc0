"""The network on any number of components, of any size."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsure.prior.network import REACH, SLOTS, STRIDE
from torchsure.prior.runaway import warn_of_runaways, without_runaways
from torchsure.support.chunks import budget, is_eager_cpu, map_chunks
from torchsure.support.filters import pad_to_multiple
from torchsure.support.fixed import Frozen
from torchsure.support.heap import release_freed_memory
from torchsure.support.images import size_of
from torchsure.support.tiles import Reach, Tile, Window, mosaic

NETWORK_REACH = Reach(REACH, STRIDE)
_TILE_PIXELS = 720**2
"""On a CPU. It bounds the features at about 300 MB, and a smaller tile is mostly surroundings."""
_CHUNK_PIXELS = 2**17


def network_noise(
    network: nn.Module, pixels: Tensor, active: Tensor, region: Tile | None = None
) -> Tensor:
    """The noise in `region` of components (B, K, H, W) at unit noise, the strongest first.

    The others go through the network in pairs, each pair beside the strongest. A component whose
    `active`, (B, K), is 0 has no noise.
    """
    size, count = size_of(pixels), pixels.shape[1]

    def in_groups(groups: Tensor) -> Tensor:
        noise = network(pad_to_multiple(groups, STRIDE))
        if not isinstance(network, Frozen):  # A GPU waits for this check, so the default has none.
            warn_of_runaways(noise)
        return Tile.whole(size_of(groups)).of(without_runaways(noise))

    def render(tile: Tile) -> Tensor:
        if size[0] * size[1] > _TILE_PIXELS and is_eager_cpu(pixels):
            release_freed_memory()
        window = Window.around(tile, size, NETWORK_REACH)
        groups = _grouped(window.of(pixels))
        noise = map_chunks(in_groups, groups.flatten(0, 1), values=groups.shape[2] * _CHUNK_PIXELS)
        noise = window.core.of(noise).unflatten(0, groups.shape[:2])
        return torch.cat([noise[:, 0, :1], noise[:, :, 1:].flatten(1, 2)[:, : count - 1]], 1)

    grid = (region or Tile.whole(size)).grid(budget(pixels, _TILE_PIXELS), STRIDE)
    return mosaic(grid, render) * active.to(pixels)[..., None, None]


def _grouped(pixels: Tensor) -> Tensor:
    """(B, groups, at most 3, H, W)."""
    if pixels.shape[1] <= SLOTS:
        return pixels[:, None]
    groups = pixels.shape[1] // 2
    pairs = pad(pixels[:, 1:], (0, 0, 0, 0, 0, 2 * groups + 1 - pixels.shape[1]))
    strongest = pixels[:, None, :1].expand(-1, groups, -1, -1, -1)
    return torch.cat([strongest, pairs.unflatten(1, (groups, 2))], 2)
