"""Stripes and spikes out of tensors, as modules for a pipeline."""

from functools import partial

from torch import Tensor, nn

from torchsure.artefacts.removal import (
    Stripes,
    mean_frame,
    read_cleaned,
    sharing_frames,
    tiles_of,
)
from torchsure.support.chunks import map_tensors
from torchsure.support.images import ImageBatch, size_of
from torchsure.support.precision import result_dtype
from torchsure.support.stack_axis import stack_position
from torchsure.support.tiles import Piece, Tile, mosaic


def without_artefacts(
    noisy: Tensor,
    remove: tuple[str, ...],
    mask: Tensor | None = None,
    channel_axis: int | None = None,
    stack_axis: int | None = None,
) -> Tensor:
    """`noisy` without the artefacts that `remove` names; the rest is as for `denoise`."""
    batch = ImageBatch.of(noisy, mask, channel_axis)
    if not len(batch.pixels):
        return noisy.to(result_dtype(noisy.dtype))
    whole = map_tensors(batch.unfold, (batch.pixels, batch.mask))
    shape = (batch.pixels.shape[1], *size_of(batch.pixels))

    def read(tile: Tile) -> Piece:
        return map_tensors(tile.of, whole)

    shared = stripes = None
    if "stripes" in remove:
        if stack_axis is not None:
            axis = stack_position(noisy.ndim, stack_axis, batch.channel_axis or 0)
            few = (*[slice(None)] * axis, sharing_frames(batch.leading[axis]))
            shared = Stripes.of(
                lambda tile: mean_frame(map_tensors(lambda x: x[few], read(tile)), axis), shape
            )
        stripes = Stripes.of(read, shape, shared)
    cleaned = partial(read_cleaned, read, shape, stripes, spikes="spikes" in remove)
    image = mosaic(tiles_of(shape), lambda tile: cleaned(tile).image)
    return batch.restore(image.reshape(batch.pixels.shape))


class Destripe(nn.Module):
    """Takes out stripes along rows and columns: offsets, gains and dead lines, band by band.

    A band in which no pattern recurs along the whole length of the lines comes back exactly.
    Gradients hold the pattern fixed.

    >>> even = Destripe()(torch.randn(1, 64, 128) + 5 * torch.randn(128))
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
        return without_artefacts(noisy, ("stripes",), mask, channel_axis, stack_axis)


class Despike(nn.Module):
    """Fills in hot and dead pixels, salt and pepper, and cosmic rays, from their neighbours.

    All other values come back exactly. Gradients hold the choice of pixels fixed.

    >>> calm = Despike()(torch.randn(1, 64, 64) + 50 * (torch.rand(64, 64) < 0.01))
    """

    def forward(
        self, noisy: Tensor, *, mask: Tensor | None = None, channel_axis: int | None = None
    ) -> Tensor:
        """(..., C, H, W) or (H, W), with the arguments of `Denoiser.solve`."""
        return without_artefacts(noisy, ("spikes",), mask, channel_axis)
