"""Calling someone else's model several times as one and the same function."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

Model = Callable[..., Any]

_SIGMA_NAMES = ("sigma", "noise", "sigma_denoiser")


def unwrapped(model: Model) -> Model:
    """The module inside `DistributedDataParallel`, `DataParallel` or `torch.compile`."""
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(model.module)
    return unwrapped(model._orig_mod) if hasattr(model, "_orig_mod") else model


def takes_sigma(model: Model) -> bool:
    """Whether the second positional argument is required, or is named like a noise level."""
    model = unwrapped(model)
    try:
        parameters = inspect.signature(
            model.forward if isinstance(model, nn.Module) else model
        ).parameters
    except ValueError:  # a built-in, such as torch.tanh
        return False
    positional = [
        p for p in parameters.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]
    return len(positional) > 1 and (
        positional[1].default is positional[1].empty or positional[1].name in _SIGMA_NAMES
    )


class Repeatable:
    """`model` as a function of the image, with the same random draws and buffers at every call.

    Only the first call moves the generators on, and updates buffers such as batch norm's.
    """

    def __init__(self, model: Model, sigma: object, device: torch.device) -> None:
        self.model = model
        self.arguments = (sigma,) if takes_sigma(model) else ()
        self.gpus = [device] if device.type == "cuda" else []
        self.states = [torch.get_rng_state(), *map(torch.cuda.get_rng_state, self.gpus)]
        buffers = model.named_buffers() if isinstance(model, nn.Module) and model.training else ()
        self.buffers = {name: buffer.clone() for name, buffer in buffers}
        self.called = False

    def __call__(self, image: Tensor) -> Tensor:
        output = self._again(image) if self.called else self.model(image, *self.arguments)
        self.called = True
        if not isinstance(output, Tensor) or output.shape != image.shape:
            got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise ValueError(
                f"a denoiser must return its input's shape, {tuple(image.shape)}; got {got}"
            )
        return output

    def _again(self, image: Tensor) -> Any:
        with torch.random.fork_rng(self.gpus):
            torch.set_rng_state(self.states[0])
            for gpu, state in zip(self.gpus, self.states[1:], strict=True):
                torch.cuda.set_rng_state(state, gpu)
            if not self.buffers:
                return self.model(image, *self.arguments)
            assert isinstance(self.model, nn.Module)
            buffers = {name: buffer.clone() for name, buffer in self.buffers.items()}
            return torch.func.functional_call(self.model, buffers, (image, *self.arguments))
