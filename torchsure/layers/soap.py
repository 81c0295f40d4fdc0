"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas et al., ICLR 2025).

On these small networks it needs far fewer steps than Adam, and PyTorch does not have it.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchsure.support.precision import to_float64

_MOMENTUM, _VARIANCE_MEMORY, _BASIS_MEMORY = 0.93, 0.99, 0.97
_STEPS_PER_SCATTER = 3


class SOAP(torch.optim.Optimizer):
    """A convolution's weights get a basis for the outputs, one for the inputs, one for the taps.

    A change of basis can put a large mean beside a small variance. `longest_step`, in learning
    rates along each direction, keeps that from wrecking a network that is already trained.
    """

    def __init__(
        self,
        parameters: Iterable[nn.Parameter],
        lr: float,
        weight_decay: float,
        steps_per_basis: int = 30,
        longest_step: float = torch.inf,
    ) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        self.steps_per_basis, self.longest_step = steps_per_basis, longest_step

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                gradient = parameter.grad
                gradient = gradient.flatten(2).contiguous() if gradient.ndim > 2 else gradient
                update = _update(
                    self.state[parameter], gradient, self.steps_per_basis, self.longest_step
                )
                parameter.mul_(1 - group["lr"] * group["weight_decay"] * (gradient.ndim > 1))
                parameter.sub_(update.view(parameter.shape), alpha=group["lr"])


def _update(
    state: dict[str, Any], gradient: Tensor, steps_per_basis: int, longest_step: float
) -> Tensor:
    if not state:
        sides = gradient.shape if gradient.ndim > 1 else ()
        state |= {
            "steps": 0,
            "mean": torch.zeros_like(gradient),
            "variance": torch.zeros_like(gradient),
            "scatters": [gradient.new_zeros(side, side) for side in sides],
            "bases": [torch.eye(side).to(gradient) for side in sides],
        }
    steps = state["steps"] = state["steps"] + 1
    if steps % _STEPS_PER_SCATTER == 1:
        for axis, scatter in enumerate(state["scatters"]):
            rows = gradient.movedim(axis, 0).flatten(1)
            scatter.lerp_(rows @ rows.T, 1 - _BASIS_MEMORY)
    if steps % steps_per_basis == 1:
        # Eigenvectors come in the order of their values, so the variances stay roughly in place.
        bases = [torch.linalg.eigh(to_float64(own))[1].to(own) for own in state["scatters"]]
        turns = [old.T @ new for old, new in zip(state["bases"], bases, strict=True)]
        state["mean"], state["bases"] = _rotate(state["mean"], turns), bases
    rotated = _rotate(gradient, state["bases"])
    mean = state["mean"].lerp_(rotated, 1 - _MOMENTUM) / (1 - _MOMENTUM**steps)
    variance = state["variance"].lerp_(rotated.square(), 1 - _VARIANCE_MEMORY)
    mean /= (variance / (1 - _VARIANCE_MEMORY**steps)).sqrt_().add_(1e-10)
    mean.clamp_(-longest_step, longest_step)
    return _rotate(mean, [basis.T for basis in state["bases"]])


def _rotate(tensor: Tensor, bases: list[Tensor]) -> Tensor:
    for basis in bases:
        tensor = torch.tensordot(tensor, basis, ([0], [0]))  # The first axis becomes the last.
    return tensor
