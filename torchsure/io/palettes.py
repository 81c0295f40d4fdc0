"""Tell a palette that only displays intensities from one whose entries are colours or classes."""

import numpy as np

from torchsure.support.images import Array

DISPLAY_NOTE = "its palette is taken for a way to display intensities, which are denoised"
_FEWEST_SHADES = 32
_LARGEST_STEP = 24


def is_ramp(palette: Array) -> bool:
    """Whether the colours, (entries, 3) from 0 to 255, run on from each entry to the next."""
    colours = palette.astype(int)
    # A short table is padded with one colour, and the first and last may flag clipped values.
    used = np.flatnonzero((colours != colours[-1]).any(1)).max(initial=0) + 1
    steps = np.diff(colours[1:used], axis=0)
    if len(np.unique(colours, axis=0)) < min(_FEWEST_SHADES, len(colours)) or len(steps) < 2:
        return False
    monotonic = ((steps >= 0).all(0) | (steps <= 0).all(0)).all()
    return bool(monotonic or np.abs(steps).max() <= _LARGEST_STEP)
