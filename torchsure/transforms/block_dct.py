"""The sliding discrete cosine transform."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import unfold

from torchsure.support.checks import require_count
from torchsure.support.cosines import cosine_matrix
from torchsure.support.filters import cut, overlap_add, pad_to_multiple, source_indices
from torchsure.support.images import size_of
from torchsure.support.precision import Constant
from torchsure.support.tiles import Span
from torchsure.transforms.base import BandNoise, Transform
from torchsure.transforms.coefficients import Coefficients, Shape
from torchsure.transforms.folding import crop, fold_mirrored


class BlockDCT(Transform):
    """The orthonormal DCT-II of every block that touches the mirrored image: a tight frame.

    It has one level. Band size·u + v − 1 has frequency u down the columns and v along the rows, and
    `lowpass` holds the blocks' DC coefficients. Its narrow bands suit texture.

    Args:
        size: the side of a block.
        step: the pixels between blocks; a divisor of `size`.
    """

    default_levels = 1
    keeps_variance = True

    def __init__(self, size: int = 8, step: int = 1) -> None:
        super().__init__(None, "symmetric")
        require_count("size", size)
        require_count("step", step)
        if size < 2 or size % step:
            raise ValueError(
                f"size must be 2 or more, and step must divide it; got {size} and {step}"
            )
        self.size, self.step, self.bands = size, step, size**2 - 1
        cosines = cosine_matrix(size)
        self.cosines, self.basis = Constant(cosines), Constant(np.kron(cosines, cosines))

    def analyse(self, image: Tensor, levels: int) -> Coefficients:
        extended = pad_to_multiple(image, self.step, self.size - self.step)
        grid = [(side - self.size) // self.step + 1 for side in size_of(extended)]
        blocks = unfold(extended.reshape(-1, 1, *size_of(extended)), self.size, stride=self.step)
        bands = (self.basis.like(image) @ blocks).reshape(*image.shape[:-2], -1, *grid)
        lowpass, details = bands.split([1, self.bands], -3)
        return Coefficients(lowpass.squeeze(-3), (details,), size_of(image))

    def synthesise(self, coefficients: Coefficients) -> Tensor:
        bands = torch.cat([coefficients.lowpass.unsqueeze(-3), coefficients.details[0]], -3)
        return self._overlap_add(self.basis.like(bands), bands, coefficients.size)

    def transpose(self, coefficients: Coefficients) -> Tensor:
        bands = torch.cat([coefficients.lowpass.unsqueeze(-3), coefficients.details[0]], -3)
        extended = overlap_add(self._blocks(self.basis.like(bands), bands), self.step)
        return fold_mirrored(extended, coefficients.size, self.size - self.step)

    def groups(self) -> list[list[int]]:
        """Rings of frequency."""
        rings = [
            min(round(math.hypot(*divmod(band + 1, self.size))), self.size - 1)
            for band in range(self.bands)
        ]
        return [
            [band for band, own in enumerate(rings) if own == ring] for ring in range(1, self.size)
        ]

    def synthesise_groups(self, coefficients: Coefficients, level: int, details: Tensor) -> Tensor:
        atoms = self.basis.like(details)[1:]
        images = [
            self._overlap_add(atoms[group], details[..., group, :, :], coefficients.size)
            for group in self.groups()
        ]
        return torch.stack(images, -3)

    def axis_coupling(self, length: int, kept: Span, margin: int, like: Tensor) -> Tensor:
        """D R along one axis at [l + k, l], as (frequency, lag k, block l).

        R gives only the pixels `kept`, and the blocks beyond the ends are mirrored ones.
        """
        lead = self.size - self.step
        positions = torch.arange(-lead, length + -length % self.step + lead, device=like.device)
        written = positions.unfold(0, self.size, self.step)
        read = source_indices(
            cut(written, -margin, len(written) + margin, 0, "symmetric"), length, "symmetric"
        )
        own = (written >= kept.start) & (written < kept.stop)
        neighbours = read.unfold(0, 2 * margin + 1, 1)[:, :, :, None]
        same = (neighbours == written[:, None, None]) & own[:, None, None]
        cosines = self.cosines.like(like)
        return torch.einsum("lskt,us,ut->ukl", same.to(like.dtype), cosines, cosines) * (
            self.step / self.size
        )

    def spread(self, per_block: Tensor, size: Shape) -> Tensor:
        """(..., h, w) to an image of `size`: the mean over the blocks that hold each pixel."""
        blocks = per_block[..., None, None, :, :] * (self.step / self.size) ** 2
        return self._paste(blocks.expand(*per_block.shape[:-2], self.size, self.size, -1, -1), size)

    def _overlap_add(self, atoms: Tensor, bands: Tensor, size: Shape) -> Tensor:
        """The image that some `bands`, (..., n, h, w), give with their `atoms`, (n, size²)."""
        return self._paste(self._blocks(atoms * (self.step / self.size) ** 2, bands), size)

    def _blocks(self, atoms: Tensor, bands: Tensor) -> Tensor:
        blocks = atoms.T @ bands.flatten(-2)
        return blocks.view(*bands.shape[:-3], self.size, self.size, *size_of(bands))

    def _paste(self, blocks: Tensor, size: Shape) -> Tensor:
        return crop(overlap_add(blocks, self.step), size, self.size - self.step)

    def depth(self, size: Shape) -> int:
        if self.levels not in (None, 1):
            raise ValueError(f"BlockDCT has one level; got levels={self.levels}")
        return 1

    def support(self, level: int) -> int:
        return self.size

    def stride(self, level: int) -> int:
        return self.step

    def overhang(self, level: int) -> int:
        return (self.size // self.step - 1) // 2

    def level_statistics(
        self, size: Shape, levels: int, radius: int, like: Tensor
    ) -> list[BandNoise]:
        cosines = self.cosines.like(like)
        extended = torch.nn.functional.pad(cosines, [radius * self.step] * 2)
        lags = (extended.unfold(1, self.size, self.step) * cosines[:, None]).sum(-1)
        neighbours = (lags[:, None, :, None] * lags[None, :, None, :]).flatten(0, 1)[1:]
        ones, none = like.new_ones(len(neighbours)), torch.zeros_like(neighbours)
        return [BandNoise(ones, ones * (self.step / self.size) ** 2, neighbours, none, none)]

    def extra_repr(self) -> str:
        return f"size={self.size}, step={self.step}"
