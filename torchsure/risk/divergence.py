"""Estimates of tr(Γ ∂f/∂y), the noise's covariance Γ times the Jacobian of any function.

Each takes images (B, C, H, W) and a `Noise` for that batch, and gives the function's value and the
trace for each image. Independent probes keep the traces unbiased even if the function mixes images.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.noise.mixed import for_each_model
from torchsure.noise.model import Noise
from torchsure.risk.probes import probe_pair, random_signs, random_uniform
from torchsure.support.checks import violated
from torchsure.support.precision import safe_divide, safe_sqrt

Function = Callable[[Tensor], Tensor]

MAX_JACOBIAN_VALUES = 2**13
_THINNED_SHARE = 0.1
_SUSPICIOUS_GAIN = 3.0


class Probing(NamedTuple):
    """How many probes to average, the step of a difference in units of σ, and their source."""

    probes: int
    step: float
    generator: torch.Generator | None


def by_difference(
    function: Function, image: Tensor, noise: Noise, probing: Probing
) -> tuple[Tensor, Tensor]:
    """From a small step along each probe. It needs no derivative of the function."""
    value, traces = function(image), []
    for _ in range(probing.probes):
        step, reading = for_each_model(partial(difference_probe, probing), image, noise=noise)
        change = function(image + step) - value
        # Written so that NaN, which is no sign of randomness, passes.
        if violated(~(change.square().sum() > _SUSPICIOUS_GAIN**2 * step.square().sum())):
            _require_repeatable(function, image, value, change)
        traces.append(_inner(reading, change))
    return value, torch.stack(traces).mean(0)


def by_forward_mode(
    function: Function, image: Tensor, noise: Noise, probing: Probing
) -> tuple[Tensor, Tensor]:
    """From the exact derivative along each probe."""
    traces = []
    for _ in range(probing.probes):
        direction, reading = probe_pair(noise, image, random_signs(image, probing.generator))
        with torch.autograd.forward_ad.dual_level():
            output = function(torch.autograd.forward_ad.make_dual(image, direction))
            value, change = torch.autograd.forward_ad.unpack_dual(output)
        if change is None:
            raise ValueError(_NOT_DIFFERENTIABLE)
        traces.append(_inner(reading, change))
    return value, torch.stack(traces).mean(0)


def by_reverse_mode(
    function: Function, image: Tensor, noise: Noise, probing: Probing
) -> tuple[Tensor, Tensor]:
    """From one evaluation, and a backward pass for each probe."""
    units = (random_signs(image, probing.generator) for _ in range(probing.probes))
    value, traces = _pulled_back(
        function, image, (probe_pair(noise, image, unit) for unit in units)
    )
    return value, traces.mean(0)


def by_jacobian(
    function: Function, image: Tensor, noise: Noise, probing: Probing
) -> tuple[Tensor, Tensor]:
    """Exactly, with a backward pass for every value of the batch."""
    if image.numel() > MAX_JACOBIAN_VALUES:
        raise ValueError(
            f"the full Jacobian is for up to {MAX_JACOBIAN_VALUES} values; got {image.numel()}"
        )
    places = torch.arange(image.numel(), device=image.device).view(image.shape)
    units = ((places == index).to(image.dtype) for index in range(image.numel()))
    value, traces = _pulled_back(
        function, image, (probe_pair(noise, image, unit) for unit in units)
    )
    return value, traces.sum(0)


_NOT_DIFFERENTIABLE = (
    "the model is not differentiable by autograd; use divergence='finite-difference'"
)


def _pulled_back(
    function: Function, image: Tensor, pairs: Iterable[tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    training = torch.is_grad_enabled()
    with torch.enable_grad():
        source = image if image.requires_grad else image.detach().requires_grad_()
        value = function(source)
        if not value.requires_grad:
            raise ValueError(_NOT_DIFFERENTIABLE)
        pull_back = partial(
            torch.autograd.grad,
            value,
            source,
            retain_graph=True,
            create_graph=training,
            materialize_grads=True,
        )
        traces = [_inner(direction, pull_back(reading)[0]) for direction, reading in pairs]
    return value, torch.stack(traces)


def gaussian_probe(probing: Probing, image: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """A small step, and what to multiply the function's change by."""
    direction, reading = probe_pair(noise, image, random_signs(image, probing.generator))
    return probing.step * direction, reading / probing.step


def difference_probe(probing: Probing, image: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """As `gaussian_probe`, but right for counts of photons too. The noise has one chain."""
    if (quantum := noise.quantum(image)) is None:
        return gaussian_probe(probing, image, noise)
    # Poisson's counterpart of Stein's lemma takes a whole photon away, not an infinitesimal step.
    # Do that at a few pixels.
    variance = noise.variance(image)
    drop = torch.maximum(quantum, probing.step * safe_sqrt(variance)).detach()
    thinned = (random_uniform(image, probing.generator) < _THINNED_SHARE).to(image.dtype)
    centred = (thinned - _THINNED_SHARE) / (_THINNED_SHARE * (1 - _THINNED_SHARE))
    return -drop * thinned, -safe_divide(variance, drop) * centred


def _require_repeatable(function: Function, image: Tensor, value: Tensor, change: Tensor) -> None:
    with torch.no_grad():
        if violated((function(image) - value).square().sum() <= 0.01 * change.square().sum()):
            raise ValueError(
                "the model gives different outputs for the same input, which a finite difference "
                "takes for sensitivity to noise; let it draw from torch's global generator, or use "
                "divergence='reverse'"
            )


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum((1, 2, 3))
