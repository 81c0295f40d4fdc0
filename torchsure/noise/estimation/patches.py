"""The level of spatially white noise, from the flattest patches of all channels jointly.

Texture looks like noise in one channel alone. Across channels it repeats and the noise does not,
so the patches' covariance has many eigenvalues that hold noise only.
"""

from math import isqrt

import torch
from torch import Tensor

from torchsure.noise.estimation.other_bands import FEWEST_BANDS, highest_levels
from torchsure.noise.steps.channels import Channels, factorise, mix
from torchsure.noise.surround import constant_areas
from torchsure.noise.survey import Survey
from torchsure.noise.whitening import plausible_covariance
from torchsure.support.checks import known_all_true
from torchsure.support.filters import pairs, running_sum, trim
from torchsure.support.masks import in_any_channel
from torchsure.support.precision import safe_divide, safe_sqrt, to_float64
from torchsure.support.statistics import nan_median, scanned

_PATCH = 5
_RING = 2
_FLAT_SHARE = 0.3
MOST_PATCHES = 0.8
"""For noise that is only roughly even, where the flattest patches are those with the least."""
_ENOUGH_PATCHES = 2**14
"""Beyond so many, places are skipped: more patches would overlap, and add little but time."""
_GROUP = 8
"""Independent channels are taken so many at a time, which bounds the size of a patch."""
_MAX_PATCH_VALUES = 1000
_PATCHES_PER_VALUE = 2
_AMPLE_PATCHES_PER_VALUE = 40
_MAX_SHARE = 0.9
_ROUNDS = 4
_NORMAL_MEDIAN = 0.6744897501960817


def white_noise(image: Tensor, valid: Tensor, covariance: bool) -> Channels:
    """Of images (B, C, H, W); with `covariance`, also between their channels."""
    channels = Channels.of(white_covariance(image, valid, full=covariance))
    return channels if covariance else Channels(channels.std)


def white_covariance(
    image: Tensor, valid: Tensor, *, full: bool, share: float = _FLAT_SHARE
) -> Tensor:
    """(B, C, C), from the flattest `share` of the `valid` pixels of images (B, C, H, W)."""
    survey = Survey.of(image, None if known_all_true(valid) else valid)
    centred = (image - survey.mean.to(image)[..., None, None]) * valid
    rough = _rough_noise(centred, valid, full)
    if not full and image.shape[1] >= FEWEST_BANDS:
        # From a start that is far too high in some bands, the others would come out too low.
        rough = Channels(rough.std.minimum(highest_levels(survey)))
    analysis, synthesis, active = factorise(plausible_covariance(rough, survey))
    white = mix(analysis, centred)
    count = white.shape[1]
    groups = 1 if full else -(-count // _GROUP)
    parts = zip(white.tensor_split(groups, 1), active.tensor_split(groups, 1), strict=True)
    refined = [_refine(part, valid, own, full, share) for part, own in parts]
    if not full:
        refined = [torch.diag_embed(torch.cat([part.diagonal(0, 1, 2) for part in refined], 1))]
    return synthesis @ refined[0] @ synthesis.mT


def white_levels(image: Tensor, valid: Tensor, share: float = _FLAT_SHARE) -> Tensor:
    """(B, C): the standard deviations, for channels with independent noise."""
    return safe_sqrt(white_covariance(image, valid, full=False, share=share).diagonal(0, 1, 2))


def _rough_noise(image: Tensor, valid: Tensor, full: bool) -> Channels:
    """From the median size of the finest diagonal detail, as in Donoho and Johnstone (1994)."""
    for axis in (-2, -1):
        if image.shape[axis] > 1:
            image = torch.sub(*pairs(image, axis)) / 2**0.5
            valid = torch.logical_and(*pairs(valid, axis))
    # Exact zeros come from clipping, padding or coarse quantisation.
    sizes = torch.where(valid & (image != 0), image.abs(), torch.nan)
    std = to_float64(nan_median(sizes.flatten(2)).nan_to_num()) / _NORMAL_MEDIAN
    if not full:
        return Channels(std)
    # Noise that many channels share is too strong to be among the small eigenvalues at first.
    limit = 3 * std[..., None]
    details = to_float64((image * valid).flatten(2)).clamp(-limit, limit)
    return Channels(std, Channels.of(details @ details.mT).correlation)


def _refine(white: Tensor, valid: Tensor, active: Tensor, full: bool, share: float) -> Tensor:
    """The noise covariance of roughly whitened channels."""
    channels = white.shape[1]
    identity = torch.diag_embed(torch.ones_like(active))
    side = _patch_side(white.shape)
    if side is None:
        return identity
    clipped = _clipped(white)
    scatter, found = _flat_patch_covariance(white, valid, clipped, active, side, share)
    scatter = scatter.unflatten(1, (channels, -1)).unflatten(3, (channels, -1))
    whitening = colouring = identity
    for _ in range(_ROUNDS):
        current = torch.einsum("bac,bcpdq,bed->bapeq", whitening, scatter, whitening)
        excess = _noise_in_smallest_axes(current, found, active, full)
        inverse_root, root, _ = factorise(excess + 1e-12 * identity)
        whitening, colouring = inverse_root @ whitening, colouring @ root
    enough = found >= _PATCHES_PER_VALUE * active.sum(-1) * side**2 / 2
    # An image that is clipped nearly everywhere is a drawing.
    drawing = ~enough & (clipped.sum((1, 2)) > valid.sum((1, 2, 3)) / 10).to(enough.device)
    return (
        torch.where(enough[:, None, None], colouring @ colouring.mT, identity)
        * ~drawing[:, None, None]
    )


def _patch_side(shape: torch.Size) -> int | None:
    """The largest patch whose covariance the image has enough positions to estimate."""
    channels, height, width = shape[1:]
    for side in range(_PATCH, 1, -1):
        positions = max(height - side - 2 * _RING + 1, 0) * max(width - side - 2 * _RING + 1, 0)
        values = channels * side**2
        small = values <= _MAX_PATCH_VALUES or side == 2
        if small and _FLAT_SHARE * positions >= _PATCHES_PER_VALUE * values:
            return side
    return None


def _flat_patch_covariance(
    white: Tensor, valid: Tensor, clipped: Tensor, active: Tensor, side: int, share: float
) -> tuple[Tensor, Tensor]:
    """The covariance of the flattest patches, (B, C·side², C·side²), and their number."""
    outer = side + 2 * _RING
    stride = max(1, isqrt(int(share * white.shape[2] * white.shape[3]) // _ENOUGH_PATCHES))

    def thinned_sum(planes: Tensor, width: int) -> Tensor:
        rows = running_sum(planes, width, -2)[..., ::stride, :]
        return running_sum(rows, width, -1)[..., ::stride]

    def ring_sum(planes: Tensor) -> Tensor:
        return thinned_sum(planes, outer) - thinned_sum(trim(planes, _RING), side)

    # Judged on a ring around the patch, the choice cannot favour patches with little noise.
    squares = ring_sum(to_float64(white.square().sum(1)))
    spread = squares - to_float64(ring_sum(white)).square().sum(1) / (outer**2 - side**2)
    usable = thinned_sum((~valid[:, 0] | clipped).to(torch.uint8), outer) == 0
    spread = torch.where(usable.to(spread.device), spread, torch.inf)
    columns = spread.shape[-1]
    # In a small image, too few patches do more harm than textured ones.
    ample = _AMPLE_PATCHES_PER_VALUE * side**2
    positions = spread.shape[1] * columns
    most = int(min(max(share * positions, ample * white.shape[1]), _MAX_SHARE * positions))
    chosen = spread.flatten(1).topk(most, largest=False).indices.to(white.device)
    available = spread.isfinite().sum((1, 2)).double()
    found = torch.maximum(share * available, ample * active.sum(-1))
    found = torch.minimum(found, _MAX_SHARE * available).floor()
    weight = (torch.arange(most, device=found.device) < found[:, None]).to(white)[:, None]

    width = white.shape[-1]
    offsets = torch.arange(side, device=white.device) + _RING
    corners = (chosen // columns * width + chosen % columns) * stride
    places = (offsets[:, None] * width + offsets).reshape(-1, 1) + corners[:, None]
    patches = white.flatten(2).gather(2, places.flatten(1)[:, None].expand(-1, white.shape[1], -1))
    patches = patches.unflatten(2, (side**2, most))
    patches = (patches - patches.mean(2, keepdim=True)).flatten(1, 2) * weight
    scatter = safe_divide(to_float64(patches @ patches.mT), found[:, None, None])
    return scatter, found


def _clipped(white: Tensor) -> Tensor:
    """(B, H, W): pixels in a constant area at the end of a channel's range.

    Clipping and padding hide the noise. A constant block at another value shows there is none.
    """
    if known_all_true(~(constant := constant_areas(white))):
        return constant[:, 0]
    lowest, highest = white.amin((2, 3), True), white.amax((2, 3), True)
    at_limit = ((white == lowest) | (white == highest)) & (lowest < highest)
    return (constant & in_any_channel(at_limit))[:, 0]


def _noise_in_smallest_axes(scatter: Tensor, patches: Tensor, active: Tensor, full: bool) -> Tensor:
    """From (B, C, P, C, P), the channel covariance that explains the axes of pure noise."""
    batch, channels, places = scatter.shape[:3]
    # Patch means were taken out, and inactive channels are zero: push both out of the way.
    identity = torch.eye(places, device=scatter.device, dtype=scatter.dtype)
    ignored = torch.where(active[..., None, None] > 0, 1 / places, identity)
    push = 1e3 * scatter.amax((1, 2, 3, 4))[:, None, None, None] * ignored
    pushed = scatter + push.permute(0, 2, 3, 1).diag_embed(dim1=1, dim2=3)
    pushed = pushed.reshape(batch, channels * places, channels * places)
    values, vectors = torch.linalg.eigh(pushed.detach())
    # The eigenvalues of pure noise lie evenly about their mean; signal drags the mean above the
    # median (Chen, Zhu and Heng, ICCV 2015). Take the largest set that is still even.
    counts = torch.arange(1, values.shape[-1] + 1, device=values.device)
    # Few patches skew them too: by the Marchenko-Pastur law, by a third of values over patches.
    skew = counts / patches.clamp(min=1)[:, None] / 3
    medians = (values[:, (counts - 1) // 2] + values[:, counts // 2]) / 2
    even = (scanned(values) / counts <= medians * (1 + skew)) & (
        counts <= active.sum(-1, True) * (places - 1)
    )
    quiet = counts <= (even * counts).amax(-1, keepdim=True)
    axes = (vectors * quiet[:, None]).unflatten(1, (channels, places))
    share = torch.einsum("bcpk,bdpk->bcd", axes, axes)
    energy = torch.einsum("bcpk,bdpk->bcd", axes * values[:, None, None], axes)
    if pushed.requires_grad:
        changes = _first_order_changes(pushed - pushed.detach(), values, vectors, quiet)
        blocks = changes.unflatten(-1, (channels, places)).unflatten(-3, (channels, places))
        share, energy = torch.stack([share, energy]) + torch.einsum("nbcpdp->nbcd", blocks)
    # A channel with no part in those axes stays as it is.
    slight = 1e-3 * torch.diag_embed(torch.ones_like(active))
    share, energy = share + slight, energy + slight
    if not full:
        return torch.diag_embed(energy.diagonal(0, 1, 2) / share.diagonal(0, 1, 2))
    strengths, directions = torch.linalg.eigh(share)
    root = directions * safe_divide(1, safe_sqrt(strengths))[:, None] @ directions.mT
    return torch.matmul(root @ energy, root)


def _first_order_changes(change: Tensor, values: Tensor, vectors: Tensor, quiet: Tensor) -> Tensor:
    """(2, B, n, n): of the projection P onto the `quiet` axes of a matrix S, and of P S.

    This is the formula of Daleckii and Krein. Autograd's own would divide by the gaps between the
    quiet eigenvalues, which are nearly equal.
    """
    inside, outside = quiet[:, :, None], ~quiet[:, None]
    across = safe_divide(-1.0 * (inside & outside), values[:, None] - values[:, :, None])
    scaled = across * values[:, :, None]
    slopes = torch.stack([across + across.mT, scaled + scaled.mT + (inside & ~outside)])
    return vectors @ (slopes * (vectors.mT @ change @ vectors)) @ vectors.mT
