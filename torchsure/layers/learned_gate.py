"""Shrinkage whose gains come from a small convolutional network."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, silu

from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.noise.whitening import require_mixable
from torchsure.support.checks import require_count
from torchsure.support.chunks import map_chunks
from torchsure.support.filters import add_product, local_mean
from torchsure.support.images import size_of
from torchsure.transforms import BlockDCT, Coefficients

_DILATIONS = (1, 2, 3)
_BRANCH_SCALE = 0.3
"""Keeps the network's first steps from upsetting the threshold that it corrects."""
_MEAN_WINDOW = 9
_ENERGY_WINDOW = 11
_MAX_LOG_WEIGHT = 30.0
# Before training: the log odds of signal, as weights of 1, the own and the local log energy.
_THRESHOLD = (-2.94, 0.5, 2.7)


class LearnedGate(WhitenedDenoiser):
    """A sliding 8×8 DCT whose gains a network reads from the log energies around them.

    The network also says how much each block counts where blocks overlap.

    It starts as a smooth threshold, and is meant to be trained with `train`. It works in units of
    σ, so it serves other noise levels than the one it saw. Its activations are smooth, which makes
    the gradient of SURE less noisy.

    Args:
        channels: the images' number. They are rotated to their principal axes, and gated jointly.
        width: the features in each hidden layer.
    """

    mixing = "principal"
    tile_values = 2**20
    learning_rate = 6e-3
    """What `train` takes by default."""

    def __init__(self, channels: int = 1, *, width: int = 48) -> None:
        super().__init__()
        require_count("width", width)
        require_mixable(channels)
        self.channels, self.transform = channels, BlockDCT(8, 2)
        bands = channels * (self.transform.bands + 1)
        self.own_reader, self.local_reader = nn.Conv2d(bands, width, 1), nn.Conv2d(bands, width, 1)
        self.hidden = nn.ModuleList(
            nn.Conv2d(width, width, 3, padding=step, dilation=step) for step in _DILATIONS
        )
        # For the log odds, for an offset of the gains, and for the blocks' log weights.
        self.writers = nn.ModuleList(
            nn.Conv2d(width, count, 1) for count in (bands, bands, channels)
        )
        for parameter in self.writers.parameters():
            nn.init.zeros_(parameter)
        self.threshold = nn.Parameter(
            torch.tensor(_THRESHOLD).view(3, 1, 1, 1).repeat(1, bands, 1, 1)
        )

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        white.require_channels(self.channels)
        coefficients = self.transform.analyse(white.pixels, 1)
        # The blocks' means are gated too, by how they differ from their surroundings.
        means = coefficients.lowpass - local_mean(coefficients.lowpass, _MEAN_WINDOW, "symmetric")
        values = torch.cat([means[:, :, None], coefficients.details[0]], 2)
        shares, weights = self._gate(values)
        lowpass, details = (values * shares * weights[:, :, None]).split(
            [1, self.transform.bands], 2
        )
        total = self.transform.synthesise(
            Coefficients(lowpass[:, :, 0], (details,), coefficients.size)
        )
        return RemovedNoise(total / self.transform.spread(weights, coefficients.size), None, {})

    def _gate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The share of noise in `values`, (B, C, bands, h, w), and each block's weight."""
        logs = map_chunks(_log_energies, values.flatten(0, 2))
        own, local = (log.view(len(values), -1, *size_of(values)) for log in logs)
        features = _convolve(self.own_reader, own) + _convolve(self.local_reader, local)
        features = features.movedim(1, -1).contiguous().movedim(-1, 1)  # faster to convolve
        for layer in self.hidden:
            features = torch.add(features, _convolve(layer, silu(features)), alpha=_BRANCH_SCALE)
        features = _BRANCH_SCALE * silu(features).contiguous()
        odds, offset, log_weights = (_convolve(writer, features) for writer in self.writers)
        bias, own_slope, local_slope = self.threshold.to(values)
        odds = add_product(add_product(odds - bias, own, -own_slope), local, -local_slope)
        shares = torch.add(odds.sigmoid_(), offset, alpha=_BRANCH_SCALE)
        # A block with few large coefficients keeps little noise, and so counts for more.
        log_weights = log_weights - own.view_as(values).mean(2)
        return shares.view_as(values), log_weights.clamp(-_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT).exp()


def _log_energies(bands: Tensor) -> tuple[Tensor, Tensor]:
    """Of each coefficient and of its window; both are near 0 in pure noise."""
    energy = bands.square()
    local = local_mean(energy, _ENERGY_WINDOW, "symmetric")
    return energy.log1p() - 0.5, (local + 0.3).log() - 0.3


def _convolve(layer: nn.Module, features: Tensor) -> Tensor:
    """In the features' dtype, whatever the layer's."""
    assert isinstance(layer, nn.Conv2d)
    assert layer.bias is not None
    weight, bias = layer.weight.to(features.dtype), layer.bias.to(features.dtype)
    return conv2d(features, weight, bias, 1, layer.padding, layer.dilation)
