"""Missing values: which pixels count, and what a filter sees in place of the others."""

import torch
from torch import Tensor

from torchsure.support.filters import correlate, pad
from torchsure.support.precision import safe_divide

_FILL_STEPS = (1, 2, 4, 8)
FILL_REACH = sum(_FILL_STEPS)


def complete_pixels(mask: Tensor, present: Tensor | None = None) -> Tensor:
    """(B, 1, H, W): the pixels that are valid in every channel that has any valid value.

    `present`, (B, C), names those channels where `mask` is only a window of the image.
    """
    present = mask.any((-2, -1)) if present is None else present
    return in_every_channel(mask | ~present[..., None, None]) & in_any_channel(mask)


def in_every_channel(condition: Tensor) -> Tensor:
    """(B, C, H, W) to (B, 1, H, W). Along this axis, `all` takes ten times as long on a CPU."""
    return condition.amin(-3, True)


def in_any_channel(condition: Tensor) -> Tensor:
    """As `in_every_channel`, for `any`."""
    return condition.amax(-3, True)


def masked_mean(
    values: Tensor, counted: Tensor, axes: int | tuple[int, ...], keepdim: bool = False
) -> Tensor:
    """Along `axes`, of the values that are `counted`; 0 where none is."""
    return safe_divide((values * counted).sum(axes, keepdim), counted.sum(axes, keepdim))


def fill_masked(image: Tensor, mask: Tensor) -> Tensor:
    """Replace each masked value by a mean of the nearest valid ones, so that no edge arises.

    Values farther than `FILL_REACH` from any valid one become 0.
    """
    filled = torch.where(mask, image, 0)
    blurred = torch.stack([filled, mask.to(image.dtype)])
    known = mask
    for step in _FILL_STEPS:
        blurred = pad(blurred, step, "symmetric")
        for axis in (-2, -1):
            blurred = correlate(blurred, (1, 2, 1), axis, step)
        total, weight = blurred.unbind()
        filled = torch.where(known, filled, total / weight.clamp(min=1))
        known = weight > 0
    return filled
