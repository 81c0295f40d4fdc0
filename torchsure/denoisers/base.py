"""What all denoisers share: the caller's arguments, batches, and tiles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsure.artefacts.removal import Remove, without_artefacts
from torchsure.denoisers.expected_error import expected_error
from torchsure.denoisers.prepared_noise import PreparedNoise, noise_reach
from torchsure.denoisers.results import BatchResult, Result, padded_alike
from torchsure.denoisers.stacks.in_memory import solve_stacks
from torchsure.denoisers.stacks.temporal import TemporalEstimator
from torchsure.denoisers.tiling import Job, OverlapJob
from torchsure.noise.doubts import warn_of
from torchsure.noise.estimation.from_images import Asked, as_asked, for_caller, resolve_noise
from torchsure.noise.mixed import for_each_model
from torchsure.noise.model import Noise, Sigma
from torchsure.support.chunks import (
    CACHE_VALUES,
    map_chunks,
    map_tensors,
    usual_footprint,
    with_blank,
)
from torchsure.support.images import ImageBatch, ImageShape, size_of
from torchsure.support.precision import full_precision, working_dtype
from torchsure.support.stack_axis import stack_position
from torchsure.support.tiles import Window

STACK_METHODS = "the methods that take a stack are learned-let and context-let"

_Solved = tuple[Tensor, Tensor | None, Tensor, dict[str, Tensor]]
"""The image, mse, doubts and parameters of a `Result`."""


class Denoiser(nn.Module, ABC):
    """Removes noise from images. Each image of a batch is solved on its own."""

    has_mse = True
    """False for a method whose output jumps, so that SURE does not hold."""
    has_closed_form = False
    """Whether `mse` under white noise needs no probe; `SURELoss` then uses it."""
    default_sigma: Sigma = None
    """For calls that give none; see `make_denoiser`."""
    tile_values = 2**22
    """Images of more values than this are denoised in tiles, which bounds the memory."""
    chunk_values = CACHE_VALUES
    """On a CPU, a batch is solved about so many values at a time."""

    @abstractmethod
    def solve_whole(
        self, prepared: PreparedNoise, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> BatchResult:
        """Denoise checked images (B, C, H, W) in one piece."""

    def forward(
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        channel_axis: int | None = None,
        stack_axis: int | None = None,
        mosaic: bool | None = None,
        remove: Remove = None,
        with_mse: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor | None]:
        """The denoised image; `solve` describes the arguments.

        A `NoiseWarning` says where the estimate of the noise puts the image in question.

        `with_mse` gives the pair of image and `Result.mse`, for callers that must go through a
        wrapper's `forward`, such as that of `DistributedDataParallel`.
        """
        batch = without_artefacts(ImageBatch.of(noisy, mask, channel_axis), remove, stack_axis)
        result = self._run(batch, self._asked(sigma, mosaic), stack_axis, with_mse=with_mse)
        warn_of(result.noise.doubts)
        return (result.image, result.mse) if with_mse else result.image

    def solve(
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        channel_axis: int | None = None,
        stack_axis: int | None = None,
        mosaic: bool | None = None,
        remove: Remove = None,
    ) -> Result:
        """Denoise, and estimate the remaining error.

        Args:
            noisy: (..., C, H, W) or (H, W). Integers give float32; half precision is computed in
                float32 and returned as it came.
            sigma: the noise's standard deviation in the image's units: a number, a 1-D tensor
                with one value per image, or a `Noise`. None or "auto" estimates any noise, and
                another kind of `estimate_noise` that kind alone. Gradients flow through an
                estimated level, and hold the choice of its model fixed.
            mask: True at the valid values; the image's shape, or one that broadcasts to it. The
                others may be NaN, take no part in any estimate, and come back as they were.
            channel_axis: where the channels are, if not at -3.
            stack_axis: a leading axis of depth or time, whose frames are denoised together. They
                share one noise, one `mse`, and `parameters["members"]`: the weights of denoising
                them one by one, and then in ever longer groups. Gradients hold those weights fixed.
            mosaic: whether a single plane is a raw frame behind a 2×2 colour filter. None
                recognises one wherever the noise is estimated.
            remove: "stripes", "spikes" or both, which `Destripe` and `Despike` take out first.
                `mse` does not count what they miss.

        Examples:
            >>> result = ts.ContextLET().solve(torch.randn(2, 1, 32, 32), sigma=1.0)
            >>> result.image.shape, result.mse.shape
            (torch.Size([2, 1, 32, 32]), torch.Size([2]))
        """
        batch = without_artefacts(ImageBatch.of(noisy, mask, channel_axis), remove, stack_axis)
        return self._run(batch, self._asked(sigma, mosaic), stack_axis, with_mse=True)

    def tiled(self, shape: ImageShape, halo: int) -> Job[Any]:
        """The tiles and passes that denoise an image of `shape`; `halo` is its `noise_reach`."""
        return OverlapJob(self, shape)

    def _asked(self, sigma: Sigma, mosaic: bool | None) -> Asked:
        return as_asked(self.default_sigma if sigma is None else sigma, mosaic)

    def _run(
        self, batch: ImageBatch, sigma: Sigma, stack_axis: int | None, *, with_mse: bool
    ) -> Result:
        pixels, mask = batch.pixels, batch.mask
        count = len(pixels)
        if stack_axis is not None:
            position = self.stack_position(batch.ndim, stack_axis, batch.channel_axis or 0)
            if count:
                with full_precision(pixels.device):
                    return solve_stacks(self, batch, sigma, position, with_mse=with_mse)
        found: list[dict[str, Tensor]] = []  # Their shapes can differ from chunk to chunk.

        def solve_chunk(noisy: Tensor, mask: Tensor | None, noise: Noise) -> tuple[Any, ...]:
            solve = partial(self._solve_alike, with_mse=with_mse)
            *rest, parameters = for_each_model(solve, noisy, mask, noise=noise, unify=_joinable)
            found.append(parameters)
            return tuple(rest)

        with full_precision(pixels.device):
            noise = resolve_noise(sigma, batch)
            # Not every operation takes an empty batch, so solve one blank image and drop it.
            inputs = (
                (pixels, mask, noise) if count else map_tensors(with_blank, (pixels, mask, noise))
            )
            image, mse, doubts = map_chunks(
                solve_chunk,
                *inputs,
                values=self.chunk_values,
                footprint=self.footprint(pixels.shape[1], pixels.shape[2:].numel()),
            )
        found = padded_alike(found)
        parameters = {name: torch.cat([part[name] for part in found]) for name in found[0]}
        like = pixels.new_empty((), dtype=working_dtype(pixels.dtype))
        mse, parameters, doubts = map_tensors(
            lambda rows: batch.unfold(rows[:count].to(like)), (mse, parameters, doubts)
        )
        noise = for_caller(noise, batch)
        return Result.of(batch.restore(image[:count]), mse, noise, parameters, doubts)

    def temporal_estimators(self) -> Sequence[TemporalEstimator]:
        """The method's ways to use neighbouring frames, the shortest first."""
        return ()

    @property
    def takes_stacks(self) -> bool:
        return bool(self.temporal_estimators())

    def stack_position(self, ndim: int, stack_axis: int, channel_axis: int) -> int:
        """Where `stack_axis` is among the leading axes; raise if it or the method is wrong."""
        if not self.takes_stacks:
            raise ValueError(f"{type(self).__name__} denoises frames one by one; {STACK_METHODS}")
        return stack_position(ndim, stack_axis, channel_axis)

    def footprint(self, channels: int, pixels: int) -> int:
        """About the bytes that an image takes while it is solved, which bounds a chunk."""
        return usual_footprint(channels, pixels)

    def _solve_alike(
        self, noisy: Tensor, mask: Tensor | None, noise: Noise, *, with_mse: bool
    ) -> _Solved:
        """Images that have the same model of noise."""
        prepared, size = PreparedNoise.of(noise, noisy, mask), size_of(noisy)
        job = self.tiled((noisy.shape[1], *size), noise_reach(noise))
        if job.is_needed():
            image, risk, parameters = job.run_in_memory(prepared, noisy, mask, with_mse=with_mse)
        else:
            prepared = prepared.within(Window.whole(size))
            image, risk, parameters = self.solve_whole(prepared, noisy, mask, with_mse=with_mse)
        return image, *expected_error(risk, prepared), parameters


def _joinable(parts: list[_Solved]) -> list[_Solved]:
    alike = padded_alike([part[3] for part in parts])
    return [(*part[:3], parameters) for part, parameters in zip(parts, alike, strict=True)]
