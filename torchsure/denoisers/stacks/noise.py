"""One noise for a whole stack. Only what it has for each pixel has a row for each frame."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchsure.noise.mixed import only_chain
from torchsure.noise.model import Noise
from torchsure.noise.steps.base import Step
from torchsure.noise.steps.level_map import EstimatedMap
from torchsure.support.checks import known_all_true, violated
from torchsure.support.chunks import Tree, map_tensors
from torchsure.support.filters import correlate, cut
from torchsure.support.precision import safe_divide, safe_sqrt
from torchsure.support.tiles import Piece, Span

_STEADYING_ROUNDS = 12
_REAL_CHANGE = 1.4
"""A frame's level that is so many times its neighbours' is no error of the estimate."""


def shared_noise(noise: Noise) -> Noise:
    """From a row for each frame. Levels that differ between the frames go into a map."""
    if noise.choice is not None:
        _require_shared("kind", noise.choice)
        noise = only_chain(noise, int(noise.choice[0]))
    if violated((std := noise.std) == std[:1]) and noise.kind == "white":
        common = safe_sqrt(std.square().mean(0, True)).expand_as(std)
        noise = replace(noise, std=common).times(safe_divide(std, common)[..., None, None])  # type: ignore[call-arg]

    def shared(step: Step) -> Step:
        for (key,), rows in pytree.tree_leaves_with_path(step):
            if (name := str(key).lstrip(".")) not in step.per_pixel:
                _require_shared(name, rows)
        return _first_row(step).map_pixels(lambda _, own: own, step)

    return replace(_first_row(noise), chains=noise.map_steps(shared).chains)


def with_steady_map(noise: Noise) -> Noise:
    """An estimated map that flickers would make a still scene differ from frame to frame."""

    def steady(step: Step) -> Step:
        if not isinstance(step, EstimatedMap):
            return step
        # The level is better known from the stack's sample than from any one frame.
        squares, cells = (
            x.sum((0, 2, 3), True) for x in (step.relative.square(), step.relative > 0)
        )
        own = step.relative * safe_sqrt(safe_divide(cells, squares))
        sums = torch.stack([own, (own > 0).to(own)])
        for _ in range(_STEADYING_ROUNDS):
            sums = correlate(cut(sums, -1, len(own) + 1, 1, "symmetric"), (1, 1, 1), 1)
        mean = safe_divide(sums[0], sums[1])
        return replace(step, relative=mean.clamp(own / _REAL_CHANGE, own * _REAL_CHANGE))

    return noise.map_steps(steady)


def in_frames(noise: Noise, frames: Span) -> Noise:
    """The noise of some frames."""
    return noise.map_steps(lambda step: step.map_pixels(lambda rows: rows[slice(*frames)]))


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


def _require_shared(name: str, rows: Tensor) -> None:
    if violated(rows == rows[:1]):
        raise ValueError(
            f"the frames of a stack share their noise, but its {name} differs between them; "
            "give one for all, or sigma=None to estimate it from the whole stack"
        )


def _first_row(tree: Tree) -> Tree:
    return map_tensors(lambda rows: rows[:1], tree)


def _full(pixels: Tensor) -> Tensor:
    return torch.ones_like(pixels, dtype=torch.bool)
