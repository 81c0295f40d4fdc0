"""A short training loop on noisy images alone."""

import math
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn

from torchsure.noise.estimation import resolve_noise
from torchsure.noise.model import Noise, Sigma, as_noise
from torchsure.noise.synthesis import variance_at
from torchsure.risk.calling import unwrapped
from torchsure.risk.loss import SURELoss
from torchsure.support.checks import require_count
from torchsure.support.chunks import join, map_tensors
from torchsure.support.images import ImageBatch
from torchsure.support.precision import working_dtype

_DEFAULT_RATE = 1e-3
_WARM_UP_SHARE = 0.03
_MAX_GRADIENT_NORM = 1.0
_WEIGHT_DECAY = 0.1


def train(
    model: nn.Module,
    noisy_images: Sequence[Tensor] | Tensor,
    sigma: Sigma = None,
    *,
    steps: int = 2000,
    batch_size: int = 4,
    crop: int = 64,
    learning_rate: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> list[float]:
    """Train `model` in place with `SURELoss`, by AdamW on random crops.

    The weights of convolutions and linear maps decay, and no other parameters do.

    Args:
        model: a layer of `torchsure.layers`, or any module that `SURELoss` can call.
        noisy_images: tensors (C, H, W) or (H, W) of any sizes, with the same channels.
        sigma: as for `denoise`, with the images as the batch.
        steps: the number of updates; the learning rate falls to 0 over them.
        batch_size: the crops in each update.
        crop: their side, or less if an image is smaller.
        learning_rate: by default the model's attribute of that name, or 0.001.
        seed: of the crops and the probes.
        progress: show a bar, if tqdm is installed.

    Returns:
        The loss at each step: an estimate of that batch's mean squared error.
    """
    for name, count in (("steps", steps), ("batch_size", batch_size), ("crop", crop)):
        require_count(name, count)
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not parameters:
        raise ValueError(f"{type(model).__name__} has nothing to train; see torchsure.layers")
    generator = torch.Generator().manual_seed(seed)
    crops = _Crops(noisy_images, sigma, crop, generator)
    loss = SURELoss(generator=generator)
    rate = learning_rate or getattr(unwrapped(model), "learning_rate", _DEFAULT_RATE)
    optimiser = torch.optim.AdamW(_decay_groups(model), rate)
    warm_up = _WARM_UP_SHARE * steps
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min((step + 1) / warm_up, 1 - step / steps)
    )
    history, was_training = [], model.training
    model.train()
    try:
        for step in _with_bar(range(steps), progress):
            value = loss(model, *crops.draw(batch_size, parameters[0]))
            history.append(value.item())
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


def _decay_groups(model: nn.Module) -> list[dict[str, Any]]:
    """The gradient of SURE is noisy, and a network's weights would drift far with it."""
    maps = {id(part.weight) for part in model.modules() if isinstance(part, nn.Conv2d | nn.Linear)}
    return [
        {"params": [parameter], "weight_decay": _WEIGHT_DECAY * (id(parameter) in maps)}
        for parameter in model.parameters()
    ]


class _Crops:
    """Random crops of the images, in proportion to their areas, each with its image's noise."""

    def __init__(
        self, images: Sequence[Tensor] | Tensor, sigma: Sigma, side: int, generator: torch.Generator
    ) -> None:
        batches = [ImageBatch.of(image) for image in images]
        if not batches or any(
            batch.pixels.shape[:2] != (1, batches[0].pixels.shape[1]) for batch in batches
        ):
            raise ValueError("train takes one or more images (C, H, W) with the same channels")
        self.images = [batch.pixels[0].detach() for batch in batches]
        self.generator = generator
        self.size = [min(side, *(image.shape[axis] for image in self.images)) for axis in (1, 2)]
        self.areas = torch.tensor([float(image[0].numel()) for image in self.images])
        if sigma is None or isinstance(sigma, str):
            # One kind serves all images, so "auto" decides on the first.
            kind = resolve_noise(sigma, batches[0]).kind
            self.noise = join((resolve_noise(kind, batch) for batch in batches), len(batches))
        else:
            self.noise = as_noise(sigma).for_batch(
                (len(batches),), len(self.images[0]), self.images[0].device
            )
        self.plain = sigma if isinstance(sigma, int | float) else None
        self.by_image = self.plain is None and not isinstance(sigma, Noise | str | None)
        means = torch.stack([image.double().mean((1, 2), True) for image in self.images])
        self.variance = float(variance_at(self.noise, means).mean())
        if not self.variance > 0:
            raise ValueError("the images have no noise to learn from")

    def draw(self, count: int, like: Tensor) -> tuple[Tensor, Sigma]:
        """Crops (count, C, h, w), and their `sigma` in the form in which it was given."""
        chosen = torch.multinomial(self.areas, count, True, generator=self.generator)
        crops = torch.stack(
            [
                self._crop(self.images[index]).to(like.device, working_dtype(like.dtype))
                for index in chosen
            ]
        )
        # Turning the crops would turn correlated noise too, which its model does not follow.
        if self.noise.kind != "correlated":
            crops = crops.flip([axis for axis in (-2, -1) if self._below(2)])
            crops = crops.mT if self._below(2) else crops
        noise = map_tensors(lambda rows: rows[chosen].to(crops), self.noise)
        return crops, self.plain or (noise.std[:, 0] if self.by_image else noise)

    def _crop(self, image: Tensor) -> Tensor:
        for axis, length in zip((1, 2), self.size, strict=True):
            image = image.narrow(axis, self._below(image.shape[axis] - length + 1), length)
        return image

    def _below(self, limit: int) -> int:
        return int(torch.randint(limit, (), generator=self.generator))


def _with_bar(steps: range, wanted: bool) -> Iterable[int]:
    if not (wanted and find_spec("tqdm")):
        return steps
    from tqdm.auto import tqdm

    bar: Iterable[int] = tqdm(steps, "training", unit="step")
    return bar
