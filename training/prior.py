"""Train the network of `learned-let`: `make prior`."""

from functools import partial

import torch
from torch import Tensor, nn

from torchsure.prior.network import WEIGHTS, ShrinkageNetwork
from torchsure.prior.runaway import excess_energy
from training.chance import Chance
from training.examples import OPPONENT, Example, draw, in_slots, stacked, with_less_noise
from training.loop import Recipe, run
from training.sources import Sources, load_sources

RECIPE = Recipe("prior", WEIGHTS, steps=84_000, learning_rate=2e-3, weight_decay=0.05)
_CROPS, _SIDE = 6, 80
_TWINNED_SHARE = 0.5
_ERROR_FLOOR = 0.05
"""In σ². An image's PSNR hangs on its detailed parts, so a flat crop must not count as much."""
_RUNAWAY_COST = 5.0
_VALIDATION_SIGMA = 25


def loss(sources: Sources, network: nn.Module, chance: Chance) -> Tensor:
    """The mean log error, so that a decibel counts about the same at every noise level.

    A network that never sees less noise than it is told makes wild patterns where there is less.
    So the last crop is often the first one with less noise, and must give the first one's result.
    A clean target would teach it to measure the level, and to keep the specks of real captures.
    """
    twin = chance.happens(_TWINNED_SHARE)
    drawn = draw(sources, _CROPS - twin, _SIDE, chance)
    examples = stacked([*drawn, with_less_noise(drawn[0], chance)] if twin else drawn)
    found = network(examples.noisy)
    errors = found - examples.noise
    if twin:
        errors = torch.cat([errors[:-1], errors[-1:] - errors[:1].detach()])
    # The logarithm would forgive a rare runaway, so that counts on its own.
    runaway = excess_energy(found).log1p().mean()
    return (_mean_squares(errors, examples) + _ERROR_FLOOR).log().mean() + _RUNAWAY_COST * runaway


def validate(held_out: Sources, network: nn.Module) -> str:
    """The mean PSNR at σ = 25, in gray and in colour."""
    scores = []
    for axes in (OPPONENT[:1] / 3**0.5, OPPONENT):
        chance = Chance(0, 0)
        crops = [chance.crop(image, 256) / _VALIDATION_SIGMA for image in held_out.photographs]
        components = (torch.tensordot(axes, crop, 1) for crop in crops)
        examples = stacked(in_slots(clean, chance.normal(*clean.shape)) for clean in components)
        errors = _mean_squares(network(examples.noisy) - examples.noise, examples)
        scores.append(-10 * (errors * (_VALIDATION_SIGMA / 255) ** 2).log10().mean())
    return f"gray {scores[0]:.3f} dB, colour {scores[1]:.3f} dB"


def _mean_squares(errors: Tensor, examples: Example) -> Tensor:
    """Of each example, in its own image."""
    spectrum = torch.fft.fft2(errors, norm="ortho")
    power = torch.view_as_real(spectrum).square().sum(-1) * examples.colouring.square()
    return power.mean((2, 3)).sum(1) / examples.colouring.any((2, 3)).sum(1)


if __name__ == "__main__":
    torch.manual_seed(0)
    run(
        RECIPE,
        ShrinkageNetwork.initial().to(memory_format=torch.channels_last),
        partial(loss, load_sources()),
        partial(validate, load_sources(held_out=True)),
    )
