"""What all denoisers share: the way from a caller's images to unit white noise, and back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor, nn

from torchsure.denoisers.pipeline import Estimate, Outcome, Plan, Stage, White, mean_squared_error
from torchsure.denoisers.tiling import Job, OverlapJob
from torchsure.noise.estimation import resolve_noise
from torchsure.noise.model import Noise, Sigma
from torchsure.noise.whitening import Mixing, find_components
from torchsure.support.chunks import map_chunks, map_tensors, with_blank
from torchsure.support.images import ImageBatch, size_of
from torchsure.support.precision import full_precision, working_dtype


@dataclass(frozen=True)
class Result:
    """A denoised image, and what is known about it.

    Attributes:
        image: the input's shape and device.
        mse: SURE's estimate of the mean squared error, one value per image, in the image's units
            squared. It is not clamped. None for a method with no trustworthy estimate.
        noise: as given or estimated, for each image and channel.
        parameters: what the method found for each image. They refer to whitened channels.
    """

    image: Tensor
    mse: Tensor | None
    noise: Noise
    parameters: dict[str, Tensor]


class Denoiser(nn.Module, ABC):
    """Removes noise from images. Each image of a batch is solved on its own."""

    mixing: Mixing = "separate"
    has_mse = True
    tile_values = 2**22
    """Images of more values than this are denoised in tiles, which bounds the memory."""

    @abstractmethod
    def estimate(self, white: White, *, with_divergence: bool) -> Estimate:
        """The method itself."""

    def forward(
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        channel_axis: int | None = None,
    ) -> Tensor:
        """The denoised image; `solve` describes the arguments."""
        return self._run(ImageBatch.of(noisy, mask, channel_axis), sigma, with_mse=False).image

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

    def solve_whole(
        self, plan: Plan, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> Outcome:
        """Denoise checked images (B, C, H, W) in one piece."""
        stage = Stage(plan, noisy, mask)
        survey = stage.survey()
        components = find_components(survey, plan.noise, self.mixing)
        estimate = self.estimate(stage.whiten(components), with_divergence=with_mse and plan.white)
        image, removed = stage.restore(components, estimate.removed)
        mse = None
        if with_mse and self.has_mse and estimate.divergence is not None and plan.white:
            mse = mean_squared_error(
                stage.energy(removed), estimate.divergence, components, survey.count
            )
        elif with_mse and self.has_mse:
            mse = stage.probed_mse(
                removed, lambda moved: self.solve_whole(plan, moved, mask, with_mse=False).image
            )
        return Outcome(image, mse, estimate.parameters)

    def tiled(self, plan: Plan, shape: tuple[int, int, int]) -> Job:
        """The tiles and passes that denoise an image of `shape`, (C, H, W)."""
        return OverlapJob(self, plan, shape)

    def _run(self, batch: ImageBatch, sigma: Sigma, *, with_mse: bool) -> Result:
        pixels, mask = batch.pixels, batch.mask
        count = len(pixels)
        with full_precision(pixels.device):
            noise = resolve_noise(sigma, batch)
            if not count:
                # Not every operation takes an empty batch, so solve one blank image and drop it.
                pixels, mask, noise = map_tensors(with_blank, (pixels, mask, noise))
            image, *found = map_chunks(
                lambda *chunk: self._solve_chunk(*chunk, with_mse=with_mse), pixels, mask, noise
            )
        mse, parameters, noise = map_tensors(
            lambda x: batch.unfold(x[:count].to(working_dtype(pixels.dtype))), (*found, noise)
        )
        return Result(batch.restore(image[:count]), mse, noise, parameters)

    def _solve_chunk(
        self, noisy: Tensor, mask: Tensor | None, noise: Noise, *, with_mse: bool
    ) -> Outcome:
        plan = Plan.of(noise, noisy, mask)
        job = self.tiled(plan, (noisy.shape[1], *size_of(noisy)))
        if len(job.tiles) == 1:
            return self.solve_whole(plan, noisy, mask, with_mse=with_mse)
        return job.run_in_memory(noisy, mask, with_mse=with_mse)
