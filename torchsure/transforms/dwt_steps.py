"""One level of the DWT: an image to its lowpass and details (..., bands, h, w), and back."""

import numpy as np
import torch
from torch import Tensor, nn

from torchsure.support.filters import Border
from torchsure.support.images import Array, Size
from torchsure.support.precision import Constant
from torchsure.transforms.polyphase import Polyphase, merge_plane, split_plane


class SeparableStep(nn.Module):
    """For any bank of `taps`, (M, L)."""

    def __init__(self, taps: Array, lead: int, border: Border) -> None:
        super().__init__()
        self.analysis = Polyphase(taps[:, None, None], len(taps), lead, border)
        self.synthesis = self.analysis.transposed()

    def split(self, image: Tensor, grid: Size) -> tuple[Tensor, Tensor]:
        lowpass, *bands = split_plane(self.analysis, image, grid)
        return lowpass, torch.stack(bands, -3)

    def merge(self, lowpass: Tensor, details: Tensor, size: Size) -> Tensor:
        return merge_plane(self.synthesis, [lowpass, *details.unbind(-3)], size)


class Butterfly(nn.Module):
    """For `taps`, (M, M), such as Haar's: no two blocks overlap, so one product does both axes."""

    def __init__(self, taps: Array) -> None:
        super().__init__()
        self.side = len(taps)
        self.matrix = Constant(np.einsum("nj,mi->nmij", taps, taps).reshape(self.side**2, -1))

    def split(self, image: Tensor, grid: Size) -> tuple[Tensor, Tensor]:
        # Here and in `merge`, pixel_unshuffle and pixel_shuffle would take twice as long.
        blocks = image.unflatten(-1, (-1, self.side)).unflatten(-3, (-1, self.side))
        blocks = blocks.movedim((-3, -1), (-4, -3)).contiguous().flatten(-4, -3)
        bands = (self.matrix.like(image) @ blocks.flatten(-2)).view_as(blocks)
        lowpass, details = bands.split([1, self.side**2 - 1], -3)
        return lowpass.squeeze(-3), details

    def merge(self, lowpass: Tensor, details: Tensor, size: Size) -> Tensor:
        bands = torch.cat([lowpass.unsqueeze(-3), details], -3)
        blocks = (self.matrix.like(bands).T @ bands.flatten(-2)).view_as(bands)
        columns = blocks.unflatten(-3, (self.side, self.side)).movedim(-4, -2).unbind(-4)
        return torch.stack(columns, -1).flatten(-4, -3).flatten(-2)[..., : size[0], : size[1]]
