"""Calling someone else's model several times as one and the same function."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchsure.noise.estimation.from_images import resolve_noise
from torchsure.noise.mixed import variance_of
from torchsure.noise.model import Noise
from torchsure.support.images import ImageBatch, size_of
from torchsure.support.precision import result_dtype, safe_sqrt, working_dtype
from torchsure.support.tiles import Window

Model = Callable[..., Any]
Call = Callable[[Model, Tensor], Any]

_SIGMA_NAMES = ("sigma", "noise", "sigma_denoiser")
_WRONG_ARGUMENT = (TypeError, AttributeError, ValueError, RuntimeError, IndexError, AssertionError)
_SIGMA_NOTE = (
    "The model's second argument is taken for sigma. It failed with a torchsure.Noise, with a "
    "tensor of shape (..., 1, 1, 1) and with a float. Let it accept one of those, or give `sigma` "
    "in the form that it needs: a number, or a 1-D tensor with one value per image."
)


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
    It also finds the form in which the model takes `sigma`, which is that of the `noisy` images.
    """

    def __init__(self, model: Model, sigma: object, noisy: Tensor) -> None:
        self.model, self.noisy = model, noisy
        self.call = _with(sigma) if takes_sigma(model) else _with()
        self.noise = sigma if isinstance(sigma, Noise) and takes_sigma(model) else None
        self.gpus = [noisy.device] if noisy.device.type == "cuda" else []
        self.states = [torch.get_rng_state(), *map(torch.cuda.get_rng_state, self.gpus)]
        buffers = model.named_buffers() if isinstance(model, nn.Module) and model.training else ()
        self.buffers = {name: buffer.clone() for name, buffer in buffers}
        self.called = False

    def __call__(self, image: Tensor) -> Tensor:
        output = self._again(image) if self.called else self._first(image)
        self.called = True
        if not isinstance(output, Tensor) or output.shape != image.shape:
            got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise ValueError(
                f"a denoiser must return its input's shape, {tuple(image.shape)}; got {got}"
            )
        return output

    def _first(self, image: Tensor) -> Any:
        # Only trying tells: a model may hand its sigma on to a layer that knows a `Noise`.
        if self.noise is None or getattr(unwrapped(self.model), "has_mse", False):
            return self.call(self.model, image)
        with suppress(*_WRONG_ARGUMENT):
            return self.call(self.model, image)
        levels = _levels(self.noise, self.noisy)
        with suppress(*_WRONG_ARGUMENT):
            return self._retry(_with(levels), image)
        try:
            return self._retry(partial(_image_by_image, levels), image)
        except _WRONG_ARGUMENT as error:
            error.add_note(_SIGMA_NOTE)
            raise

    def _retry(self, call: Call, image: Tensor) -> Any:
        """As if the failed calls had not been made."""
        self._rewind_generators()
        for name, buffer in self.buffers.items():
            cast(nn.Module, self.model).get_buffer(name).copy_(buffer)
        self.call = call
        return call(self.model, image)

    def _rewind_generators(self) -> None:
        torch.set_rng_state(self.states[0])
        for gpu, state in zip(self.gpus, self.states[1:], strict=True):
            torch.cuda.set_rng_state(state, gpu)

    def _again(self, image: Tensor) -> Any:
        with torch.random.fork_rng(self.gpus):
            self._rewind_generators()
            if not self.buffers:
                return self.call(self.model, image)
            buffers = {name: buffer.clone() for name, buffer in self.buffers.items()}
            with_buffers = partial(torch.func.functional_call, cast(nn.Module, self.model), buffers)
            return self.call(lambda *arguments: with_buffers(arguments), image)


def _with(*arguments: object) -> Call:
    return lambda model, image: model(image, *arguments)


def _image_by_image(levels: Tensor, model: Model, images: Tensor) -> Any:
    if levels.numel() == 1:
        return model(images, float(levels))
    pairs = zip(images.flatten(0, -4).split(1), levels.flatten().tolist(), strict=True)
    return torch.cat([model(*pair) for pair in pairs]).unflatten(0, images.shape[:-3])


def _levels(noise: Noise, noisy: Tensor) -> Tensor:
    """The root mean square of each image's noise, in a shape that broadcasts to `noisy`."""
    batch = ImageBatch.of(noisy.detach())
    rows = resolve_noise(noise, batch).within(Window.whole(size_of(noisy)))
    variance = variance_of(rows, batch.pixels.to(working_dtype(noisy.dtype))).mean((1, 2, 3))
    shape = (*batch.leading, *[1] * min(noisy.ndim, 3))
    return safe_sqrt(variance).to(result_dtype(noisy.dtype)).view(shape)
