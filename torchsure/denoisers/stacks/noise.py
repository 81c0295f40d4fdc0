"""One noise for a whole stack. Only its map has a row for each frame."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsure.noise.model import Noise
from torchsure.support.checks import known_all_true, violated
from torchsure.support.chunks import map_tensors
from torchsure.support.precision import safe_divide, safe_sqrt
from torchsure.support.tiles import Piece, Span


def shared_noise(noise: Noise) -> Noise:
    """From a row for each frame. Levels that differ between the frames go into the map."""
    for name in ("correlation", "gain", "offset", "bands"):
        if (rows := getattr(noise, name)) is not None and violated(rows == rows[:1]):
            raise ValueError(
                f"the frames of a stack share their noise, but its {name} differs between them; "
                "give one for all, or sigma=None to estimate it from the whole stack"
            )
    relative, first = noise.relative, map_tensors(lambda rows: rows[:1], noise)
    if not violated(noise.std == noise.std[:1]):
        return replace(first, relative=relative)
    if noise.gain is not None:
        raise ValueError("the frames of a stack share their read noise; give one sigma for all")
    std = safe_sqrt(noise.std.square().mean(0, True))
    by_frame = safe_divide(noise.std, std)[..., None, None]
    relative = by_frame if relative is None else by_frame.to(relative) * relative
    return replace(first, std=std, relative=relative)


def in_frames(noise: Noise, frames: Span) -> Noise:
    """The noise of some frames."""
    return (
        noise if noise.relative is None else replace(noise, relative=noise.relative[slice(*frames)])
    )


def by_frame(noise: Noise, count: int) -> Noise:
    """With a row for each of `count` frames."""
    return map_tensors(lambda rows: rows.expand(count, *rows.shape[1:]), noise)


def without_blank_frames(piece: Piece) -> Piece:
    """A constant frame, such as one that was dropped, has no noise and nothing to lend: mask it."""
    pixels, mask = piece
    values = pixels if pixels.is_floating_point() else pixels.float()
    high, low = (
        values if mask is None else torch.where(mask, values, limit)
        for limit in (-torch.inf, torch.inf)
    )
    varying = (high.amax((2, 3)) > low.amin((2, 3))).any(1)[:, None, None, None]
    if known_all_true(varying):
        return piece
    return pixels, varying.expand_as(pixels) if mask is None else mask & varying


def side_by_side(pieces: list[Piece], axis: int) -> Piece:
    """Pieces with the same frames, as one."""
    if len(pieces) == 1:
        return pieces[0]
    pixels = torch.cat([own for own, _ in pieces], axis)
    if all(mask is None for _, mask in pieces):
        return pixels, None
    return pixels, torch.cat([_full(own) if mask is None else mask for own, mask in pieces], axis)


def _full(pixels: Tensor) -> Tensor:
    return torch.ones_like(pixels, dtype=torch.bool)
