"""SURE for a denoised image, in the image's own units, and whether it can be trusted."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.noise.doubts import Doubt
from torchsure.noise.model import Noise
from torchsure.noise.steps.channels import Channels
from torchsure.noise.whitening import Components, plausible_covariance
from torchsure.risk.probes import PROBE_STEP, fixed_signs, probe_pair
from torchsure.risk.sure import Risk
from torchsure.support.precision import safe_divide

_LEVEL_TOLERANCE = 0.3
"""The share by which the estimated variance of real noise may be off."""
_STANDARD_ERRORS = 2.0


def expected_error(risk: Risk | None, prepared: PreparedNoise) -> tuple[Tensor | None, Tensor]:
    """`Result.mse`, (B,), and the flags of the doubts about it."""
    doubts = prepared.remainder.doubts
    if risk is None:
        return None, doubts + Doubt.NO_ESTIMATE.where(torch.ones_like(doubts[:, 0]) > 0)
    mse, own = _mse(risk, prepared.noise)
    # Where SURE does not hold, there is a doubt already, and its own checks mean nothing.
    return mse, doubts + own if all(step.has_sure for step in prepared.noise.steps) else doubts


def _mse(risk: Risk, noise: Noise) -> tuple[Tensor, Tensor]:
    standard_error = safe_divide(risk.noise, risk.values) * safe_divide(2, risk.values).sqrt()
    measurable = _STANDARD_ERRORS * standard_error.detach()
    if noise.estimated and not noise.is_white:
        # SURE is a small difference of large terms, and an error in the level passes into it whole.
        # The noise that is kept, tr(Γ ∂f/∂y), only scales with the level; for a denoiser of least
        # error it equals SURE, by Tweedie's formula. Only what no level explains is added to it.
        kept, excess = risk.noise - risk.product, risk.removed - risk.product
        tolerance = _LEVEL_TOLERANCE * risk.noise
        mse = safe_divide(kept + (excess - tolerance).clamp(min=0), risk.values)
        misfit = Doubt.MISFIT.where(excess.abs() > tolerance)
        return mse, misfit + Doubt.TOO_SMALL.where(~(mse > measurable))
    known_exact = (risk.noise == 0) & (not noise.estimated)
    return risk.mse, Doubt.TOO_SMALL.where(~((risk.mse > measurable) | known_exact))


def closed_form_risk(
    removed_energy: Tensor,
    divergence: Tensor,
    components: Components,
    pixels: Tensor,
    rare: Tensor | float,
) -> Risk:
    """Under white noise, from a `RemovedNoise.divergence` over so many `pixels`.

    Of them, so many have a `rare` spectrum, and keep their minor components.
    """
    variances = components.covariance.diagonal(dim1=-2, dim2=-1)
    product = components.noise_product(divergence.to(variances), pixels - rare)
    return Risk(removed_energy, product, pixels * variances.sum(-1), pixels * variances.shape[-1])


def probed_risk(
    window: NoisyWindow,
    removed: Tensor,
    denoise: Callable[[Tensor], Tensor],
    shared: Tensor | None = None,
) -> Risk:
    """Under any noise, from a finite difference of `denoise` on whole images.

    The frames of a stack affect each other, and have a `shared` share of their noise in common.
    """
    if (margin := window.prepared.remainder.margin) == 1:
        return _probe(window, removed, denoise, shared)

    # A margin makes a method keep less noise, but hardly changes its error, so `_mse` is nearer
    # the truth without it. Scaling the image by the margin takes it back.
    def without_margin(images: Tensor) -> Tensor:
        return denoise(margin * images) / margin

    return _probe(window, window.image - without_margin(window.image), without_margin, shared)


def _probe(
    window: NoisyWindow, removed: Tensor, denoise: Callable[[Tensor], Tensor], shared: Tensor | None
) -> Risk:
    noise, image = _plausible_noise(window), window.image
    signs = fixed_signs(image)
    if shared is not None:
        own, share = fixed_signs(image[None])[0], shared.to(image)
        signs = (1 - share).sqrt() * own + share.sqrt() * signs.flip(-2, -1)
    direction, reading = probe_pair(noise, image, signs)
    moved = image + PROBE_STEP * direction
    change = (moved - denoise(moved) - removed) / PROBE_STEP
    energy, product = window.total(removed.square()), window.total(reading * change)
    expected = noise_energy(window)
    if any(step.is_filter for step in noise.steps):  # Such a probe's energy is left to chance.
        product = product * safe_divide(expected, window.total(reading * direction))
    return Risk(energy, product, expected, window.value_count())


def noise_energy(window: NoisyWindow) -> Tensor:
    """(B,): the expected sum of squares of the noise in whole images."""
    return window.total(_plausible_noise(window).variance(window.image).expand_as(window.image))


def _plausible_noise(window: NoisyWindow) -> Noise:
    """The noise of whole images, less what their values rule out."""
    noise = window.prepared.noise
    if not window.prepared.is_white:
        return noise
    return Noise.of(Channels.of(plausible_covariance(window.prepared.stabilised, window.survey())))
