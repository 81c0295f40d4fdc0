"""Modules whose tensors are constants of the library, and no part of a model's state."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn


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
