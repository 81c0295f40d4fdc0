"""Stripes and spikes out of tensors, as modules for a pipeline."""

from torch import Tensor, nn

from torchsure.artefacts.removal import without_artefacts
from torchsure.support.images import ImageBatch
from torchsure.support.precision import result_dtype


def _without(name: str, batch: ImageBatch, stack_axis: int | None = None) -> Tensor:
    pixels = without_artefacts(batch, name, stack_axis).pixels
    return batch.restore(pixels.to(result_dtype(pixels.dtype)))


class Destripe(nn.Module):
    """Takes out stripes along rows and columns: offsets, gains and dead lines, band by band.

    A band in which no pattern recurs along the whole length of the lines comes back exactly.
    Gradients hold the pattern fixed.

    Examples:
        >>> striped = torch.randn(64, 128) + 5 * torch.randn(128)
        >>> bool(ts.Destripe()(striped).std() < striped.std() / 2)
        True
    """

    def forward(
        self,
        noisy: Tensor,
        *,
        mask: Tensor | None = None,
        channel_axis: int | None = None,
        stack_axis: int | None = None,
    ) -> Tensor:
        """(..., C, H, W) or (H, W), with the arguments of `Denoiser.solve`.

        The pattern that the frames along `stack_axis` share is measured on them together.
        """
        return _without("stripes", ImageBatch.of(noisy, mask, channel_axis), stack_axis)


class Despike(nn.Module):
    """Fills in hot and dead pixels, salt and pepper, and cosmic rays, from their neighbours.

    All other values come back exactly. Gradients hold the choice of pixels fixed.

    Examples:
        >>> frame = torch.randn(64, 64)
        >>> frame[20, 30] = 100
        >>> bool(ts.Despike()(frame).max() < 5)
        True
    """

    def forward(
        self, noisy: Tensor, *, mask: Tensor | None = None, channel_axis: int | None = None
    ) -> Tensor:
        """(..., C, H, W) or (H, W), with the arguments of `Denoiser.solve`."""
        return _without("spikes", ImageBatch.of(noisy, mask, channel_axis))
