"""A small network that reads the noise of a capture from the energies of its wavelet bands.

It was trained on simulated captures; docs/model-card.md has the recipe. A plane is
a channel, or one of the opponent colours of three channels. A cell is 8×8 pixels.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, silu, softplus

from torchsure.noise.steps.channels import mix
from torchsure.noise.steps.level_map import CELL
from torchsure.noise.steps.spectrum import WAVELET, opponent_axes
from torchsure.support.filters import correlate, cut, pad, pairs
from torchsure.support.masks import masked_mean
from torchsure.support.networks import Convolution, Linear, channels_last
from torchsure.support.precision import safe_divide, safe_sqrt
from torchsure.support.statistics import nan_quantile

WEIGHTS = Path(__file__).with_name("network.npz")
LEVELS = 4
MODELS = WHITE, PHOTON, GENERAL, SPECKLE, ENLARGED = range(5)
"""The models between which the network chooses."""

_BANDS = 3 * LEVELS
_FEATURES = 2 * _BANDS + 8
_WIDTH, _HEADS, _BLOCKS = 48, 4, 3
_BRIGHTNESS_BINS = 8
_SEGMENT, _LINE_STEP, _MOST_LINES = 64, 4, 64
_OUTPUTS = (_BANDS, len(MODELS), LEVELS)


class NoiseFeatures(NamedTuple):
    """What the network sees of P planes with h × w cells. None of it but `unit` has units."""

    features: Tensor  # (B, P, features, h, w)
    weight: Tensor  # (B, P, h · w): 0 for a cell that must not count
    rank: Tensor  # (B, P, h · w): of each cell's brightness, from 0 to 1
    spectra: Tensor  # (B, P, 2, frequencies): along the columns and the rows
    unit: Tensor  # (B, P): a variance near that of the finest detail


class Prediction(NamedTuple):
    """For each plane. Variances are logarithms, in the plane's `NoiseFeatures.unit`."""

    bands: Tensor  # (B, P, levels · 3): the variance of each band, as a mean over the cells
    cells: Tensor  # (B, P, h, w): the factor on it in each cell, whose mean is 1
    models: Tensor  # (B, P, models): their log odds
    uncertainty: Tensor  # (B, P, levels): the mean absolute error that it expects of `bands`
    enlargement: Tensor  # (B, P, 2): if ENLARGED, the logs of the factors on height and width


def band_energies(planes: Tensor) -> Tensor:
    """(B, P, H, W), with sides that are multiples of 16, to mean squares (B, P, bands, h, w)."""
    energies, lowpass = [], planes
    for level in range(LEVELS):
        extended = pad(lowpass, WAVELET.dec_len // 2 - 1, "symmetric")
        lowpass, *details = (band for half in _halves(extended, -1) for band in _halves(half, -2))
        squares = torch.stack(details, 2).square().flatten(1, 2)
        if (side := CELL >> (level + 1)) > 0:
            squares = avg_pool2d(squares, side)
        else:
            squares = squares[..., None, :, None].expand(-1, -1, -1, 2, -1, 2).flatten(-2)
            squares = squares.flatten(2, 3)
        energies.append(squares.unflatten(1, (-1, 3)))
    return torch.cat(energies, 2)


def features_of(images: Tensor, valid: Tensor) -> NoiseFeatures:
    """Of images (B, C, H, W), with sides that are multiples of 16, and `valid`, (B, 1, H, W)."""
    colour = images.shape[1] == 3
    planes = mix(opponent_axes(images.shape[1], images), images)
    share = avg_pool2d(valid.to(images.dtype), CELL).expand(-1, planes.shape[1], -1, -1)
    weight = (share.flatten(2) > 0.9).to(images.dtype)
    energies = band_energies(planes)
    at_limit = (images == images.amin((2, 3), True)) | (images == images.amax((2, 3), True))
    clipped = avg_pool2d(at_limit.to(images.dtype), CELL)
    guide, brightness = energies, avg_pool2d(planes, CELL).flatten(2)
    if colour:
        guide, brightness = (x[:, :1].expand_as(x) for x in (guide, brightness))
        clipped = clipped.mean(1, True).expand_as(clipped)
    finest = guide[:, :, :6].mean(2).flatten(2)
    median = nan_quantile(torch.where(weight > 0, finest, torch.nan), 0.5)[..., 0]
    unit = median + 0.02 * masked_mean(finest, weight, -1)
    darkest = torch.where(weight > 0, brightness, torch.inf).amin(-1, True)
    height = safe_divide((brightness - darkest).clamp(min=0), safe_sqrt(unit)[..., None])
    rank = _rank(height, weight)
    own, shared = (safe_divide(x, unit[..., None, None, None]) for x in (energies, guide))
    role = torch.arange(planes.shape[1], device=planes.device).clamp(max=1)[:, None, None]
    maps = [((height + 0.3).log() / 2).view_as(share), rank.view_as(share), clipped, 1 - share]
    maps += [(colour * flag).to(share).expand_as(share) for flag in (role, 1 - role)]
    maps += _skewness_and_kurtosis(planes)
    logs = (torch.cat([own, shared], 2) + 1e-3).clamp(max=1e6).log() / 3
    spectra = torch.stack([_row_spectrum(planes.mT), _row_spectrum(planes)], 2)
    spectra = (safe_divide(spectra, unit[..., None, None]) + 1e-4).clamp(max=1e6).log() / 3
    return NoiseFeatures(torch.cat([logs, torch.stack(maps, 2)], 2), weight, rank, spectra, unit)


def _skewness_and_kurtosis(planes: Tensor) -> list[Tensor]:
    """Of the fine detail in each cell. Noise is nearly Gaussian, and most texture is not."""
    blurred = pad(planes, 1, "symmetric")
    for axis in (-2, -1):
        blurred = correlate(blurred, (0.25, 0.5, 0.25), axis)
    detail = planes - blurred
    squares = detail.square()
    second, third, fourth = (_cell_means(x) for x in (squares, squares * detail, squares.square()))
    second = second + 1e-6 * second.mean((2, 3), True)
    skewness = safe_divide(third, second * safe_sqrt(second))
    return [skewness.clamp(-3, 3), (safe_divide(fourth, second.square()) / 3 + 0.1).log()]


def _cell_means(values: Tensor) -> Tensor:
    rows = values.unflatten(-2, (-1, CELL)).sum(-2)
    return torch.unflatten(rows, -1, (-1, CELL)).sum(-1) / CELL**2


def _row_spectrum(planes: Tensor) -> Tensor:
    """(B, P, frequencies), finer than the bands, so that it shows where an enlarged image ends."""
    planes = cut(planes, 0, max(planes.shape[-1], _SEGMENT), -1, "symmetric")
    # In a large image they do not overlap, so that none crosses a seam of its sample.
    step = _SEGMENT if planes.shape[-1] >= 8 * _SEGMENT else _SEGMENT // 2
    lines = max(_LINE_STEP, planes.shape[-2] // _MOST_LINES)
    segments = planes[..., ::lines, :].unfold(-1, _SEGMENT, step)
    window = torch.hann_window(_SEGMENT, dtype=planes.dtype, device=planes.device)
    spectra: Tensor = torch.fft.rfft((segments - segments.mean(-1, True)) * window, norm="ortho")
    return spectra[..., 1:].abs().mean((2, 3)).square()


class NoiseNetwork(nn.Module):
    """Noise is alike across an image, and across areas of like brightness, where texture is not.

    So between its convolutions the network pools over both, with weights that it chooses.
    """

    def __init__(self) -> None:
        super().__init__()
        self.embed = Convolution(_FEATURES, _WIDTH, 3)
        self.blocks = nn.ModuleList(_Block() for _ in range(_BLOCKS))
        self.level = Linear(_WIDTH, 1)
        self.pool = _Attention()
        self.spectrum = _perceptron(_SEGMENT // 2, 2 * _WIDTH, _WIDTH // 2)
        self.summary = _perceptron(2 * _WIDTH, 2 * _WIDTH, sum(_OUTPUTS))
        self.enlargement = _perceptron(_WIDTH // 2, _WIDTH, 1)

    def forward(self, cells: NoiseFeatures) -> Prediction:
        planes, grid = cells.unit.shape, cells.features.shape[-2:]
        weight, rank = cells.weight.flatten(0, 1), cells.rank.flatten(0, 1)
        centres = torch.arange(_BRIGHTNESS_BINS, device=rank.device)
        bins = (-(rank[..., None] * (_BRIGHTNESS_BINS - 1) - centres).square()).softmax(-1)
        features = _convolved(self.embed, cells.features.flatten(0, 1).movedim(1, -1))
        for block in self.blocks:
            features = block(features, weight, bins)
        features = features.flatten(1, 2)
        pooled = self.pool(features, weight, torch.ones_like(bins[..., :1]))[:, 0]
        spectra = self.spectrum(cells.spectra)
        summary = self.summary(torch.cat([pooled.unflatten(0, planes), spectra.flatten(-2)], -1))
        level = 2 * self.level(silu(features))[..., 0].clamp(-10, 10)
        level = level - (masked_mean(level.exp(), weight, -1)[:, None] + 1e-12).log()
        bands, models, uncertainty = (3 * summary).split(_OUTPUTS, -1)
        uncertainty = softplus(uncertainty) + 0.01
        enlargement = self.enlargement(silu(spectra))[..., 0]
        return Prediction(bands, level.reshape(*planes, *grid), models, uncertainty, enlargement)


class _Attention(nn.Module):
    """Weighted means of (N, cells, width) in each of some soft bins, (N, cells, bins)."""

    def __init__(self) -> None:
        super().__init__()
        self.project = Linear(_WIDTH, _WIDTH + _HEADS)

    def forward(self, features: Tensor, weight: Tensor, bins: Tensor) -> Tensor:
        scores, values = self.project(silu(features)).split([_HEADS, _WIDTH], -1)
        scores = (3 * scores.contiguous().tanh()).exp() * weight[..., None]
        weighted = (values.unflatten(-1, (_HEADS, -1)) * scores[..., None]).flatten(-2)
        totals = (bins.mT @ weighted).unflatten(-1, (_HEADS, -1))
        means: Tensor = totals / (bins.mT @ scores + 1e-3)[..., None]
        return means.flatten(-2)


class _Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.convolve = Convolution(_WIDTH, _WIDTH, 3)
        self.pool = _Attention()
        self.own = Linear(_WIDTH, _WIDTH)
        self.from_image, self.from_bins = (Linear(_WIDTH, _WIDTH, bias=False) for _ in range(2))
        self.write = Linear(_WIDTH, _WIDTH)

    def forward(self, features: Tensor, weight: Tensor, bins: Tensor) -> Tensor:
        """On (N, h, w, width)."""
        features = features + _convolved(self.convolve, silu(features))
        flat = features.flatten(1, 2)
        pooled = self.pool(flat, weight, torch.nn.functional.pad(bins, (1, 0), value=1))
        context = bins @ (self.from_image(pooled[:, :1]) + self.from_bins(pooled[:, 1:]))
        change: Tensor = self.write(silu(self.own(flat) + context))
        return features + change.view_as(features)


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(Linear(inputs, hidden), nn.SiLU(), Linear(hidden, outputs))


def _convolved(layer: Convolution, features: Tensor) -> Tensor:
    """On (N, h, w, width), mirrored at the borders."""
    extended = pad(features.movedim(-1, 1), 1, "symmetric")
    return torch.movedim(layer(channels_last(extended)), 1, -1)


def _halves(signal: Tensor, axis: int) -> list[Tensor]:
    """The decimated lowpass and highpass."""
    even, odd = (half.contiguous() for half in pairs(signal, axis))
    return [
        correlate(even, taps[::2], axis).add_(correlate(odd, taps[1::2], axis))
        for taps in (WAVELET.rec_lo, WAVELET.rec_hi)
    ]


def _rank(height: Tensor, weight: Tensor) -> Tensor:
    """The share of the cells that are darker. Near ties count by half, so rounding cannot jump."""
    ordered = torch.where(weight > 0, height, torch.inf).sort().values
    below = sum(torch.searchsorted(ordered, height + step) for step in (-0.05, 0.05)) / 2
    return safe_divide(below, weight.sum(-1, True)).to(height.dtype)
