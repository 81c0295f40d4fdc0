"""Stripes down the columns: y = gain · x + offset in each, and dead ones. Transpose for rows.

The steps from column to column show a pattern, but also the scene. What tells them apart is that
a pattern is the same in every part of a column. Images are (..., H, W), with a mask of that shape.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsure.artefacts.neighbours import highest, is_mosaic, running_median
from torchsure.support.checks import known_all_true
from torchsure.support.filters import cut, running_sum, shifts
from torchsure.support.precision import safe_divide
from torchsure.support.statistics import cumulative_sum, nan_median

_PARTS = 8
_SHORTEST = 16
_BORDER = 6  # A line this near the border is more often a picture's frame.
_WIDEST_GAP = 8
_SLOW = 1 / 8  # of the highest frequency. Below it, a scene too can be the same in all parts.
_AGREEMENT = 3.5  # standard errors
_PLAIN_ROWS = 56


class Pattern(NamedTuple):
    """Each (..., W). A column holds x + excess · y + offset, or nothing of use if it is dead."""

    excess: Tensor
    offset: Tensor
    dead: Tensor

    def taken_from(self, image: Tensor) -> Tensor:
        """x, for the image y; dead columns are still to be filled."""
        return image * (1 - self.excess[..., None, :]) - self.offset[..., None, :]

    def followed_by(self, other: "Pattern") -> "Pattern":
        """What is taken out by this one, and then by the `other`."""
        kept = 1 - other.excess
        return Pattern(
            self.excess * kept + other.excess,
            self.offset * kept + other.offset,
            self.dead | other.dead,
        )


def find_pattern(image: Tensor, valid: Tensor) -> Pattern:
    """The stripes of each band, from its rows or runs of them; zeros where there are none."""
    whole, mosaic = _fit(image, valid), is_mosaic(image)[..., None]
    if known_all_true(~mosaic):
        return whole
    planes = Pattern(*map(torch.empty_like, whole))
    for first in (0, 1):
        fitted = _fit(image[..., first::2], valid[..., first::2])
        for both, one in zip(planes, fitted, strict=True):
            both[..., first::2] = one
    return Pattern(*(torch.where(mosaic, *pair) for pair in zip(planes, whole, strict=True)))


def has_plain_stripes(image: Tensor, valid: Tensor) -> Tensor:
    """(B,): whether stripes or lines stand out of the noise of (B, C, H, W). Cheap if none do."""
    if min(image.shape[-2:]) < _SHORTEST:
        return torch.zeros(len(image), dtype=torch.bool, device=image.device)
    image = image.detach() if known_all_true(valid) else image.detach().where(valid, torch.nan)
    return _is_plain(image) | _is_plain(image.mT)


def _is_plain(image: Tensor) -> Tensor:
    """Down the columns, from a few rows of the most suspect band."""
    rows = slice(None, None, max(1, image.shape[-2] // _PLAIN_ROWS))
    suspicion, band = _suspicion(image[..., rows, :].contiguous()).max(1)
    if known_all_true(suspicion <= 1):
        return suspicion > 1
    whole = image.take_along_dim(band[:, None, None, None], 1)[:, 0]
    image = whole[:, rows]
    pattern = _fit(image, ~image.isnan())
    even = pattern.taken_from(image)
    noise = nan_median(even.diff().abs().flatten(-2))
    strength = (image - even).diff().abs().nanmean(-2).nan_to_num()
    plain = (strength.mean(-1) > noise / 2) | (strength.amax(-1) > 6 * noise) | pattern.dead.any(-1)
    return plain & (suspicion > 1) & (noise > 0) & ~is_mosaic(whole)


def _suspicion(image: Tensor) -> Tensor:
    """Above 1 where means, which cost far less than medians, hint at a pattern or at a line."""
    steps = _parts(image.diff())
    bend = steps.diff().abs().nanmean(-2)
    lines = safe_divide(bend, bend.nanmean(-1, keepdim=True)).nan_to_num()
    line = highest(lines.unbind(-2), _PARTS - 2).amax(-1)
    return torch.maximum(line / 2.5, _agreement(steps.nanmean(-2)).mean(-1) / _AGREEMENT)


def _fit(image: Tensor, valid: Tensor) -> Pattern:
    nothing = torch.zeros_like(image[..., 0, :])
    if min(image.shape[-2:]) < _SHORTEST:
        return Pattern(nothing, nothing, nothing.bool())
    image = image.where(valid, torch.nan)
    dead = _dead_lines(image)
    if not known_all_true(live := valid.any(-2) & ~dead):
        # A missing column repeats the one before it, so that the step across the gap is measured.
        places = torch.arange(image.shape[-1], device=image.device) * live
        image = image.gather(-1, places.cummax(-1).values[..., None, :].expand_as(image))
    steps = _median(_parts(image.diff()))
    lines = _unless_rougher(Pattern(*_lone_lines(image, steps), dead), image)
    if not known_all_true(lines.offset == 0):
        image = lines.taken_from(image)
        steps = _median(_parts(image.diff()))
    if known_all_true(~(striped := _recurs(steps)[..., None])):
        return lines
    excess, offset = _gains_and_offsets(image)
    rest = _unless_rougher(Pattern(excess * striped, offset * striped, dead), image)
    return lines.followed_by(rest)


def _gains_and_offsets(image: Tensor) -> tuple[Tensor, Tensor]:
    """The `excess` and `offset` of a `Pattern`."""
    level = image.nanmean(-2).nan_to_num()
    sums, weights = _step_sums(image, of_gain=True)
    # Only parts with some contrast can show a gain, so it need not show in all.
    gain = _integrated(sums, weights, caution=4) * (_agreement(sums).mean(-1, keepdim=True) > 2)
    excess = gain / (1 + gain).clamp(min=0.1)
    image = image - excess[..., None, :] * (image - level[..., None, :])
    return excess, _integrated(*_step_sums(image, of_gain=False), caution=0.5) - excess * level


def _unless_rougher(pattern: Pattern, image: Tensor) -> Pattern:
    """None if it would draw stripes into many rows, as into the walls between shuttered windows."""
    if known_all_true(pattern.offset == 0):
        return pattern
    before, after = (rows.diff().abs().nansum(-1) for rows in (image, pattern.taken_from(image)))
    kept = (after > 1.5 * before).sum(-1, keepdim=True) <= image.shape[-2] / 10
    return Pattern(pattern.excess * kept, pattern.offset * kept, pattern.dead)


def _parts(image: Tensor) -> Tensor:
    """(..., parts, rows, W), without the few rows that are left over."""
    return torch.unflatten(image[..., : image.shape[-2] // _PARTS * _PARTS, :], -2, (_PARTS, -1))


def _median(image: Tensor) -> Tensor:
    """Down each column."""
    return nan_median(image.mT)


def _smoothed(signal: Tensor, width: int, axis: int = -1) -> Tensor:
    extended = cut(signal, -(width // 2), signal.shape[axis] + width // 2, axis, "symmetric")
    return running_sum(extended, width, axis) / width


def _profile(steps: Tensor) -> Tensor:
    return cumulative_sum(pad(steps, (1, 0)))


def _agreed(parts: Tensor) -> Tensor:
    """The value nearest to 0 if the parts agree in sign, else 0. Half of them may be missing."""
    lowest = parts.nan_to_num(torch.inf).amin(-2).clamp(min=0)
    highest = parts.nan_to_num(-torch.inf).amax(-2).clamp(max=0)
    return torch.where(parts.isnan().sum(-2) <= _PARTS // 2, lowest + highest, 0)


def _inside(lines: Tensor) -> Tensor:
    return pad(lines[..., _BORDER:-_BORDER], (_BORDER, _BORDER))


def _agreement(steps: Tensor) -> Tensor:
    """A sign test, in standard errors: how each part's fine detail follows that of the others."""
    detail = (steps - _smoothed(steps.nan_to_num(), 7)).nan_to_num()
    votes = detail.sign() * (detail.sum(-2, keepdim=True) - detail).sign()
    return safe_divide(votes.sum(-1), votes.abs().sum(-1).sqrt())


def _recurs(steps: Tensor) -> Tensor:
    """Whether a pattern shows in every part that is not mostly missing."""
    follows = _agreement(steps) > _AGREEMENT
    present = (~steps.isnan()).sum(-1) >= steps.shape[-1] / 3
    return (follows | ~present).all(-1) & follows.any(-1)


def _lone_lines(image: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """The `excess` and `offset` of narrow lines that stand out of every part's median `steps`."""
    profile = _profile(steps.nan_to_num())
    heights = profile - running_median(profile, 7, [-1])
    heights = heights.where(~pad(steps, (1, 0)).isnan(), torch.nan)
    usual = nan_median(steps.abs().flatten(-2))[..., None]
    found = _inside(_agreed(heights).abs() > 3 * usual)
    if known_all_true(~found):
        return torch.zeros_like(profile[..., 0, :]), torch.zeros_like(profile[..., 0, :])
    height, brightness = _median(heights), _median(_parts(image))
    contrast, rise = (each - each.nanmean(-2, keepdim=True) for each in (brightness, heights))
    product, energy = (contrast * rise).nansum(-2), contrast.square().nansum(-2)
    # As far as the height follows the brightness from part to part, it is a gain.
    follows = safe_divide(product.square(), energy * rise.square().nansum(-2))
    excess = (safe_divide(product, energy) * (3 * follows - 1).clamp(0, 1)).clamp(max=0.8) * found
    offset = _median(heights - excess[..., None, :] * brightness).where(found, 0)
    # A horizon or a shore is still rougher than what lies on one side of it.
    rest = Pattern(excess, offset, found).taken_from(image).diff().abs().nanmean(-2)
    far_left, *_, left, right, _, _, _, far_right = shifts(pad(rest, (5, 5)), 10, -1)
    rough = torch.maximum(left, right) - 1.5 * torch.fmin(far_left, far_right) > height.abs() / 10
    return excess * ~rough, offset * ~rough


def _dead_lines(image: Tensor) -> Tensor:
    """Columns that are stuck between live ones, or that stray from their neighbours throughout."""

    def scatter(values: Tensor) -> Tensor:
        centred = values - _median(values)[..., None, :]
        return torch.minimum(*(_parts(each).abs().nanmean(-2) for each in (values, centred)))

    usual = pad(scatter(image.diff()), (5, 6), value=torch.nan).unfold(-1, 11, 1)
    straying = scatter(image - running_median(image, 5, [-1])) - 3 * nan_median(usual)
    change = image.diff(dim=-2)
    changing = change.where(change.isnan(), change != 0).nanmean(-2)
    near = pad(changing > 0.5, (_WIDEST_GAP, _WIDEST_GAP)).unfold(-1, _WIDEST_GAP + 1, 1).any(-1)
    stuck = (changing < 0.1) & near[..., :-_WIDEST_GAP] & near[..., _WIDEST_GAP:]
    return _inside(stuck | ((straying > 0).sum(-2) >= _PARTS - 2))


def _step_sums(image: Tensor, *, of_gain: bool) -> tuple[Tensor, Tensor]:
    """Each part's weighted sum of steps, and of weights. Smooth places weigh most.

    The step in gain is the slope of the step against brightness.
    """
    steps = image.diff()
    valid = ~steps.isnan()
    residual = (steps - _median(steps)[..., None, :]).nan_to_num()
    steps, brightness = steps.nan_to_num(), (image[..., 1:] - steps / 2).nan_to_num()
    for _ in range(2):
        energy = _smoothed(_smoothed(residual.square(), 5, -2), 9)
        usual = nan_median(energy.where(energy * valid > 0, torch.nan)[..., ::3].flatten(-2))
        usual = usual.nan_to_num(1)[..., None, None]
        weight = valid / (1 + energy / usual) / (1 + residual.square() / (8 * usual)).square()
        share = safe_divide(weight, weight.sum(-2, keepdim=True))
        residual = steps - (share * steps).sum(-2, keepdim=True)
        sums = weight * steps, weight
        if of_gain:
            contrast = brightness - (share * brightness).sum(-2, keepdim=True)
            sums = weight * contrast * residual, weight * contrast.square()
            residual = residual - contrast * safe_divide(*(s.sum(-2, keepdim=True) for s in sums))
        residual = residual * valid
    return _parts(sums[0]).sum(-2), _parts(sums[1]).sum(-2)


def _integrated(sums: Tensor, weights: Tensor, caution: float) -> Tensor:
    """The pattern, (..., W), by a Wiener filter of the summed steps.

    How the parts differ gives the scene's spectrum, which counts `caution` times.
    """
    total = weights.sum(-2, keepdim=True)
    steps = safe_divide(sums.sum(-2, keepdim=True), total)
    errors = safe_divide(sums - steps * weights, total - weights / 2)
    # A step far above those near it is an edge in the scene, the sooner if the parts dispute it.
    size = steps.abs() + 8 * errors.square().sum(-2, keepdim=True).sqrt()
    usual = nan_median(pad(size, (31, 31), value=torch.nan).unfold(-1, 63, 1))
    trust = 1 / (1 + safe_divide(size, 5 * usual) ** 16)
    profiles = _profile(torch.cat([steps, errors], -2) * trust)
    spectra = torch.fft.rfft(torch.cat([profiles, profiles.flip(-1)], -1))
    power = spectra.abs().square()
    gain = _wiener_gain(power[..., 0, :], caution * power[..., 1:, :].sum(-2))
    pattern: Tensor = torch.fft.irfft(gain * spectra[..., 0, :])[..., : profiles.shape[-1]]
    return pattern


def _wiener_gain(measured: Tensor, scene: Tensor) -> Tensor:
    """From the power spectra of a profile, and of the scene's share in it.

    The pattern's is the rest, and is taken to stay level at slow frequencies.
    """
    count = measured.shape[-1]
    frequency = torch.linspace(0, 1, count, dtype=measured.dtype, device=measured.device)
    # Smooth the spectra of the steps, which are far flatter than those of their sums.
    tilt = (frequency * torch.pi / 2).sin().square() + 1e-3
    both, scene = (_smoothed(power * tilt, 15) / tilt for power in (measured, scene))
    pattern = (both - scene).clamp(min=0)
    level = nan_median(pattern[..., int(count * _SLOW) : int(count * 2 * _SLOW)])[..., None]
    pattern = torch.where(frequency < _SLOW, 1.5 * level, pattern)
    gain = safe_divide(pattern, torch.maximum(both, pattern + scene))
    # A pattern that repeats, as a scanner's detectors do, is a peak even among slow frequencies.
    around = nan_median(pad(measured * tilt, (15, 15), value=torch.nan).unfold(-1, 31, 1)) / tilt
    peak = measured > 25 * torch.maximum(around, scene)
    return torch.where(peak & (frequency > _SLOW / 4), 1, gain)
