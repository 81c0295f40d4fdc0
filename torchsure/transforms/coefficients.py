"""The output of every transform."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

Shape = tuple[int, ...]
"""The lengths of the axes that a transform acts on."""


@dataclass(frozen=True)
class Coefficients:
    """The coefficients of images (..., H, W). A pytree, so `torch.func` sees through it.

    Signals and volumes have one or three axes in the place of these two.

    Attributes:
        lowpass: the coarse approximation, (..., h, w), or (..., 2, h, w) for `DualTree`.
        details: a tensor (..., bands, h, w) for each level, the finest first.
        size: (H, W), which `inverse` restores.
    """

    lowpass: Tensor
    details: tuple[Tensor, ...]
    size: Shape

    def only(self, level: int, details: Tensor) -> "Coefficients":
        """Coefficients that are 0 but for these `details` of one level."""
        zeros = [torch.zeros_like(bands) for bands in self.details]
        return Coefficients(
            torch.zeros_like(self.lowpass),
            (*zeros[:level], details, *zeros[level + 1 :]),
            self.size,
        )


pytree.register_pytree_node(
    Coefficients,
    lambda tree: ([tree.lowpass, tuple(tree.details)], tree.size),
    lambda leaves, size: Coefficients(*leaves, tuple(size)),  # type: ignore[call-arg]
    serialized_type_name="torchsure.transforms.Coefficients",
    flatten_with_keys_fn=lambda tree: (
        [
            (pytree.GetAttrKey("lowpass"), tree.lowpass),
            (pytree.GetAttrKey("details"), tuple(tree.details)),
        ],
        tree.size,
    ),
)
