"""The two options that every method has."""

import copy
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


def require_planar(transform: Transform) -> None:
    """Raise unless `transform` is one of images."""
    if not isinstance(transform, Transform):
        raise TypeError(f"transform must be a module of torchsure.transforms; got {transform!r}")
    if transform.dims != 2:
        raise ValueError(
            f"this method works on images, so its transform needs dims=2; got dims={transform.dims}"
        )
