"""Train the network that reads the noise of a capture: `make noise-network`."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, smooth_l1_loss

from torchsure.noise.estimation.network import (
    ENLARGED,
    GENERAL,
    MODELS,
    SPECKLE,
    WEIGHTS,
    NoiseFeatures,
    NoiseNetwork,
    band_energies,
    features_of,
)
from torchsure.noise.steps.channels import mix
from torchsure.noise.steps.spectrum import opponent_axes
from torchsure.support.chunks import map_tensors
from torchsure.support.masks import fill_masked
from torchsure.support.networks import randomise
from training.captures import capture
from training.chance import Chance
from training.loop import Recipe, run
from training.sources import Sources, load_sources

RECIPE = Recipe("noise_network", WEIGHTS, steps=36_000, learning_rate=2.5e-3, weight_decay=0.05)
_SIDE, _BATCH = 192, 12
_CAPTURES, _HELD_OUT_CAPTURES = 36_000, 400
_FLOOR = 2e-3
"""In the plane's unit. How far below it a variance lies matters to no denoiser."""


class Examples(NamedTuple):
    """Planes, each as an image of its own, and the truth of their `Prediction`."""

    cells: NoiseFeatures
    bands: Tensor
    variances: Tensor  # of the cells, as measured on the very noise: rough, but unbiased
    model: Tensor
    enlargement: Tensor


def simulate(sources: Sources, count: int) -> Examples:
    """The first plane of so many captures, and one of the colour differences."""
    chance, parts = Chance(0, count), []
    for _ in range(count):
        noisy, clean, model, enlargement = capture(sources, _SIDE, chance)
        noise, valid = (noisy - clean)[None], torch.ones(1, 1, _SIDE, _SIDE, dtype=torch.bool)
        noisy = (noisy - noisy.mean((1, 2), True))[None]
        if chance.happens(0.08):
            field = chance.field(_SIDE, chance.integer(2, 6))[None]
            valid = field > field.quantile(chance.uniform(0.05, 0.6))
            noisy = fill_masked(noisy, valid.expand_as(noisy))
        cells = features_of(noisy, valid)
        if not (cells.unit > 0).all():
            continue
        energies = band_energies(mix(opponent_axes(len(clean), noise), noise)).flatten(-2)
        energies = energies / cells.unit[..., None, None]
        weight = (cells.weight / cells.weight.sum(-1, True))[:, :, None]
        bands = (energies * weight).sum(-1)
        shares = torch.tensor([2.0] * 3 + [1.0] * 3 + [0.3] * 3 + [0.0] * 3) * (bands > 0)
        relative = (energies + 1e-9) / (bands + 1e-9)[..., None]
        variances = (relative * shares[..., None]).sum(2) / (shares.sum(2, True) + 1e-9)
        planes = [0] if len(clean) == 1 else [0, chance.integer(1, 2)]
        logs = torch.tensor(enlargement).float().log().expand(1, len(clean), 2)
        whole = Examples(cells, bands, variances, torch.full(bands.shape[:2], model), logs)
        parts.append(map_tensors(lambda x, planes=planes: x[0, planes, None], whole))
    cells, *truth = zip(*parts, strict=True)
    return Examples(
        NoiseFeatures(*map(torch.cat, zip(*cells, strict=True))), *map(torch.cat, truth)
    )


def loss(examples: Examples, network: nn.Module, chance: Chance) -> Tensor:
    """Each part's least is at the true value, not at one that a logarithm has biased."""
    chosen = [chance.integer(0, len(examples.model) - 1) for _ in range(_BATCH)]
    cells, bands, variances, model, enlargement = map_tensors(lambda x: x[chosen], examples)
    found = network(cells)
    additive = (model != SPECKLE)[..., None]  # Speckle is measured in its logarithm.
    errors = ((found.bands.exp() + _FLOOR).log() - (bands + _FLOOR).log()) * additive
    spectrum = smooth_l1_loss(errors, torch.zeros_like(errors), beta=0.05)
    by_level = errors.detach().unflatten(-1, (-1, 3)).mean(-1).abs()
    laplace = ((by_level / found.uncertainty + found.uncertainty.log()) * additive).mean()
    # The Itakura-Saito divergence, with floors so that an empty cell does not rule it.
    ratio = (variances.clamp(max=100) + 0.03) / (found.cells.flatten(2).exp() + 0.03)
    levels = ((ratio - ratio.log() - 1) * cells.weight * additive).sum() / cells.weight.sum()
    factors = ((found.enlargement - enlargement).abs() * (model == ENLARGED)[..., None]).mean()
    choice = cross_entropy(found.models[:, 0], model[:, 0])
    return spectrum + 0.05 * laplace + 3 * levels + 4 * factors + 0.3 * choice


def validate(examples: Examples, network: nn.Module) -> str:
    """The errors of the bands by level for general noise, of the factors, and of the choice."""
    found = network(examples.cells)
    errors = 10 * ((found.bands.exp() + _FLOOR) / (examples.bands + _FLOOR)).log10()
    by_level = errors[examples.model == GENERAL].unflatten(-1, (-1, 3)).mean(-1)
    bias, error = (
        " ".join(f"{x:.2f}" for x in values.mean(0)) for values in (by_level, by_level.abs())
    )
    factors = (found.enlargement - examples.enlargement)[examples.model == ENLARGED].abs().mean()
    right = found.models.argmax(-1) == examples.model
    shares = " ".join(f"{right[examples.model == model].float().mean():.0%}" for model in MODELS)
    return f"bias {bias} dB, error {error} dB, factors {factors:.1%} off, models right {shares}"


if __name__ == "__main__":
    torch.manual_seed(0)
    run(
        RECIPE,
        randomise(NoiseNetwork()),
        partial(loss, simulate(load_sources(), _CAPTURES)),
        partial(validate, simulate(load_sources(held_out=True), _HELD_OUT_CAPTURES)),
    )
