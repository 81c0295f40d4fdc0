"""Where an image lies: on the map, or in a scanner."""

from typing import NamedTuple

import numpy as np

from torchsure.support.images import Array


class Place(NamedTuple):
    """The corners of an image, (corners, coordinates), and the side of a pixel, in one system."""

    system: object  # None if the file names none
    corners: Array
    pixel: float

    def matches(self, other: "Place") -> bool:
        """Whether both cover the same ground, to less than half of the larger pixel."""
        if self.corners.shape != other.corners.shape:
            return False
        if self.system and other.system and self.system != other.system:
            return False
        distance = np.abs(self.corners - other.corners).max()
        return bool(distance < 0.49 * max(self.pixel, other.pixel))
