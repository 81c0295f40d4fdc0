"""Spikes: values far above or below their neighbours, and sharper than optics can draw them.

As in van Dokkum (2001), a height above the median counts against both the noise and the fine
structure beneath it, and a track grows from its highest pixels. Here the noise is measured in the
neighbourhood, so no gain is needed. Images are (..., H, W), with a mask of that shape.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsure.artefacts.neighbours import (
    BOTH_AXES,
    beside,
    by_colour,
    dilated,
    filled,
    highest,
    mended,
    running_median,
)
from torchsure.support.checks import known_all_true
from torchsure.support.chunks import map_chunks
from torchsure.support.filters import box_sum, pad, shifts

# Heights, in units of the usual height of the neighbourhood.
_SINGLE, _LEAD, _TRACK, _TRACK_EDGE = 4.5, 3.3, 12, 3
_TRACK_STEPS = 3
# Distances from the neighbours, in units of their range; and a share of the pixels.
_OUTLYING, _FAR, _RARE = 2.5, 5, 1 / 1500
_NOISE_WINDOW, _SALT_WINDOW, _CROWD_WINDOW = 15, 21, 41


def find_spikes(image: Tensor, valid: Tensor) -> Tensor:
    """True at hot and dead pixels, salt and pepper, and the tracks of cosmic rays."""
    return by_colour(_find, filled(image.detach(), valid), valid)


def without_plain_spikes(image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """(B, C, H, W) with its `plain_spikes` filled in, and (B,): whether it had any."""
    spikes = plain_spikes(image.detach(), valid)
    if not known_all_true(~spikes):
        image = torch.where(spikes, mended(image, valid & ~spikes), image)
    return image, spikes.flatten(1).any(1)


def plain_spikes(image: Tensor, valid: Tensor) -> Tensor:
    """(B, C, H, W): the spikes of those images in which they are plain. It is cheap if none are.

    They are plain if three pixels, and one in 100,000, are spikes beyond doubt.
    """
    least = max(3, image.shape[1:].numel() // 100_000)
    known = image if known_all_true(valid) else image.where(valid, torch.nan)
    striking = map_chunks(_is_striking, known.flatten(0, 1)).reshape(image.shape)
    if known_all_true(striking.sum((-3, -2, -1)) < least):
        return torch.zeros_like(striking)
    spikes = map_chunks(find_spikes, image.flatten(0, 1), valid.expand_as(image).flatten(0, 1))
    spikes = spikes.view(image.shape)
    peaks = spikes & (image == dilated(image, 3))  # A track counts about once.
    photons = _are_photons(peaks, known.where(~spikes, torch.nan))
    plain = ((spikes & striking).sum((-3, -2, -1)) >= least) & ~photons
    return spikes & plain[:, None, None, None]


def _are_photons(spikes: Tensor, rest: Tensor) -> Tensor:
    """(B,): whether the spikes draw a scene by their density, and the `rest` has none."""

    def cells(image: Tensor) -> Tensor:
        rows = (part.tensor_split(4, -1) for part in image.tensor_split(4, -2))
        return torch.stack([cell.nanmean(BOTH_AXES) for row in rows for cell in row], -1)

    counts = cells(spikes.to(rest.dtype)).sum(1) * spikes.shape[-2:].numel() / 16
    levels = cells(rest)
    contrast = (levels - levels.nanmean(-1, keepdim=True)).abs().nanmean((1, 2))
    flat = contrast < rest.diff().abs().nanmean((1, 2, 3)) / 2
    uneven = counts.var(-1) > 2 * counts.mean(-1)  # Chance alone makes them equal.
    return flat & uneven & (spikes.flatten(1).sum(1) > spikes.shape[1:].numel() / 500)


def _is_striking(image: Tensor) -> Tensor:
    """Whether a pixel lies farther outside the range of its neighbours than even speckle does."""

    pixels = image.shape[-2:].numel()

    def is_common(found: Tensor, share: float) -> Tensor:
        return found.sum(BOTH_AXES, keepdim=True, dtype=torch.int32) > share * pixels

    padded = pad(image, 1, "symmetric")
    top, bottom = (_over_ring(extreme, padded) for extreme in (torch.maximum, torch.minimum))
    spread = top - bottom
    margin = torch.maximum(image - top, bottom - image) * spread.sign()
    usual = spread.nanmean(BOTH_AXES, keepdim=True)
    suspect = is_common(margin > _OUTLYING * spread, _RARE) | is_common(margin > _FAR * usual, 0)
    if known_all_true(~suspect):
        return suspect.expand_as(image)
    nearby = sum(view for axis in BOTH_AXES for view in beside(spread, 3, axis, 3)[::2]) / 4
    ranges = margin / spread.clamp(min=usual.clamp(min=nearby))
    outlying = ranges > _OUTLYING
    # Salt and pepper can be so dense that they set the usual range, but they have just two values.
    apart = margin > 3 * spread
    darkest = image.where(apart, torch.inf).amin(BOTH_AXES, keepdim=True)
    brightest = image.where(apart, -torch.inf).amax(BOTH_AXES, keepdim=True)
    salt = apart & ((image == darkest) | (image == brightest))
    return (ranges > _FAR) | outlying & is_common(outlying, _RARE) | salt & is_common(salt, 1 / 500)


def _find(image: Tensor, valid: Tensor) -> Tensor:
    down, across = (running_median(image, 5, [axis]) for axis in BOTH_AXES)
    base = running_median(down, 5, [-1])
    background = running_median(base, 5, BOTH_AXES, step=2)
    relief = dilated(base, 5) + dilated(-base, 5)

    def bright(sign: int) -> Tensor:
        height, structure = sign * (image - base) * valid, sign * (base - background)
        skirt = torch.minimum(sign * (down - background), sign * (across - background))
        return _find_bright(sign * image, height, structure, torch.maximum(relief, 1.3 * skirt))

    return bright(1) | bright(-1)


def _find_bright(image: Tensor, height: Tensor, structure: Tensor, relief: Tensor) -> Tensor:
    """`height` is above the median, which itself has that `structure`.

    The `relief` is what a track must tower over: the median's range nearby, or the skirt that a
    star has along both axes.
    """
    height = height.clamp(min=0)
    extreme = (image >= dilated(image, _SALT_WINDOW)) & (height > 0)
    usual = _usual_height(height * ~extreme)
    ring = _ring(torch.nn.functional.pad(image, (1, 1, 1, 1), value=-torch.inf))
    lead = image - highest(ring, 2)  # over all neighbours but one, as spikes come in pairs
    sharp = height > 4 * structure  # A star lifts the median beneath it.
    score = torch.minimum(height / _SINGLE, lead / _LEAD) / usual * (sharp & (lead > height / 2))
    # Among sure spikes, a doubtful one is more likely a spike too.
    crowded = _window_sum((score > 1.8).to(image.dtype), _CROWD_WINDOW) >= 2
    single = score > torch.where(crowded, 0.72, 1)
    track = height > torch.maximum(_TRACK * usual, 5 * relief)
    for border in (slice(2), slice(-2, None)):  # A line along it is a picture's frame.
        track[..., border, :] = track[..., border] = False
    track_edge = (height > _TRACK_EDGE * usual) & sharp
    for _ in range(_TRACK_STEPS):
        track = dilated(track, 3) & track_edge
    # A window can hold five of these extremes only if they have the very same value, as salt does.
    grains = extreme & (lead > height / 2) & (height > 4 * usual)
    salty = dilated(_window_sum(grains.to(image.dtype), _SALT_WINDOW), _SALT_WINDOW) > 4
    # Charge spreads a little, and a faint rim would be filled back into the track.
    rim = (_window_sum(track.to(image.dtype), 3) >= 2) & (height > usual) & sharp
    return single | track | torch.where(salty, extreme, rim)


def _ring(padded: Tensor) -> list[Tensor]:
    """The eight neighbours of each pixel, from an image with a margin of one."""
    rows = shifts(padded, 3, -2)
    views = [view for row in rows for view in shifts(row, 3, -1)]
    return views[:4] + views[5:]


def _over_ring(combine: Callable[[Tensor, Tensor], Tensor], padded: Tensor) -> Tensor:
    """`combine` over the `_ring`, in four steps."""
    left, centre, right = shifts(padded, 3, -1)
    sides = combine(left, right)
    above, _, below = shifts(combine(sides, centre), 3, -2)
    return combine(combine(above, below), sides[..., 1:-1, :])


def _window_sum(image: Tensor, width: int) -> Tensor:
    return box_sum(pad(image, width // 2, "symmetric"), width)


def _usual_height(height: Tensor) -> Tensor:
    """The root mean square of the positive heights nearby, but for those far above the rest.

    Leaving out the zeros makes it a photon's height where photons are rare. With no height to go
    by, it is infinite.
    """

    def mean(values: Tensor, weight: Tensor) -> Tensor:
        return _window_sum(values * weight, _NOISE_WINDOW) / _window_sum(weight, _NOISE_WINDOW)

    positive = height.sign()
    geometric = mean((height + (1 - positive)).log(), positive).exp()
    usual = mean(height.square(), positive * (height < 10 * geometric))
    return usual.sqrt().nan_to_num(torch.inf)
