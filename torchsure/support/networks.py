"""What the shipped networks share: layers that serve any dtype, and weights that hold no code."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TypeVar
from zipfile import BadZipFile
from zlib import error as ZlibError  # noqa: N812

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d, linear

from torchsure.support.images import Array

Network = TypeVar("Network", bound=nn.Module)


class WeightsError(RuntimeError):
    """The installation is not whole."""


class _Layer(nn.Module):
    """It computes in its input's dtype, and draws no random numbers until `randomise`."""

    def __init__(self, shape: tuple[int, ...], biases: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(shape))
        self.bias = nn.Parameter(torch.empty(biases)) if biases else None

    def like(self, features: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.weight.to(features), None if self.bias is None else self.bias.to(features)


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


def save_weights(network: nn.Module, path: Path) -> None:
    """Write the parameters as plain arrays of float16."""
    arrays = {name: value.half().numpy() for name, value in network.state_dict().items()}
    np.savez_compressed(path, **arrays)


def load_weights(network: Network, path: Path, *, trainable: bool) -> Network:
    """Give `network` the weights in `path`.

    Unless they are `trainable` they become buffers outside the `state_dict`: to a program that
    holds it, a method has no parameters and no state.
    """
    try:
        arrays = _read(path)
        for name, blank in list(network.named_parameters()):
            owner, _, own = name.rpartition(".")
            layer, value = network.get_submodule(owner), torch.from_numpy(arrays[name])
            value = value.view(blank.shape).to(blank.device, copy=trainable)
            if trainable:
                setattr(layer, own, nn.Parameter(value))
            else:
                delattr(layer, own)
                layer.register_buffer(own, value, persistent=False)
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
    return network


@cache
def _read(path: Path) -> Mapping[str, Array]:
    """The archive's checksums catch damage."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return {name: array.astype(np.float32, order="C") for name, array in archive.items()}
