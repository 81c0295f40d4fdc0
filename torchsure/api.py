"""The one call that most users need."""

from functools import partial
from typing import Any, TypeVar, cast

from torch import Tensor

from torchsure.artefacts.removal import Remove
from torchsure.estimators.registry import DEFAULT_METHOD, make_denoiser
from torchsure.noise.estimation.from_images import as_asked
from torchsure.noise.model import Sigma
from torchsure.support.array_kinds import is_lazy, plain_stack_axis, unwrap
from torchsure.support.fixed import built_once
from torchsure.support.images import Array, as_tensor

Image = TypeVar("Image")


def denoise(
    noisy: Image,
    sigma: Sigma = None,
    method: str | None = None,
    *,
    mask: Tensor | Array | None = None,
    channel_axis: int | str | None = None,
    stack_axis: int | str | None = None,
    mosaic: bool | None = None,
    remove: Remove = None,
    **options: Any,
) -> Image:
    """Remove noise from images, each on its own, or from stacks. Nothing is rescaled or clipped.

    Args:
        noisy: (..., C, H, W) or (H, W): a tensor, a NumPy or Dask array, masked or not, or xarray's
            `DataArray`, whose axes are known by their names. What is lazy stays lazy.
        sigma: the noise's standard deviation in the image's units: a number, a 1-D tensor with
            one value per image, or a `Noise`. None or "auto" estimates any noise, and another
            kind of `estimate_noise`, such as "white", that kind alone.
        method: one of `methods()`; by default "learned-let", but see `make_denoiser`.
        mask: True at the valid values; the image's shape, or one that broadcasts to it. The others
            may be NaN, take no part in any estimate, and come back as they were.
        channel_axis: where the channels are, if not at -3; for a `DataArray`, also a name.
        stack_axis: a leading axis of depth or time, whose frames are denoised together; for a
            `DataArray`, also a name.
        mosaic: whether a single plane is a raw frame behind a 2×2 colour filter. None recognises
            one wherever the noise is estimated.
        remove: "stripes", "spikes" or both, which `Destripe` and `Despike` take out first.
        **options: the method's own, such as `levels`.

    Returns:
        The same kind of array, with the same shape, device and floating dtype. Integers give
        float32.

    Warns:
        NoiseWarning: where the estimated noise may be wrong, so that detail may be lost.

    Examples:
        >>> noisy = 100 + 10 * torch.randn(3, 32, 32)
        >>> clean = ts.denoise(noisy)  # or give sigma=10
        >>> clean.shape, bool(clean.std() < 3)
        (torch.Size([3, 32, 32]), True)
    """
    make, sigma = partial(make_denoiser, method, **options), as_asked(sigma, mosaic)
    plain = unwrap(noisy, mask, channel_axis)
    axis, frames = plain.channel_axis, plain_stack_axis(noisy, plain, stack_axis)
    if is_lazy(plain.values):
        from torchsure.scenes.lazy import denoise_lazily  # Dask is optional, and slow to import.

        lazy = denoise_lazily(make(), plain.values, sigma, plain.mask, axis, frames, remove)
        return cast(Image, plain.rewrap(lazy))
    image, valid = as_tensor(plain.values), None if plain.mask is None else as_tensor(plain.mask)
    is_default = method in (None, DEFAULT_METHOD) and not options
    model = (
        built_once(DEFAULT_METHOD, make, image.device) if is_default else make().to(image.device)
    )
    denoised = model(image, sigma, mask=valid, channel_axis=axis, stack_axis=frames, remove=remove)
    if isinstance(noisy, Tensor):
        return cast(Image, denoised)
    return cast(Image, plain.rewrap(denoised.detach().numpy()))
