"""SURE for a denoised image, in the image's own units."""

from collections.abc import Callable

from torch import Tensor

from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.noise.model import Noise, split_covariance
from torchsure.noise.synthesis import probe_pair, variance_at
from torchsure.noise.whitening import Components, plausible_covariance
from torchsure.risk.probes import PROBE_STEP, fixed_signs
from torchsure.risk.sure import sure
from torchsure.support.precision import safe_divide


def closed_form_mse(
    removed_energy: Tensor, divergence: Tensor, components: Components, pixels: Tensor
) -> Tensor:
    """(B,): SURE under white noise, from a `RemovedNoise.divergence` over so many `pixels`."""
    variances = components.covariance.diagonal(dim1=-2, dim2=-1)
    product = components.noise_product(divergence.double(), pixels)
    error = sure(removed_energy, product, pixels * variances.sum(-1))
    return safe_divide(error, pixels * variances.shape[-1])


def probed_mse(window: NoisyWindow, removed: Tensor, denoise: Callable[[Tensor], Tensor]) -> Tensor:
    """(B,): SURE under any noise, from a finite difference of `denoise` on whole images."""
    noise = _plausible_noise(window)
    direction, reading = probe_pair(noise, window.image, fixed_signs(window.image))
    moved = window.image + PROBE_STEP * direction
    change = (moved - denoise(moved) - removed) / PROBE_STEP
    product = window.total(reading * change)
    error = sure(window.total(removed.square()), product, noise_energy(window))
    return safe_divide(error, window.value_count())


def noise_energy(window: NoisyWindow) -> Tensor:
    """(B,): the expected sum of squares of the noise in whole images."""
    return window.total(variance_at(_plausible_noise(window), window.image).expand_as(window.image))


def _plausible_noise(window: NoisyWindow) -> Noise:
    """The noise of whole images, less what their values rule out."""
    noise = window.prepared.noise
    if not window.prepared.is_white:
        return noise
    return Noise(*split_covariance(plausible_covariance(noise, window.survey())))
