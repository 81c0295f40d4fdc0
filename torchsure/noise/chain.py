"""A tuple of steps, from the capture to its `Channels`, as a whole."""

from functools import reduce
from typing import TypeVar

from torch import Tensor

from torchsure.noise.steps.base import Attributes, Step

Chain = tuple[Step, ...]
Value = TypeVar("Value")


def inputs_of(chain: Chain, image: Tensor) -> list[Tensor]:
    """What each step is given. Filters are skipped, since no step behind one reads values."""
    images = [image]
    for step in chain[:-1]:
        images.append(step.arranged(images[-1]) if step.is_filter else step.there(images[-1]))
    return images


def backwards(chain: Chain, image: Tensor, method: str, value: Value) -> Value:
    """`value` after `step.method(its input, value)` of each step, the last one first."""
    for step, own in zip(chain[::-1], inputs_of(chain, image)[::-1], strict=True):
        value = getattr(step, method)(own, value)
    return value


def attributes_of(chain: Chain) -> Attributes:
    """The public attributes."""
    nothing: Attributes = {}
    return reduce(lambda after, step: step.attributes(after), reversed(chain), nothing)


def words_of(chain: Chain) -> list[str]:
    """Phrases for the report."""
    nothing: list[str] = []
    return reduce(lambda after, step: step.words(after), reversed(chain), nothing)
