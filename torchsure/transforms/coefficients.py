"""The output of every transform."""

from dataclasses import dataclass

from torch import Tensor
from torch.utils import _pytree as pytree

from torchsure.support.images import Size


@dataclass(frozen=True)
class Coefficients:
    """The coefficients of images (..., H, W). A pytree, so `torch.func` sees through it.

    Attributes:
        lowpass: the coarse approximation, (..., h, w), or (..., 2, h, w) for `DualTree`.
        details: a tensor (..., bands, h, w) for each level, the finest first.
        size: (H, W), which `inverse` restores.
    """

    lowpass: Tensor
    details: tuple[Tensor, ...]
    size: Size


pytree.register_pytree_node(
    Coefficients,
    lambda tree: ([tree.lowpass, tuple(tree.details)], tree.size),
    lambda leaves, size: Coefficients(*leaves, tuple(size)),  # type: ignore[call-arg, arg-type]
    serialized_type_name="torchsure.transforms.Coefficients",
    flatten_with_keys_fn=lambda tree: (
        [
            (pytree.GetAttrKey("lowpass"), tree.lowpass),
            (pytree.GetAttrKey("details"), tuple(tree.details)),
        ],
        tree.size,
    ),
)
