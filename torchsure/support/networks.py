"""What the shipped networks share: layers that serve any dtype, and weights that hold no code."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile
from zlib import error as ZlibError  # noqa: N812

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d, linear

from torchsure.support.images import Array

Network = TypeVar("Network", bound=nn.Module)

_SCALE = "_scale"


class WeightsError(RuntimeError):
    """The installation is not whole."""


class _Layer(nn.Module):
    """It computes in its input's dtype, and draws no random numbers until `randomise`."""

    def __init__(self, shape: tuple[int, ...], biases: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(shape))
        self.bias = nn.Parameter(torch.empty(biases)) if biases else None

    def like(self, features: Tensor) -> tuple[Tensor, Tensor | None]:
        bias = None if self.bias is None else self.bias.to(features)
        return weight_of(self, "weight", features), bias


class Linear(_Layer):
    """As `nn.Linear`."""

    def __init__(self, inputs: int, outputs: int, *, bias: bool = True) -> None:
        super().__init__((outputs, inputs), outputs * bias)

    def forward(self, features: Tensor) -> Tensor:
        return linear(features, *self.like(features))


class Convolution(_Layer):
    """As `nn.Conv2d`."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        side: int,
        *,
        bias: bool = True,
        stride: int = 1,
        padding: int = 0,
    ) -> None:
        super().__init__((outputs, inputs, side, side), outputs * bias)
        self.stride, self.padding = stride, padding

    def forward(self, features: Tensor) -> Tensor:
        return conv2d(features, *self.like(features), self.stride, self.padding)


class UpConvolution(_Layer):
    """Doubles both sides: `nn.ConvTranspose2d(inputs, outputs, 2, 2)`."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__((inputs, outputs, 2, 2), outputs)

    def forward(self, features: Tensor) -> Tensor:
        return conv_transpose2d(features, *self.like(features), stride=2)


def channels_last(image: Tensor) -> Tensor:
    """The layout in which convolutions are fastest; `contiguous` cannot give it under `vmap`."""
    return image.movedim(1, -1).contiguous().movedim(-1, 1)


def randomise(network: Network) -> Network:
    """Give each layer the values that its counterpart in `torch.nn` starts with."""
    for layer in network.modules():
        if isinstance(layer, _Layer):
            bound = layer.weight[0].numel() ** -0.5
            for parameter in layer.parameters():
                nn.init.uniform_(parameter, -bound, bound)
    return network


def with_scales(network: Network, *, equalise: bool) -> Network:
    """Store each filter of `network` as its parameter times a fixed scale, which is a buffer.

    Adam moves all parameters by about the same step, but trained filters differ fiftyfold in size,
    and one step would wreck the small ones. To `equalise` is to give each parameter a root mean
    square near 1, so that a learning rate is a share of the filter's size (Karras et al., 2018).
    A `state_dict` without scales holds the filters themselves, and is equalised as it is loaded.
    """
    for name, parameter in network.named_parameters():
        if parameter.ndim > 1:
            scale = _scale_of(parameter.detach()) if equalise else parameter.new_ones(())
            parameter.detach().div_(scale)
            owner, _, own = name.rpartition(".")
            network.get_submodule(owner).register_buffer(own + _SCALE, scale)
    network.register_load_state_dict_pre_hook(_add_missing_scales)  # type: ignore[no-untyped-call]
    return network


def weight_of(layer: nn.Module, name: str, like: Tensor) -> Tensor:
    """The filter `name` of `layer`, times its scale if it has one, in the dtype of `like`."""
    weight: Tensor = getattr(layer, name).to(like)
    scale: Tensor | None = getattr(layer, name + _SCALE, None)
    return weight if scale is None else weight * scale.to(like)


def _scale_of(weight: Tensor) -> Tensor:
    """A power of 2, so that dividing by it rounds nothing."""
    size = weight.float().square().mean().sqrt()
    return torch.where(size > 0, size, 1).log2().round().exp2().to(weight)


def _add_missing_scales(network: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for name in (prefix + name for name, value in network.named_parameters() if value.ndim > 1):
        if name in state and name + _SCALE not in state:
            state[name + _SCALE] = _scale_of(state[name])
            state[name] = state[name] / state[name + _SCALE]


def save_weights(network: nn.Module, path: Path) -> None:
    """Write the parameters as plain arrays of float16."""
    arrays = {name: value.half().numpy() for name, value in network.state_dict().items()}
    np.savez_compressed(path, **arrays)


def load_weights(network: Network, path: Path, *, trainable: bool) -> Network:
    """Give `network` a copy of its own of the weights in `path`."""
    try:
        arrays = _read(path)
        with torch.no_grad():
            for name, parameter in network.named_parameters():
                parameter.copy_(torch.from_numpy(arrays[name]).view(parameter.shape))
    except (
        OSError,
        EOFError,
        LookupError,
        ValueError,
        RuntimeError,
        BadZipFile,
        ZlibError,
    ) as error:
        raise WeightsError(
            f"the weights in {path} are missing or damaged; reinstall torchsure. Until then, the "
            'method "context-let" needs none, given a noise level or the kind "white"'
        ) from error
    for parameter in network.parameters():
        parameter.requires_grad = trainable  # `requires_grad_` is refused under `vmap`
    return network


@cache
def _read(path: Path) -> Mapping[str, Array]:
    """The archive's checksums catch damage."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return {name: array.astype(np.float32, order="C") for name, array in archive.items()}
