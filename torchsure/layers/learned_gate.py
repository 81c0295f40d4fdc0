"""Shrinkage whose gains come from a small convolutional network."""

import torch
from torch import Tensor, nn

from torchsure.denoisers.pipeline import Estimate, White
from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.noise.whitening import MAX_COMPONENTS
from torchsure.support.checks import require_count
from torchsure.support.filters import local_mean
from torchsure.transforms import BlockDCT, Coefficients

_DILATIONS = (1, 2, 3)
_COARSE_WINDOW = 9
_ENERGY_FLOOR = 1.0
# Before training, the gain rises from 0 to 1 around 2.7 σ.
_STEEPNESS, _MIDPOINT = 4.0, 2.1


class LearnedGate(WhitenedDenoiser):
    """A sliding 8×8 DCT whose gains a network reads from the log energies around them.

    It starts as a smooth threshold, and is meant to be trained with `train`. It works in units of
    σ, so it serves other noise levels than the one it saw. Its activations are smooth, which makes
    the gradient of SURE less noisy.

    Args:
        channels: the images' number. They are rotated to their principal axes, and gated jointly.
        width: the features in each hidden layer.
    """

    mixing = "principal"
    tile_values = 2**20
    learning_rate = 4e-3
    """What `train` takes by default."""

    def __init__(self, channels: int = 1, *, width: int = 48) -> None:
        super().__init__()
        require_count("channels", channels)
        require_count("width", width)
        if channels > MAX_COMPONENTS:
            raise ValueError(f"a layer mixes at most {MAX_COMPONENTS} channels; got {channels}")
        self.channels, self.transform = channels, BlockDCT(8, 2)
        bands = channels * (self.transform.bands + 1)
        self.reader = nn.Conv2d(bands, width, 1)
        self.hidden = nn.ModuleList(
            nn.Conv2d(width, width, 3, padding=step, dilation=step) for step in _DILATIONS
        )
        self.writer = nn.Conv2d(width, bands, 1)
        self.steepness = nn.Parameter(torch.full((bands, 1, 1), _STEEPNESS))
        for parameter in self.writer.parameters():
            nn.init.zeros_(parameter)

    def estimate(self, white: White, *, with_divergence: bool) -> Estimate:
        if white.pixels.shape[1] != self.channels:
            raise ValueError(
                f"the layer has channels={self.channels}; the image has {white.pixels.shape[1]}"
            )
        coefficients = self.transform.analyse(white.pixels, 1)
        # The blocks' means are gated too, by how they differ from their surroundings.
        coarse = coefficients.lowpass - local_mean(
            coefficients.lowpass, _COARSE_WINDOW, "symmetric"
        )
        values = torch.cat([coarse[:, :, None], coefficients.details[0]], 2)
        noise = values * torch.sigmoid(-self._log_odds(values.flatten(1, 2))).view_as(values)
        lowpass, details = noise.split([1, self.transform.bands], 2)
        return Estimate(
            self.transform.synthesise(
                Coefficients(lowpass[:, :, 0], (details,), coefficients.size)
            ),
            None,
            {},
        )

    def _log_odds(self, values: Tensor) -> Tensor:
        energy = (values.square() + _ENERGY_FLOOR).log()
        features = _convolve(self.reader, (energy - 0.5).movedim(1, -1).contiguous().movedim(-1, 1))
        for layer in self.hidden:
            features = features + _convolve(layer, nn.functional.silu(features))
        correction = _convolve(self.writer, nn.functional.silu(features))
        return torch.addcmul(correction, energy - _MIDPOINT, self.steepness.to(values))


def _convolve(layer: nn.Module, features: Tensor) -> Tensor:
    """In the features' dtype, whatever the layer's."""
    assert isinstance(layer, nn.Conv2d)
    assert layer.bias is not None
    return nn.functional.conv2d(
        features,
        layer.weight.to(features.dtype),
        layer.bias.to(features.dtype),
        1,
        layer.padding,
        layer.dilation,
    )
