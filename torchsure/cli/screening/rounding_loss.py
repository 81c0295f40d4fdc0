"""What is lost when a result is rounded to integers."""

from dataclasses import dataclass

import numpy as np

from torchsure.support.images import Array

_TOTAL_SHARE = 0.01
_ERROR_SHARE = 0.5
_REMAINING_NOISE = 0.1  # of what was removed, for a method that has no estimate of its error


@dataclass
class RoundingLoss:
    """Sums over the denoised values of a file."""

    count: int = 0
    total: float = 0.0
    shift: float = 0.0
    squared_shift: float = 0.0
    squared_removed: float = 0.0

    def add(self, noisy: Array, denoised: Array) -> None:
        """Take in further values."""
        shift = denoised.round() - denoised
        self.count += denoised.size
        self.total += float(np.abs(denoised).sum())
        self.shift += float(shift.sum())
        self.squared_shift += float(np.square(shift).sum())
        self.squared_removed += float(np.square(noisy - denoised).sum())

    def note(self, mse: float | None) -> str | None:
        """A remark, if rounding changes the total, or adds much to the expected error `mse`."""
        error = mse * self.count if mse and mse > 0 else _REMAINING_NOISE * self.squared_removed
        if abs(self.shift) > _TOTAL_SHARE * self.total:
            harm = f"changes the total of the counts by {self.shift / self.total:+.0%}"
        elif self.squared_shift > _ERROR_SHARE * error:
            harm = f"adds an error of {(self.squared_shift / self.count) ** 0.5:.2g} rms"
        else:
            return None
        return f"rounding to integers loses signal: it {harm}; --dtype float32 keeps it"
