"""The training loop of both networks: SOAP, a running mean of the weights, and checkpoints."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from torchsure.layers.soap import SOAP
from torchsure.support.networks import save_weights
from training.chance import Chance

_WARM_UP = 100
_DECAYING_SHARE = 0.6
_AVERAGED_STEPS = 600
_STEPS_PER_CHECKPOINT, _STEPS_PER_REPORT = 100, 1000


class Recipe(NamedTuple):
    """How one network is trained."""

    name: str
    weights: Path  # where the package reads them
    steps: int
    learning_rate: float
    weight_decay: float


def run(
    recipe: Recipe,
    network: nn.Module,
    loss: Callable[[nn.Module, Chance], Tensor],
    validate: Callable[[nn.Module], str],
) -> None:
    """Train from the last checkpoint, if there is one, and write the weights at the end."""
    options = _options(recipe)
    torch.set_num_threads(options.threads)
    torch.set_flush_denormal(True)
    optimiser = SOAP(network.parameters(), recipe.learning_rate, recipe.weight_decay)
    averaged = AveragedModel(network, avg_fn=_running_mean)
    parts = {"network": network, "optimiser": optimiser, "averaged": averaged}
    if options.checkpoint.exists():
        for name, state in torch.load(options.checkpoint, weights_only=True).items():
            parts[name].load_state_dict(state)
    trained = torch.compile(network) if options.compile else network
    start, losses = time.perf_counter(), []
    for step in () if options.export else range(int(averaged.n_averaged), options.steps):
        pace = min((step + 1) / _WARM_UP, 1, (1 - step / options.steps) / _DECAYING_SHARE)
        optimiser.param_groups[0]["lr"] = recipe.learning_rate * pace
        optimiser.zero_grad()
        value = loss(trained, Chance(step))
        value.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        optimiser.step()
        averaged.update_parameters(network)
        losses.append(value.item())
        if (step + 1) % _STEPS_PER_CHECKPOINT == 0:
            unfinished = options.checkpoint.with_suffix(".part")
            torch.save({name: part.state_dict() for name, part in parts.items()}, unfinished)
            unfinished.replace(options.checkpoint)
        if (step + 1) % _STEPS_PER_REPORT == 0:
            minutes, mean = (time.perf_counter() - start) / 60, sum(losses) / len(losses)
            with torch.no_grad():
                scores = validate(averaged.module)
            print(f"step {step + 1}, {minutes:.0f} min, loss {mean:.4f}; {scores}", flush=True)
            losses.clear()
    save_weights(averaged.module, recipe.weights)


def _running_mean(mean: Tensor, latest: Tensor, count: Tensor | int) -> Tensor:
    return mean.lerp(latest, max(1 / _AVERAGED_STEPS, 9 / (9 + int(count))))


def _options(recipe: Recipe) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=f"Train the {recipe.name}.")
    parser.add_argument("--steps", type=int, default=recipe.steps)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--checkpoint", type=Path, default=Path("out") / f"{recipe.name}.pt")
    parser.add_argument("--compile", action="store_true", help="faster; needs a C++ compiler")
    parser.add_argument("--export", action="store_true", help="only write the checkpoint's weights")
    options = parser.parse_args()
    options.checkpoint.parent.mkdir(parents=True, exist_ok=True)
    return options
