"""The undecimated Haar transform of a tile, by additions alone, with D R exact at the borders."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsure.support.filters import (
    Border,
    box_sum,
    cut,
    shifts,
    source_indices,
    trim,
)
from torchsure.support.tiles import Span, Tile
from torchsure.transforms.frames import Frame, FrameLevel, SeparableLevel


class HaarFrame(Frame):
    """`UWT("haar")` of `image`, (B, C, H, W), with one of the `margins` for each level."""

    def __init__(
        self, image: Tensor, valid: Tensor | None, margins: Sequence[int], border: Border
    ) -> None:
        self.image, self.valid, self.margins, self.border = image, valid, margins, border
        self.halo = max(2 ** (level + 1) - 1 + margin for level, margin in enumerate(margins))
        # The horizontal, vertical and diagonal bands add or subtract along each axis.
        rows, columns = image.new_tensor([[-1, 1, -1], [1, -1, -1]])[..., None, None]
        self.signs = {-2: rows, -1: columns}
        self._couplings: dict[tuple[int, int, int], dict[int, list[Tensor]]] = {}

    def levels(self, tile: Tile) -> Iterator[FrameLevel]:
        lowpass = self.image
        for axis, span in zip((-2, -1), tile, strict=True):
            lowpass = cut(lowpass, span.start - self.halo, span.stop + self.halo, axis, self.border)
        for level, source in enumerate(self._cascade(lowpass)):
            details = source[:, :, None]
            for axis in (-2, -1):
                details = _pair_up(details, level, axis, self.signs[axis])
            yield _HaarLevel(self, tile, level, details)

    def coupling(self, span: Span, axis: int) -> list[Tensor]:
        """For each level, D R along one axis at [l + k, l]: (band, lag k, position l)."""
        key = (span.start, span.stop, self.image.shape[axis])
        if key not in self._couplings:
            self._couplings[key] = self._axis_couplings(span, self.image.shape[axis])
        return self._couplings[key][axis]

    def _cascade(self, lowpass: Tensor) -> Iterator[Tensor]:
        """Each level's input, as far as the tile's atoms and their margin cover it.

        It is divided by 16 a level, which is all the scaling that a round trip needs: an atom of
        level j has 4^j pixels of ±1, and the level is 4^j times redundant.
        """
        for level, margin in enumerate(self.margins):
            for axis in (-2, -1) if level else ():
                lowpass = torch.add(*shifts(lowpass, 2, axis, 2 ** (level - 1)))
            lowpass = lowpass * (1 / 16)
            yield trim(lowpass, self.halo - (2 ** (level + 1) - 1) - margin)

    def _axis_couplings(self, span: Span, length: int) -> dict[int, list[Tensor]]:
        """With E the matrix that extends the span's pixels, and filters H, D R is H E Hᵀ up to a
        scale: the two-dimensional transform of E, as if it were an image."""
        positions = torch.arange(
            span.start - self.halo, span.stop + self.halo, device=self.image.device
        )
        own = (positions >= span.start) & (positions < span.stop)
        repeats = source_indices(positions, length, self.border) == positions[:, None]
        extension = (repeats & own[:, None]).to(self.image.dtype)
        couplings: dict[int, list[Tensor]] = {-2: [], -1: []}
        for level, matrices in enumerate(self._cascade(extension)):
            for axis in (-2, -1):
                matrices = _pair_up(matrices, level, axis, self.signs[-1][:2])
            margin = self.margins[level]
            banded = (
                matrices[:, margin : matrices.shape[1] - margin]
                .unfold(-1, 2 * margin + 1, 1)
                .diagonal(0, 1, 2)
            )
            low, high = (banded * 4 ** (level + 1)).unbind()
            couplings[-2].append(torch.stack([high, low, high]))
            couplings[-1].append(torch.stack([low, high, high]))
        return couplings


def _pair_up(values: Tensor, level: int, axis: int, signs: Tensor) -> Tensor:
    """The sums or differences of the samples that a level's filter pairs."""
    earlier, later = shifts(values, 2, axis, 2**level)
    return torch.addcmul(earlier, later, signs)


class _HaarLevel(SeparableLevel):
    def __init__(self, frame: HaarFrame, tile: Tile, level: int, surround: Tensor) -> None:
        # An atom that is wider than the image adds each pixel's noise several times.
        repeats = max(1, 2 ** (level + 1) / min(frame.image.shape[-2:]))
        super().__init__(surround, frame.margins[level], repeats * 64.0 ** -(level + 1))
        self.frame, self.tile, self.level = frame, tile, level

    def images(self, gain: Tensor | None) -> Tensor:
        return box_sum(self._last_stage(gain), 2**self.level)

    def image(self, gain: Tensor) -> Tensor:
        return box_sum(self._last_stage(gain).sum(2), 2**self.level)

    def couplings(self) -> list[Tensor]:
        spans = zip(self.tile, (-2, -1), strict=True)
        return [self.frame.coupling(span, axis)[self.level] for span, axis in spans]

    def _last_stage(self, gain: Tensor | None) -> Tensor:
        """Undo the level's differences; what remains of the synthesis is a box filter."""
        values = self.values if gain is None else self.values * gain
        for axis in (-2, -1):
            earlier, later = shifts(values, 2, axis, 2**self.level)
            values = torch.addcmul(later, earlier, self.frame.signs[axis])
        return values

    def coverage(self) -> Tensor | None:
        if self.frame.valid is None:
            return None
        valid, width = self.tile.of(self.frame.valid), 2 ** (self.level + 1)
        both = torch.stack([valid, torch.ones_like(valid)])
        covered, total = box_sum(torch.nn.functional.pad(both, [width - 1] * 4), width).unbind()
        return (covered / total)[:, :, None]
