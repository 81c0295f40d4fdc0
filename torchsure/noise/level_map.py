"""The level of the noise at each pixel of a window, from a map of pixels or of cells."""

import torch
from torch import Tensor

from torchsure.support.resampling import sampled_at
from torchsure.support.tiles import Window

CELL = 8
"""The side in pixels of a cell of an estimated map."""


def levels_within(levels: Tensor, window: Window, cell: int) -> Tensor:
    """(..., h, w) at the pixels of `window`. An axis of length 1 broadcasts, and stays so."""
    for axis, spans in ((-2, window.rows), (-1, window.columns)):
        if levels.shape[axis] == 1:
            continue
        if cell == 1:
            parts = [levels.narrow(axis, span.start, span.length) for span in spans]
            levels = torch.cat(parts, axis) if len(parts) > 1 else parts[0]
        else:
            pixels = torch.cat([torch.arange(*span, device=levels.device) for span in spans])
            levels = sampled_at(levels, (pixels + 0.5) / cell - 0.5, axis)
    return levels
