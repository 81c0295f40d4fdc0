"""A caller's `stack_axis`."""


def stack_position(ndim: int, stack_axis: int, channel_axis: int) -> int:
    """Where `stack_axis` is among an image's leading axes; raise if it is not one of them."""
    if isinstance(stack_axis, bool) or not isinstance(stack_axis, int):
        raise TypeError(f"stack_axis must be an integer; got {stack_axis!r}")
    if not -ndim <= stack_axis < ndim:
        raise ValueError(f"stack_axis={stack_axis} does not fit an image of {ndim} axes")
    others = [axis for axis in range(ndim) if ndim == 2 or axis != channel_axis % ndim]
    if stack_axis % ndim not in others[:-2]:
        role = "a pixel axis" if stack_axis % ndim in others else "the channel axis"
        raise ValueError(
            f"stack_axis={stack_axis} is {role}; a stack is (Z, C, H, W), so give gray frames a "
            "channel axis, as in stack[:, None]"
        )
    return others.index(stack_axis % ndim)
