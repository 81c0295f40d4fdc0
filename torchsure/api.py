"""The one call that most users need."""

from typing import Any, TypeVar, cast

from torch import Tensor

from torchsure.estimators.registry import DEFAULT_METHOD, make_denoiser
from torchsure.noise.model import Sigma
from torchsure.support.array_kinds import is_lazy, unwrap
from torchsure.support.images import Array, as_plain, as_tensor

Image = TypeVar("Image")


def denoise(
    noisy: Image,
    sigma: Sigma = None,
    method: str = DEFAULT_METHOD,
    *,
    mask: Tensor | Array | None = None,
    channel_axis: int | str | None = None,
    **options: Any,
) -> Image:
    """Remove noise from images, each on its own. Nothing is rescaled or clipped.

    Args:
        noisy: (..., C, H, W) or (H, W): a tensor, a NumPy or Dask array, masked or not, or xarray's
            `DataArray`, whose axes are known by their names. What is lazy stays lazy.
        sigma: the noise's standard deviation in the image's units: a number, a 1-D tensor with
            one value per image, a `Noise`, None to estimate white noise, or a kind of
            `estimate_noise` such as "auto".
        method: one of `methods()`.
        mask: True at the valid values; the image's shape, or one that broadcasts to it. The others
            may be NaN, take no part in any estimate, and come back as they were.
        channel_axis: where the channels are, if not at -3; for a `DataArray`, also a name.
        **options: the method's own, such as `levels`.

    Returns:
        The same kind of array, with the same shape, device and floating dtype. Integers give
        float32.
    """
    model = make_denoiser(method, **options)
    values, valid, axis, rewrap = unwrap(noisy, mask, channel_axis)
    sigma = as_plain(sigma) if isinstance(sigma, Tensor) else sigma
    if is_lazy(values):
        from torchsure.scenes.lazy import denoise_lazily  # Dask is optional, and slow to import.

        return cast(Image, rewrap(denoise_lazily(model, values, sigma, valid, axis)))
    image, valid = as_tensor(values), None if valid is None else as_tensor(valid)
    denoised = model.to(image.device)(image, sigma, mask=valid, channel_axis=axis)
    return cast(Image, denoised if isinstance(noisy, Tensor) else rewrap(denoised.detach().numpy()))
