"""What the installed imagecodecs can write. Releases that can write all of it need NumPy 2."""

import imagecodecs

WRITES_ANY_DEPTH = tuple(map(int, imagecodecs.__version__.split(".")[:2])) >= (2026, 3)
"""Packed integers, such as 12 bits a value, and BMP of 32 bits."""
UPGRADE = "imagecodecs 2026.3 or later"
