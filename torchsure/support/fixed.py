"""Modules whose tensors are constants of the library, and no part of a model's state."""

from collections.abc import Callable, Hashable
from typing import Self, TypeVar, cast

import torch
from torch import Tensor, nn

from torchsure.support.checks import is_transformed

Module = TypeVar("Module", bound=nn.Module)
BUILT: dict[tuple[Hashable, torch.device], nn.Module] = {}


class FixedModule(nn.Module):
    """Its tensors follow a model to a device, but no conversion rounds or erases them.

    No `state_dict` holds them, so nothing could bring them back after `to_empty`. For the same
    reason they never go to the meta device; a computation there takes a copy.
    """

    device = torch.device("cpu")

    def move(self, device: torch.device) -> None:
        """Put the tensors on `device`."""
        super()._apply(lambda tensor: tensor.to(device))  # type: ignore[no-untyped-call]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(torch.empty(0, device=self.device)).device
        if device.type != "meta" and device != self.device:
            self.move(device)
            self.device = device
        return self


class Frozen(FixedModule):
    """Calls the network that `make` returns, and hides it from the model that holds this one.

    So an optimiser, an initialiser or a checkpoint of that model never meets its weights.
    """

    network: nn.Module

    def __init__(self, make: Callable[[], nn.Module]) -> None:
        super().__init__()
        with torch.device("cpu"):
            vars(self)["network"] = make()  # An ordinary assignment would register it.
        self.to(torch.empty(0).device)

    def move(self, device: torch.device) -> None:
        self.network.to(device)

    def forward(self, *inputs: Tensor) -> Tensor:
        output: Tensor = self.network(*inputs)
        return output


def built_once(key: Hashable, make: Callable[[], Module], device: torch.device) -> Module:
    """The module that `make` gives, on `device`. It is shared, so it must never reach a user.

    Building a network takes as long as denoising a small image.
    """
    fresh = torch.empty(1)
    if is_transformed(fresh) or type(fresh) is not Tensor or not fresh.is_cpu:
        # What is made in such a context must not outlive it, and `torch.func` refuses `to`.
        return make() if fresh.device == device else make().to(device)
    if (key, device) not in BUILT:
        with torch.inference_mode(False):
            BUILT[key, device] = make().to(device)
    return cast(Module, BUILT[key, device])
