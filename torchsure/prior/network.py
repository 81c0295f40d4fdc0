"""A wavelet shrinkage whose filter banks are learned, and whose gains come from a small U-Net."""

import math
from pathlib import Path
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, pixel_shuffle, silu

from torchsure.support.cosines import cosine_matrix
from torchsure.support.filters import add_product, pad
from torchsure.support.networks import (
    Convolution,
    UpConvolution,
    channels_last,
    load_weights,
    randomise,
    weight_of,
)
from torchsure.support.precision import network_dtype
from torchsure.support.resampling import doubled

WEIGHTS = Path(__file__).with_name("weights.npz")
SLOTS = 3
"""The components that the network sees together."""
STRIDE = 8
"""It gives the same result only at multiples of this shift."""
REACH = 72
"""In pixels. What lies farther away changes the result by less than 0.0001 σ."""

_TAPS = 6
_BANDS = ((24, 12, 12), (12, 10, 10), (12, 10, 10))  # for each level and slot, at the start
_WIDTHS = (48, 96, 128)
_KNEE = 6.0
"""In σ. Beyond it, what the network can take from a coefficient falls back towards 0."""


class ShrinkageNetwork(nn.Module):
    """From components (B, K, H, W) with white noise of variance 1, to an estimate of that noise.

    K is at most `SLOTS`, and the strongest component comes first. Sides are multiples of `STRIDE`.
    Make one with `shipped` or `initial`.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.fine = _FilterBank(_BANDS[0], fine)
        self.middle = _FilterBank(_BANDS[1], middle)
        self.coarse = _FilterBank(_BANDS[2], coarse)
        self.encoder = nn.ModuleList(map(_Residual, _WIDTHS))
        self.decoder = nn.ModuleList(map(_Residual, _WIDTHS))
        steps = ((fine, middle), (middle, coarse))
        self.down = nn.ModuleList(Convolution(*widths, 2, stride=2) for widths in steps)
        self.up = nn.ModuleList(UpConvolution(*reversed(widths)) for widths in steps)

    @classmethod
    def shipped(cls, *, trainable: bool = False) -> Self:
        """With the weights in the package."""
        return load_weights(cls(), WEIGHTS, trainable=trainable)

    @classmethod
    @torch.no_grad()
    def initial(cls) -> Self:
        """Where training from scratch starts: close to a shrinkage of DCT coefficients."""
        network = randomise(cls())
        for bank, share in ((network.fine, 1.0), (network.middle, 0.3), (network.coarse, 0.3)):
            bank.start_as_dct(share)
        for name, weight in network.named_parameters():
            weight.mul_(0.3 if name.endswith("second.weight") else 1)
        return network

    def forward(self, components: Tensor) -> Tensor:
        banks, bands, count = (self.fine, self.middle, self.coarse), [], components.shape[1]
        skips: list[Tensor] = []
        for level, bank in enumerate(banks):
            components = 2 * avg_pool2d(components, 2) if level else components
            coefficients, features = bank.analyse(components)
            if level:
                features = torch.add(self.down[level - 1](skips[-1]), features, alpha=0.5)
            bands.append(coefficients)
            skips.append(self.encoder[level](features))
        features = self.decoder[-1](skips.pop())
        noise = self.coarse.synthesise(bands.pop(), features, count)
        for level in (1, 0):
            features = self.decoder[level](self.up[level](features).add_(skips.pop()))
            own = banks[level].synthesise(bands.pop(), features, count)
            noise = own.add(doubled(noise), alpha=0.5)
        return noise


class _FilterBank(nn.Module):
    """6×6 filters at a stride of 2, and the maps between their bands and the U-Net's features."""

    def __init__(self, bands: tuple[int, ...], width: int) -> None:
        super().__init__()
        self.bands, count = bands, sum(bands)
        self.analysis = nn.Parameter(torch.empty(count, SLOTS, _TAPS, _TAPS))
        self.synthesis = nn.Parameter(torch.empty(count, SLOTS, _TAPS, _TAPS))
        self.read_value = Convolution(count, width, 1)
        self.read_energy = Convolution(count, width, 1, bias=False)
        self.gain, self.offset = Convolution(width, count, 1), Convolution(width, count, 1)

    def start_as_dct(self, share: float) -> None:
        """Take that `share` of every small coefficient for noise."""
        self.analysis.copy_(_cosine_atoms(self.bands))
        self.synthesis.copy_(self.analysis * share / (_TAPS / 2) ** 2)
        for writer, start in ((self.gain, 1.0), (self.offset, 0.0)):
            writer.weight.mul_(0.2)
            writer.get_parameter("bias").fill_(start)

    def analyse(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """What the gains multiply, and features that are bounded at any contrast."""
        values = _highpass(image, weight_of(self, "analysis", image)[:, : image.shape[1]])
        damping = torch.addcmul(values.new_ones(()), values, values, value=_KNEE**-2).rsqrt_()
        # In this order the fewest large tensors live at once, each of which a CPU must page in.
        dtype, values = network_dtype(image), values * damping
        features = self.read_energy((1 - damping).to(dtype)).mul_(_KNEE)
        features += self.read_value(values.to(dtype))
        return values * damping, features

    def synthesise(self, coefficients: Tensor, features: Tensor, count: int) -> Tensor:
        """This level's part of the noise, in the first `count` slots."""
        offset, gain = (layer(features).to(coefficients) for layer in (self.offset, self.gain))
        noise = add_product(offset, coefficients, gain)
        return _superposed(noise, weight_of(self, "synthesis", noise)[:, :count])


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (Convolution(width, width, 3, padding=1) for _ in range(2))

    def forward(self, features: Tensor) -> Tensor:
        change: Tensor = self.second(silu(self.first(features), inplace=True))
        return change.add_(features)


def _highpass(image: Tensor, filters: Tensor) -> Tensor:
    """The correlation with `filters`, less their means, at a stride of 2.

    It is summed by parts, over the differences of neighbouring pixels: a GPU rounds what it
    convolves to 11 bits, which in a bright image would drown the noise.
    """
    running_sum = filters.new_ones(_TAPS, _TAPS).triu()
    along_rows = (filters - filters.mean((2, 3), True)) @ running_sum
    down_last_column = nn.functional.pad(running_sum.T @ along_rows[..., -1:], (_TAPS - 1, 0))
    along_rows = nn.functional.pad(along_rows[..., :-1], (0, 1))
    extended = pad(image, _TAPS // 2, "symmetric")
    own = extended[..., 1:-1, 1:-1]
    steps = torch.cat([own - extended[..., 1:-1, 2:], own - extended[..., 2:, 1:-1]], 1)
    return conv2d(channels_last(steps), torch.cat([along_rows, down_last_column], 1), stride=2)


def _superposed(coefficients: Tensor, filters: Tensor) -> Tensor:
    """`conv_transpose2d` at a stride of 2, by its four phases: for 3 outputs, that is faster."""
    phases = filters.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).flip(2, 4)
    kernels = phases.permute(1, 3, 5, 0, 2, 4).flatten(0, 2)
    return pixel_shuffle(conv2d(coefficients, kernels, padding=_TAPS // 4), 2)


def _cosine_atoms(bands: tuple[int, ...]) -> Tensor:
    """(Σ bands, slots, 6, 6): for each slot, so many of the lowest frequencies other than 0."""
    cosines = torch.tensor(cosine_matrix(_TAPS), dtype=torch.float32)
    pairs = [(row, column) for row in range(_TAPS) for column in range(_TAPS)]
    lowest = sorted(pairs, key=lambda pair: math.hypot(*pair))[1:]
    return torch.stack(
        [
            slot[:, None, None] * torch.outer(cosines[row], cosines[column])
            for slot, count in zip(torch.eye(SLOTS), bands, strict=True)
            for row, column in lowest[:count]
        ]
    )
