"""What all denoisers share: the caller's arguments, batches, and tiles."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor, nn

from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.results import BatchResult, Result
from torchsure.denoisers.tiling import Job, OverlapJob
from torchsure.noise.estimation import resolve_noise
from torchsure.noise.model import Noise, Sigma
from torchsure.support.chunks import CACHE_VALUES, map_chunks, map_tensors, with_blank
from torchsure.support.images import ImageBatch, ImageShape, size_of
from torchsure.support.precision import full_precision, working_dtype


class Denoiser(nn.Module, ABC):
    """Removes noise from images. Each image of a batch is solved on its own."""

    has_mse = True
    """False for a method whose output jumps, so that SURE does not hold."""
    has_closed_form = False
    """Whether `mse` under white noise needs no probe; `SURELoss` then uses it."""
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
        with_mse: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor | None]:
        """The denoised image; `solve` describes the arguments.

        `with_mse` gives the pair of image and `Result.mse`, for callers that must go through a
        wrapper's `forward`, such as that of `DistributedDataParallel`.
        """
        result = self._run(ImageBatch.of(noisy, mask, channel_axis), sigma, with_mse=with_mse)
        return (result.image, result.mse) if with_mse else result.image

    def solve(
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        channel_axis: int | None = None,
    ) -> Result:
        """Denoise, and estimate the remaining error.

        Args:
            noisy: (..., C, H, W) or (H, W). Integers give float32; half precision is computed in
                float32 and returned as it came.
            sigma: the noise's standard deviation in the image's units: a number, a 1-D tensor
                with one value per image, a `Noise`, None to estimate white noise, or a kind of
                `estimate_noise` such as "auto". Gradients hold estimated noise fixed.
            mask: True at the valid values; the image's shape, or one that broadcasts to it. The
                others may be NaN, take no part in any estimate, and come back as they were.
            channel_axis: where the channels are, if not at -3.
        """
        return self._run(ImageBatch.of(noisy, mask, channel_axis), sigma, with_mse=True)

    def tiled(self, shape: ImageShape, kind: str) -> Job[Any]:
        """The tiles and passes that denoise an image of `shape`, with that `kind` of noise."""
        return OverlapJob(self, shape, kind)

    def _run(self, batch: ImageBatch, sigma: Sigma, *, with_mse: bool) -> Result:
        pixels, mask = batch.pixels, batch.mask
        count = len(pixels)
        with full_precision(pixels.device):
            noise = resolve_noise(sigma, batch)
            if not count:
                # Not every operation takes an empty batch, so solve one blank image and drop it.
                pixels, mask, noise = map_tensors(with_blank, (pixels, mask, noise))
            image, mse, parameters = map_chunks(
                lambda *chunk: self._solve_chunk(*chunk, with_mse=with_mse),
                pixels,
                mask,
                noise,
                values=self.chunk_values,
            )
        mse, parameters, noise = map_tensors(
            lambda x: batch.unfold(x[:count].to(working_dtype(pixels.dtype))),
            (mse, parameters, noise),
        )
        return Result(batch.restore(image[:count]), mse, noise, parameters)

    def _solve_chunk(
        self, noisy: Tensor, mask: Tensor | None, noise: Noise, *, with_mse: bool
    ) -> BatchResult:
        prepared = PreparedNoise.of(noise, noisy, mask)
        job = self.tiled((noisy.shape[1], *size_of(noisy)), noise.kind)
        if len(job.tiles) == 1:
            return self.solve_whole(prepared, noisy, mask, with_mse=with_mse)
        return job.run_in_memory(prepared, noisy, mask, with_mse=with_mse)
