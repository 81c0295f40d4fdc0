"""A short training loop on noisy images alone."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchsure.estimators.learned_let import LearnedLET
from torchsure.estimators.nonlocal_let import NonlocalLET
from torchsure.layers import objectives
from torchsure.layers.crops import Crops
from torchsure.layers.judge import Judge
from torchsure.layers.learned_shrinkage import LearnedShrinkage
from torchsure.layers.misfit import fits_noise_model
from torchsure.layers.selection import History, Selection, mean_over_ranks
from torchsure.layers.soap import SOAP
from torchsure.noise.model import Sigma
from torchsure.risk.calling import unwrapped
from torchsure.risk.loss import SURELoss
from torchsure.support.checks import require_count

_DEFAULT_RATE, _DEFAULT_STEPS = 1e-3, 2000
_WARM_UP_SHARE = 0.03
_ADAPTING_WARM_UP = 10
"""The fewest steps. The first ones, at the full rate, would wreck a trained network."""
_PIXELS_PER_STEP, _MOST_ADAPTING_STEPS = 640, 1500
"""More images take longer to learn by heart, so they repay a longer adaptation."""
_MAX_GRADIENT_NORM = 1.0
_WEIGHT_DECAY = 0.1
_REVIEWS, _FEWEST_STEPS_PER_REVIEW = 8, 10


class _Recipe(NamedTuple):
    objective: Callable[[nn.Module, Crops, int], objectives.Losses]
    optimiser: torch.optim.Optimizer
    steps: int  # by default
    least_warm_up: int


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
) -> History:
    """Train `model` in place on random crops, and leave it in the best state that it reached.

    Up to a fifth of the pixels are held out, and the model is judged on them eight times. If no
    state is surely better than the first, the model keeps that one, and a warning says so.

    The loss is SURE. If the images contradict their noise model, as most real frames do with an
    estimated one, SURE would reward that model's errors. The loss is then the distance from the
    default method's results.

    The optimiser is AdamW, in which only convolutions and linear maps decay. A pretrained
    `LearnedShrinkage` is adapted by SOAP, and also rehearses `NonlocalLET`'s results under new
    noise.

    Args:
        model: a layer of `torchsure.layers`, or any module that `SURELoss` can call.
        noisy_images: tensors (C, H, W) or (H, W) of any sizes, with the same channels.
        sigma: as for `denoise`, with the images as the batch.
        steps: the number of updates, over which the learning rate falls to 0. By default the
            model's attribute `training_steps`, or 2000, and fewer if the gain stops growing.
            Adapting to many pixels takes up to 1500.
        batch_size: the crops in each update. Adapting takes SURE on half of them.
        crop: their side, or less if an image is smaller.
        learning_rate: by default the model's attribute of that name, or 0.001.
        seed: of the crops, the held-out pixels and the probes.
        progress: show a bar, if tqdm is installed, and then print the `summary`.

    Returns:
        The list of the losses at each step, which are mean squared errors. It also has the
        attributes `kept_step`, `expected_gain` in dB, `noise_fits`, and their `summary` in words.

    Examples:
        >>> network = torch.nn.Conv2d(1, 1, 3, padding=1)
        >>> noisy = 1 + 0.1 * torch.randn(1, 96, 96)
        >>> losses = ts.train(network, [noisy], sigma=0.1, steps=16, progress=False)
        >>> losses[-1] < losses[0]  # Leave `steps` out for a real training.
        True
    """
    for name, count in (("steps", steps), ("batch_size", batch_size), ("crop", crop)):
        require_count(name, 1 if count is None and name == "steps" else count)
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not parameters:
        raise ValueError(f"{type(model).__name__} has nothing to train; see torchsure.layers")
    layer, generator = cast(nn.Module, unwrapped(model)), torch.Generator().manual_seed(seed)
    crops = Crops(noisy_images, sigma, crop, parameters[0], generator)
    judged = partial(crops.judged, 4 * batch_size)  # Without gradients, more crops fit.
    fits_here = fits_noise_model(judged(), generator, adapting=_is_adapted(layer))
    (misfits,) = mean_over_ranks(model, [float(not fits_here)])
    if not (noise_fits := not misfits):
        crops.teach(LearnedLET().to(parameters[0].device))
    rate = learning_rate or getattr(layer, "learning_rate", _DEFAULT_RATE)
    recipe = _recipe(layer, parameters, crops, rate, noise_fits=noise_fits)
    modes = {part: part.training for part in model.modules()}
    try:
        judge = Judge(layer, judged(), SURELoss(generator=generator).probing)
        selection = Selection(model, parameters, judge)
        try:
            _descend(selection, recipe, crops, steps, batch_size, progress)
        finally:
            selection.restore()
    finally:
        model.zero_grad()
        for part, mode in modes.items():
            part.training = mode
    history = selection.history
    history.noise_fits = noise_fits
    if not history.kept_step:
        warnings.warn(history.summary, stacklevel=2)
    elif progress:
        print(history.summary, file=sys.stderr)
    return history


def _is_adapted(layer: nn.Module) -> bool:
    return isinstance(layer, LearnedShrinkage) and layer.pretrained


def _recipe(
    layer: nn.Module, parameters: list[nn.Parameter], crops: Crops, rate: float, *, noise_fits: bool
) -> _Recipe:
    steps = getattr(layer, "training_steps", _DEFAULT_STEPS)
    if _is_adapted(layer):
        # Only the filters are stored in units of their size, which the learning rate is a share of.
        filters = [parameter for parameter in parameters if parameter.ndim > 1] or parameters
        soap = SOAP(filters, rate, weight_decay=0, steps_per_basis=9, longest_step=0.5)
        if not noise_fits:  # The default has nothing to learn from its own results.
            return _Recipe(objectives.imitation, soap, 1, _ADAPTING_WARM_UP)
        objective = objectives.SureAndRehearsal(crops, NonlocalLET().to(parameters[0].device))
        steps = max(steps, min(crops.area // _PIXELS_PER_STEP, _MOST_ADAPTING_STEPS))
        return _Recipe(objective, soap, steps, _ADAPTING_WARM_UP)
    # The gradient of SURE is noisy, and without decay a network's weights would drift far with it.
    maps = {id(part.weight) for part in layer.modules() if isinstance(part, nn.Conv2d | nn.Linear)}
    groups = [
        {
            "params": [own for own in parameters if (id(own) in maps) == decays],
            "weight_decay": decay,
        }
        for decays, decay in ((True, _WEIGHT_DECAY), (False, 0.0))
    ]
    adam = torch.optim.AdamW(groups, rate)
    return _Recipe(objectives.sure_alone if noise_fits else objectives.imitation, adam, steps, 0)


def _descend(
    selection: Selection,
    recipe: _Recipe,
    crops: Crops,
    asked_steps: int | None,
    batch_size: int,
    progress: bool,
) -> None:
    model, optimiser, steps = selection.model, recipe.optimiser, asked_steps or recipe.steps
    warm_up = max(_WARM_UP_SHARE * steps, recipe.least_warm_up)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min((step + 1) / warm_up, 1 - step / steps)
    )
    interval = max(-(-steps // _REVIEWS), _FEWEST_STEPS_PER_REVIEW)
    for step in _with_bar(range(steps), progress):
        model.train().zero_grad()
        losses = recipe.objective(model, crops, batch_size)
        # In units of the noise, the optimiser behaves the same for images of any range.
        (losses.minimised / crops.variance).backward()
        norm = nn.utils.clip_grad_norm_(selection.trained, _MAX_GRADIENT_NORM)
        if not math.isfinite((loss := losses.reported.item()) + norm.item()):
            raise FloatingPointError(
                f"the loss or its gradient is not finite at step {step}; the model keeps the best "
                "state that it had before; try a lower learning_rate"
            )
        optimiser.step()
        schedule.step()
        selection.record(loss)
        if (step + 1) % interval == 0 or step + 1 == steps:
            selection.review()
            if asked_steps is None and selection.has_stalled:
                return


def _with_bar(steps: range, wanted: bool) -> Iterable[int]:
    if not (wanted and find_spec("tqdm")):
        return steps
    from tqdm.auto import tqdm

    bar: Iterable[int] = tqdm(steps, "training", unit="step")
    return bar
