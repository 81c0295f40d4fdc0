"""Whether images have the noise that their model says. Where they do not, SURE is no guide."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pixel_unshuffle

from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.layers.crops import Batch
from torchsure.noise.mixed import draw_of, variance_of
from torchsure.noise.steps.channels import mix
from torchsure.noise.steps.spectrum import opponent_axes
from torchsure.prior.components import network_noise
from torchsure.prior.network import ShrinkageNetwork
from torchsure.risk.probes import random_normal
from torchsure.support.fixed import Frozen
from torchsure.support.precision import safe_divide, safe_sqrt

_TOLERATED_MISFIT = 0.15
"""A right model shows up to 0.1 on a photograph with much texture."""
_STANDARD_ERRORS = 3.0
_LEVELS = 2


class _ShippedNetwork(WhitenedDenoiser):
    """Without the default's weights by SURE, which would adapt to a wrong model and hide it."""

    mixing = "principal"

    def __init__(self) -> None:
        super().__init__()
        self.network = Frozen(ShrinkageNetwork.shipped)

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        return RemovedNoise(network_noise(self.network, white.pixels, white.active), None, {})


def fits_noise_model(
    batches: Sequence[Batch], generator: torch.Generator, *, adapting: bool = False
) -> bool:
    """Whether the noise of the crops is known closely enough to train by SURE."""
    noises = [batch.noise for batch in batches]
    # An estimated map or spectrum is rough in more ways than a few bands can show.
    rough = any(x.estimated and (x.map is not None or x.bands is not None) for x in noises)
    # Adapting gains tenths of a dB, which the errors of an estimated photon line can feign too.
    rough |= adapting and any(x.estimated and not x.is_white for x in noises)
    return not rough and _misfit(batches, generator) < _TOLERATED_MISFIT


@torch.no_grad()
def _misfit(batches: Sequence[Batch], generator: torch.Generator) -> float:
    """The largest share by which the noise's power in a band is surely not that of its model.

    The shipped network denoises the crops, and then its own result under a draw from the model.
    If the model is right, it removes the same power both times, in each Haar band.

    Too little power refutes any model. Too much may be noise, or a texture that the network does
    not know, so it counts only against a model that was estimated.
    """
    network, pairs = _ShippedNetwork().to(batches[0].noisy.device), []
    for noisy, noise, *_ in batches:
        denoised = network(noisy, noise)
        simulated = denoised + draw_of(noise, denoised, random_normal(noisy, generator))
        level = safe_sqrt(variance_of(noise, noisy).mean((1, 2, 3), True))
        removed = torch.stack([noisy - denoised, simulated - network(simulated, noise)])
        pairs.append(mix(opponent_axes(noisy.shape[1], noisy), safe_divide(removed, level)))
    misfit = 0.0
    for real, expected in _band_powers(torch.cat(pairs, 1)):
        excess = (real - expected).mean(-1)
        wrong = excess.abs() if batches[0].noise.estimated else -excess
        spread = (real - expected).std(-1, correction=0) / real.shape[-1] ** 0.5
        # Rounding is all that a channel without noise has.
        power = expected.mean(-1).clamp(min=1e-4)
        misfit = max(misfit, float(((wrong - _STANDARD_ERRORS * spread) / power).max()))
    return misfit


def _band_powers(images: Tensor) -> list[Tensor]:
    """Of (2, B, C, h, w), for each level: the squared Haar details, (2, C, 3, positions)."""
    haar = images.new_tensor([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 2
    powers = []
    for _ in range(min(_LEVELS, min(images.shape[-2:]).bit_length() - 1)):
        even = images[..., None, : images.shape[-2] // 2 * 2, : images.shape[-1] // 2 * 2]
        bands = mix(haar, pixel_unshuffle(even, 2))
        images = bands[..., 0, :, :]
        powers.append(bands[..., 1:, :, :].square().movedim(1, 3).flatten(3))
    return powers
