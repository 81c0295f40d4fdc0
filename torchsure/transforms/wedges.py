"""The curvelets' tiling of the spectrum: windows whose squares sum to 1, each in a small box.

Frequencies are in units of Nyquist's. A box is read from the periodic spectrum, and wrapped around
the origin, so that its inverse DFT samples the windowed image on a coarser grid without aliasing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.support.images import Size

# With these three, every wedge fits the box that its level's stride allows.
FEWEST_ORIENTATIONS = 8
_INNER, _OUTER = 0.4, 0.6
"""Between these radii the finest level takes over from the next; each level halves them."""
_SEAM = 1 / 16
"""How far the finest wedges go on beyond Nyquist's frequency, so that they end smoothly."""


class Wrapping(NamedTuple):
    """K windows on the spectrum of an image of `size`."""

    window: Tensor  # (K, h, w), wrapped
    rows: Tensor  # (K, h, 1): the signed bin that each place holds
    columns: Tensor  # (K, 1, w)
    size: Size

    def analyse(self, spectrum: Tensor) -> Tensor:
        """From an orthonormal DFT, (..., H, W), to complex bands (..., K, h, w)."""
        boxes = spectrum.flatten(-2).index_select(-1, self._bins()).unflatten(-1, self.window.shape)
        bands: Tensor = torch.fft.ifft2(boxes * self.window, norm="ortho")
        return bands

    def transpose(self, bands: Tensor) -> Tensor:
        """The adjoint of `analyse`."""
        boxes = (torch.fft.fft2(bands, norm="ortho") * self.window).flatten(-3)
        spectrum = boxes.new_zeros(*boxes.shape[:-1], self.size[0] * self.size[1])
        return torch.unflatten(spectrum.index_add(-1, self._bins(), boxes), -1, self.size)

    def _bins(self) -> Tensor:
        return (self.rows % self.size[0] * self.size[1] + self.columns % self.size[1]).flatten()


class Wedges:
    """One level's windows, on half of the plane: a real image's other half mirrors it."""

    def __init__(self, size: Size, level: int, orientations: int, like: Tensor) -> None:
        self.size, self.level, self.orientations, self.like = size, level, orientations, like
        centres = [_box_centre(level, orientations, index) for index in range(orientations)]
        self.rows, self.columns = _boxes(size, 2 ** (level + 1), centres, like.device)

    def wrapping(self) -> Wrapping:
        """The windows in their boxes."""
        window = self._window(self.rows, self.columns, self.level, self.orientations)
        return Wrapping(window, self.rows, self.columns, self.size)

    def opposite(self) -> Tensor:
        """Each window at the negative of each of its bins. Beyond Nyquist, the two can meet."""
        rows, columns = (
            (-bins - (first := bins.amin((1, 2), keepdim=True))) % length + first
            for bins, length in zip((self.rows, self.columns), self.size, strict=True)
        )
        return self._window(rows, columns, self.level, self.orientations)

    def parent_window(self, orientations: int) -> Tensor:
        """In each box, the window above it in the next level, which has so many `orientations`."""
        return self._window(self.rows, self.columns, self.level + 1, orientations)

    def _window(self, rows: Tensor, columns: Tensor, level: int, orientations: int) -> Tensor:
        down, along = _frequencies(rows, columns, self.size, self.like)
        radius = torch.hypot(down, along) * 2**level
        if level:
            outer = _rise((_OUTER - radius / 2) / (_OUTER - _INNER))
        else:
            outer = _rise((1 + _SEAM - down.abs()) / (2 * _SEAM))
            outer = outer * _rise((1 + _SEAM - along.abs()) / (2 * _SEAM))
        index = torch.arange(self.orientations, device=rows.device)[:, None, None]
        centre = (index * orientations // self.orientations).to(down) + 0.5
        turn = torch.atan2(down, along) * (orientations / math.pi) - centre
        distance = ((turn + orientations) % (2 * orientations) - orientations).abs()
        # √2, since each wedge stands for its mirror image too.
        return _rise((radius - _INNER) / (_OUTER - _INNER)) * _rise(1 - distance) * (outer * 2**0.5)


def lowpass_disc(size: Size, levels: int, like: Tensor) -> Wrapping:
    """The window for what so many `levels` of wedges leave around the origin."""
    scale = 2 ** (levels - 1)
    rows, columns = _boxes(size, scale, [(0.0, 0.0)], like.device)
    radius = torch.hypot(*_frequencies(rows, columns, size, like)) * scale
    return Wrapping(_rise((_OUTER - radius) / (_OUTER - _INNER)), rows, columns, size)


def _rise(place: Tensor) -> Tensor:
    """From 0 at 0 to 1 at 1, with Meyer's property: rise(t)² + rise(1 − t)² = 1."""
    place = place.clamp(0, 1)
    return (place.square() * (3 - 2 * place) * (math.pi / 2)).sin()


def _box_centre(level: int, orientations: int, index: int) -> tuple[float, float]:
    """The middle of the rectangle around a wedge, down the columns and along the rows."""
    points = []
    for side in (-0.5, 0.0, 0.5, 1.0, 1.5):  # The wedge's extremes lie on these rays.
        angle = (index + side) * math.pi / orientations
        down, along = math.sin(angle), math.cos(angle)
        outer = 2 * _OUTER if level else (1 + _SEAM) / max(abs(down), abs(along))
        points += [(down * radius, along * radius) for radius in (_INNER, outer)]
    row, column = ((min(axis) + max(axis)) / 2 ** (level + 1) for axis in zip(*points, strict=True))
    return row, column


def _boxes(
    size: Size, stride: int, centres: list[tuple[float, float]], device: torch.device
) -> tuple[Tensor, Tensor]:
    """The bins of a box around each of the `centres`, wrapped: (K, h, 1) and (K, 1, w)."""
    bins = []
    for axis, length in enumerate(size):
        count = length // stride
        starts = [[math.ceil((centre[axis] * length - count) / 2)] for centre in centres]
        first = torch.tensor(starts, device=device)
        bins.append((torch.arange(count, device=device) - first) % count + first)
    return bins[0][:, :, None], bins[1][:, None, :]


def _frequencies(rows: Tensor, columns: Tensor, size: Size, like: Tensor) -> tuple[Tensor, Tensor]:
    return rows.to(like) * (2 / size[0]), columns.to(like) * (2 / size[1])
