"""Any transform as a frame for the image-domain solver.

For `BlockDCT`, D R is exact. For the others it is taken as it is far from the borders: that is
exact for a tight frame with periodic borders, and else approximate in a rim as wide as an atom.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsure.support.filters import add_product, pad, shifts
from torchsure.support.images import Size, size_of
from torchsure.support.tiles import Tile, Window
from torchsure.transforms.base import SMALLEST_VARIANCE, BandNoise, Transform
from torchsure.transforms.block_dct import BlockDCT
from torchsure.transforms.coefficients import Coefficients
from torchsure.transforms.frames import Frame, FrameLevel, SeparableLevel


class GeneralFrame(Frame):
    """`transform` of `image`, (B, C, H, W), a window of an image of `size`."""

    def __init__(
        self,
        transform: Transform,
        image: Tensor,
        valid: Tensor | None,
        margins: Sequence[int],
        size: Size,
    ) -> None:
        self.transform, self.image, self.valid, self.margins = transform, image, valid, margins
        self.reach = transform.reach(size, max(margins))
        self.statistics = transform.noise_statistics(size, 0, like=image)
        coupled = any(margins) and not transform.keeps_white(size)
        self.couplings = transform.couplings(size, max(margins), image) if coupled else None

    def levels(self, tile: Tile) -> Iterator[FrameLevel]:
        window = Window.around(tile, size_of(self.image), self.reach)
        pixels = window.of(self.image)
        valid = None if self.valid is None else window.of(self.valid)
        kind = _BlockLevel if isinstance(self.transform, BlockDCT) else _GeneralLevel
        coefficients = self.transform.analyse(pixels, len(self.margins))
        for level in range(len(self.margins)):
            yield kind(self, coefficients, level, valid, window.core)


class _GeneralLevel(FrameLevel):
    def __init__(
        self,
        frame: GeneralFrame,
        coefficients: Coefficients,
        level: int,
        valid: Tensor | None,
        core: Tile,
    ) -> None:
        self.transform = frame.transform
        self.coefficients = coefficients
        self.level = level
        self.core = core
        self.noise: BandNoise = frame.statistics[level]
        self.lags = None if frame.couplings is None else frame.couplings[level]
        self.details = coefficients.details[level]
        unit = (
            self.details
            if self.transform.keeps_variance
            else self.details / self._variance().sqrt()
        )
        super().__init__(
            pad(unit, frame.margins[level], self.transform.border), frame.margins[level], 1.0
        )
        self.valid = valid
        groups = self.transform.groups()
        self.groups = len(groups)
        present = self.transform.bands_at(coefficients.size, level)
        self.membership = unit.new_tensor([[band in group for group in groups] for band in present])

    def diagonal(self) -> Tensor:
        counted = self.core.indicator(self.details.new_empty(self.coefficients.size))[None, None]
        counted = counted if self.valid is None else counted * self.valid
        return self._on_grid(counted) * self.noise.diagonal[:, None, None]

    def coupled(self) -> Tensor:
        if self.lags is None or not self.margin:
            return self.values * self.diagonal()
        width, first = 2 * self.margin + 1, self.lags.shape[-1] // 2 - self.margin
        total = torch.zeros_like(self.values)
        for row, rows in enumerate(shifts(self.surround, width, -2), first):
            for column, view in enumerate(shifts(rows, width, -1), first):
                total = add_product(total, view, self.lags[:, row, column, None, None])
        return total * self.diagonal()

    def images(self, gain: Tensor | None) -> Tensor:
        details = self.details if gain is None else self.details * gain
        return self.core.of(
            self.transform.synthesise_groups(self.coefficients, self.level, details)
        )

    def image(self, gain: Tensor) -> Tensor:
        return self.core.of(
            self.transform.synthesise(self.coefficients.only(self.level, self.details * gain))
        )

    def by_group(self, per_band: Tensor) -> Tensor:
        return per_band @ self.membership

    def by_band(self, per_group: Tensor) -> Tensor:
        return per_group @ self.membership.T

    def _on_grid(self, pixels: Tensor) -> Tensor:
        return self.transform.on_grid(pixels, self.level, size_of(self.values))[:, :, None]

    def _variance(self) -> Tensor:
        return self.noise.variance.clamp(min=SMALLEST_VARIANCE)[:, None, None]


class _BlockLevel(SeparableLevel, _GeneralLevel):
    transform: BlockDCT

    def couplings(self) -> list[Tensor]:
        rows, columns = (
            self.transform.axis_coupling(length, span, self.margin, self.details)
            for length, span in zip(self.coefficients.size, self.core, strict=True)
        )
        size = self.transform.size
        return [rows.repeat_interleave(size, 0)[1:], columns.repeat(size, 1, 1)[1:]]

    def coverage(self) -> Tensor | None:
        return None if self.valid is None else 1 - self._on_grid(1 - self.valid)
