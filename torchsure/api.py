"""The one call that most users need."""

from typing import Any, TypeVar, cast

from torch import Tensor

from torchsure.estimators.registry import make_denoiser
from torchsure.noise.model import Sigma
from torchsure.support.images import Array, as_tensor

Image = TypeVar("Image")


def denoise(
    noisy: Image,
    sigma: Sigma = None,
    method: str | None = None,
    *,
    mask: Tensor | Array | None = None,
    channel_axis: int | None = None,
    **options: Any,
) -> Image:
    """Remove noise from images, each on its own. Nothing is rescaled or clipped.

    Args:
        noisy: (..., C, H, W) or (H, W): a tensor, a NumPy array, or a Dask array, which stays lazy.
        sigma: the noise's standard deviation in the image's units: a number, a 1-D tensor with
            one value per image, a `Noise`, None to estimate white noise, or a kind of
            `estimate_noise` such as "auto".
        method: one of `methods()`.
        mask: True at the valid values; the image's shape, or one that broadcasts to it. The others
            may be NaN, take no part in any estimate, and come back as they were.
        channel_axis: where the channels are, if not at -3.
        **options: the method's own, such as `levels`.

    Returns:
        The same kind of array, with the same shape, device and floating dtype. Integers give
        float32.
    """
    model = make_denoiser(method, **options)
    if hasattr(noisy, "__dask_graph__") and hasattr(noisy, "rechunk"):
        from torchsure.scenes.lazy import denoise_lazily  # Dask is optional, and slow to import.

        return cast(Image, denoise_lazily(model, noisy, sigma, mask, channel_axis))
    image = as_tensor(cast(Array, noisy))
    valid = None if mask is None else as_tensor(mask)
    denoised = model.to(image.device)(image, sigma, mask=valid, channel_axis=channel_axis)
    return cast(Image, denoised if isinstance(noisy, Tensor) else denoised.detach().numpy())
