"""The marks of JPEG. What compression has lost is an error that no model of the noise sees."""

import torch
from torch import Tensor

from torchsure.noise.sampling import SAMPLE_BLOCK
from torchsure.support.precision import safe_divide
from torchsure.support.statistics import nan_median

_BLOCK = 8
_VISIBLE = 1.1


def shows_blocks(images: Tensor) -> Tensor:
    """(B,): whether the steps between pixels of (B, C, H, W) are larger at every eighth one."""
    brightness, found = images.mean(1), []
    for planes in (brightness, brightness.mT):
        steps = planes.diff(prepend=planes[..., :1]).abs()
        # Edges of the scene would outweigh the grid.
        profile = steps.minimum(1.5 * steps.mean((1, 2), True)).mean(1)
        # A large image's sample is put together of blocks, each with its own phase of the grid.
        stretch = min(SAMPLE_BLOCK, profile.shape[1] // _BLOCK * _BLOCK)
        if stretch < 4 * _BLOCK:
            return torch.zeros_like(profile[:, 0], dtype=torch.bool)
        phases = profile.unfold(1, stretch, stretch).unflatten(2, (-1, _BLOCK))
        # A grid has a line in every block. The edges of a drawing have one in a few.
        phases = phases.quantile(0.25, 2)
        contrast = nan_median(safe_divide(phases.amax(2), phases.mean(2)))
        found.append(contrast > _VISIBLE + 2 * (planes.shape[1] * stretch / _BLOCK) ** -0.5)
    return torch.stack(found).all(0)
