"""A short training loop on noisy images alone."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn

from torchsure.layers.adaptation import Rehearsal
from torchsure.layers.crops import Crops
from torchsure.layers.learned_shrinkage import LearnedShrinkage
from torchsure.noise.model import Sigma
from torchsure.risk.calling import unwrapped
from torchsure.risk.loss import SURELoss
from torchsure.support.checks import require_count

_DEFAULT_RATE, _DEFAULT_STEPS = 1e-3, 2000
_WARM_UP_SHARE = 0.03
_ADAPTING_WARM_UP = 10
"""The fewest steps. Adam's first ones, at the full rate, would wreck a trained network."""
_MAX_GRADIENT_NORM = 1.0
_WEIGHT_DECAY = 0.1


def train(
    model: nn.Module,
    noisy_images: Sequence[Tensor] | Tensor,
    sigma: Sigma = None,
    *,
    steps: int | None = None,
    batch_size: int = 4,
    crop: int = 64,
    learning_rate: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> list[float]:
    """Train `model` in place with `SURELoss`, by AdamW on random crops.

    The weights of convolutions and linear maps decay, and no other parameters do.

    A pretrained `LearnedShrinkage` is adapted: the crops keep their orientation, and the layer
    also rehearses its first results under new noise.

    Args:
        model: a layer of `torchsure.layers`, or any module that `SURELoss` can call.
        noisy_images: tensors (C, H, W) or (H, W) of any sizes, with the same channels.
        sigma: as for `denoise`, with the images as the batch.
        steps: the number of updates, over which the learning rate falls to 0; by default the
            model's attribute `training_steps`, or 2000.
        batch_size: the crops in each update. Adapting rehearses so many, with SURE on half as many.
        crop: their side, or less if an image is smaller.
        learning_rate: by default the model's attribute of that name, or 0.001.
        seed: of the crops and the probes.
        progress: show a bar, if tqdm is installed.

    Returns:
        The loss at each step: an estimate of that batch's mean squared error.
    """
    layer = unwrapped(model)
    if steps is None:
        steps = getattr(layer, "training_steps", _DEFAULT_STEPS)
    for name, count in (("steps", steps), ("batch_size", batch_size), ("crop", crop)):
        require_count(name, count)
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not parameters:
        raise ValueError(f"{type(model).__name__} has nothing to train; see torchsure.layers")
    generator = torch.Generator().manual_seed(seed)
    crops = Crops(noisy_images, sigma, crop, generator)
    loss, rehearsal = SURELoss(generator=generator), None
    sure_crops = batch_size
    if isinstance(layer, LearnedShrinkage) and layer.pretrained:
        rehearsal = Rehearsal(layer, generator)
        sure_crops = -(-batch_size // 2)  # Each costs two calls, where a rehearsed one costs one.
    draw = partial(crops.draw, like=parameters[0], may_turn=rehearsal is None)
    rate = learning_rate or getattr(layer, "learning_rate", _DEFAULT_RATE)
    optimiser = torch.optim.AdamW(_parameter_groups(model), rate)
    warm_up = max(_WARM_UP_SHARE * steps, _ADAPTING_WARM_UP * (rehearsal is not None))
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min((step + 1) / warm_up, 1 - step / steps)
    )
    history, was_training = [], model.training
    model.train()
    try:
        for step in _with_bar(range(steps), progress):
            value = loss(model, *draw(sure_crops))
            history.append(value.item())
            if rehearsal is not None:
                value = value + rehearsal.loss(model, *draw(batch_size))
            optimiser.zero_grad()
            # In units of the noise, the optimiser behaves the same for images of any range.
            (value / crops.variance).backward()
            norm = nn.utils.clip_grad_norm_(parameters, _MAX_GRADIENT_NORM)
            if not math.isfinite(history[-1] + norm.item()):
                raise FloatingPointError(
                    f"the loss or its gradient is not finite at step {step}; the model keeps its "
                    "parameters from before that step; try a lower learning_rate"
                )
            optimiser.step()
            schedule.step()
    finally:
        optimiser.zero_grad()
        model.train(was_training)
    return history


def _parameter_groups(model: nn.Module) -> list[dict[str, Any]]:
    """The gradient of SURE is noisy, and a network's weights would drift far with it."""
    maps = {id(part.weight) for part in model.modules() if isinstance(part, nn.Conv2d | nn.Linear)}
    return [
        {
            "params": [parameter],
            "weight_decay": _WEIGHT_DECAY * (id(parameter) in maps),
        }
        for parameter in model.parameters()
    ]


def _with_bar(steps: range, wanted: bool) -> Iterable[int]:
    if not (wanted and find_spec("tqdm")):
        return steps
    from tqdm.auto import tqdm

    bar: Iterable[int] = tqdm(steps, "training", unit="step")
    return bar
