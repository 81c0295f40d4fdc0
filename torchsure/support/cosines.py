"""The discrete cosine transform, as a matrix."""

import numpy as np

from torchsure.support.images import Array


def cosine_matrix(length: int) -> Array:
    """The orthonormal DCT-II, a frequency a row."""
    places = np.arange(length)
    cosines = np.cos(np.pi * places[:, None] * (places + 0.5) / length)
    return np.asarray(cosines / np.linalg.norm(cosines, axis=1, keepdims=True))
