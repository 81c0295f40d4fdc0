"""The options that methods share."""

import copy
import warnings
from collections.abc import Callable

from torchsure.support.checks import require_count
from torchsure.transforms import Transform


def choose_transform(
    transform: Transform | None, levels: int | None, default: Callable[[], Transform]
) -> Transform:
    """The given `transform` or the method's `default`, at a depth of `levels` if that is given."""
    chosen = default() if transform is None else transform
    require_planar(chosen)
    if levels is not None:
        require_count("levels", levels)
        chosen = copy.deepcopy(chosen)
        chosen.levels = levels
    return chosen


def to_five_levels(transform: Transform, *, published: bool) -> Transform:
    """`transform` at the depth of the SURE-LET papers: 5, or in their own form 4 at 256 pixels.

    With no ridge, a band needs its 16×16 coefficients, so smaller images get fewer levels still.
    """
    return transform.deepened(5, spare_levels=4 if published else 0)


def warn_unused(option: str, reason: str) -> None:
    """Tell the caller of a method's constructor that an option of theirs cannot apply."""
    warnings.warn(f"{option} has no effect: {reason}", stacklevel=3)


def require_planar(transform: Transform) -> None:
    """Raise unless `transform` is one of images."""
    if not isinstance(transform, Transform):
        raise TypeError(f"transform must be a module of torchsure.transforms; got {transform!r}")
    if transform.dims != 2:
        raise ValueError(
            f"this method works on images, so its transform needs dims=2; got dims={transform.dims}"
        )
