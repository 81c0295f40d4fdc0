"""A 2-D estimator along a stack: on the DCT of each few neighbouring frames, as components."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsure.denoisers.whitened_images import WhitenedImages
from torchsure.noise.steps.channels import mix
from torchsure.support.chunks import budget
from torchsure.support.cosines import cosine_matrix
from torchsure.support.tiles import Span


class TemporalEstimator(NamedTuple):
    """Groups of `length` frames, which begin `step` apart. Overlaps are averaged."""

    length: int
    step: int
    noise_in: Callable[[WhitenedImages], Tensor]

    @property
    def halo(self) -> int:
        """The frames on each side that share a group with a given run of frames."""
        return self.length - self.step

    def removed(self, white: WhitenedImages, wanted: Span) -> Tensor:
        """(z, K, H, W): the noise in the `wanted` frames of `white`, each component on its own."""
        pixels, count = white.pixels, len(white.pixels)
        length = min(self.length, count)
        first = max(wanted.start - self.halo, 0)
        starts = sorted(
            {min(start, count - length) for start in range(first, wanted.stop, self.step)}
        )
        cosines = pixels.new_tensor(cosine_matrix(length))
        totals, shares = torch.zeros_like(pixels), [0] * count
        together = max(1, budget(pixels) // pixels[:length].numel())
        for index in range(0, len(starts), together):
            chosen = starts[index : index + together]
            groups = torch.cat([pixels[start : start + length].transpose(0, 1) for start in chosen])
            valid = None
            if white.valid is not None:
                valid = torch.stack([white.valid[s : s + length].amin(0) for s in chosen])
                valid = valid.repeat_interleave(pixels.shape[1], 0)
            active = white.active[0].repeat(len(chosen))[:, None].expand(-1, length)
            spectra = WhitenedImages(
                mix(cosines, groups), valid, white.info._replace(active=active)
            )
            noise = mix(cosines.T, self.noise_in(spectra)).split(pixels.shape[1])
            for start, own in zip(chosen, noise, strict=True):
                totals[start : start + length] += own.transpose(0, 1)
                shares[start : start + length] = [n + 1 for n in shares[start : start + length]]
        frames = slice(*wanted)
        return totals[frames] / pixels.new_tensor(shares[frames])[:, None, None, None]
