"""Pictures of coefficients, results and rules. They need the `plot` extra.

Each function returns a matplotlib `Figure` that pyplot does not know of, so none needs a display.
A notebook shows it as the value of a cell, and `savefig` writes it.
"""

from collections.abc import Callable
from io import BytesIO

import numpy as np
import torch
from torch import Tensor

from torchsure.noise.estimation.from_images import resolve_noise
from torchsure.noise.mixed import variance_of
from torchsure.noise.model import Noise
from torchsure.support.array_kinds import unwrap
from torchsure.support.extras import needs_extra
from torchsure.support.images import Array, ImageBatch, as_tensor, size_of
from torchsure.support.tiles import Window
from torchsure.transforms.coefficients import Coefficients

with needs_extra("plot"):
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["coefficients", "comparison", "curve"]

_PANEL_INCHES = 4.0
_BAND_INCHES = 1.8
_TAIL_PERCENT = 0.5  # at each end, so that a few outliers do not flatten the contrast


class _Figure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        file = BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def coefficients(tree: Coefficients) -> Figure:
    """A mosaic of the first image's first channel: a row for each level, then the lowpass.

    The bands of a level share a scale, with 0 in mid-gray. Complex bands show their magnitude.
    """
    if len(tree.size) != 2:
        raise ValueError(f"this draws the coefficients of images; got ones of size {tree.size}")
    levels = [_first(level, axes=3) for level in tree.details]
    rows, columns = len(levels) + 1, max((len(level) for level in levels), default=1)
    figure = _Figure((_BAND_INCHES * columns, _BAND_INCHES * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    for row, level in enumerate(levels):
        magnitude = np.abs(level)
        top = _limits(magnitude)[1]
        bands, low = (magnitude, 0.0) if np.iscomplexobj(level) else (level, -top)
        for column, band in enumerate(bands):
            title = f"level {row + 1}, band {column + 1}"
            _show(figure.add_subplot(grid[row, column]), band[None], (low, top), title)
    lowpass = _first(tree.lowpass, axes=2)[None]
    _show(figure.add_subplot(grid[-1, 0]), lowpass, _limits(lowpass), "lowpass")
    return figure


def comparison(
    noisy: Tensor | Array,
    denoised: Tensor | Array,
    *,
    noise: Noise | Tensor | Array | None = None,
    artefacts: Tensor | Array | None = None,
    channel_axis: int | str | None = None,
) -> Figure:
    """Before, after, and what was removed, for the first image of (..., C, H, W) or (H, W).

    One or two channels show the first in gray, three show as RGB, and more show the last, the
    middle and the first as red, green and blue. Before and after share a scale. NaN is left blank.

    With `noise`, a `Noise` or the levels of `Noise.from_map`, a last panel shows the standard
    deviation at each pixel, as a root mean square over the channels. `artefacts`, the values that
    were taken out as stripes and spikes, get a panel of their own too.

    Examples:
        >>> from torchsure import plot
        >>> noisy = torch.randn(32, 32)
        >>> figure = plot.comparison(noisy, ts.denoise(noisy, 1.0, "wiener"))
        >>> [axes.get_title().split()[0] for axes in figure.axes]
        ['before', 'after', 'removed']
    """
    if noisy.shape != denoised.shape:
        raise ValueError(f"the shapes differ: {tuple(noisy.shape)} and {tuple(denoised.shape)}")
    before, after = (_shown_channels(image, channel_axis) for image in (noisy, denoised))
    removed = before - after
    limits, reach = _limits(after), _limits(np.abs(removed))[1]
    aspect = float(np.clip(before.shape[1] / before.shape[2], 0.25, 2))
    panels = 3 + (artefacts is not None) + (noise is not None)
    figure = _Figure((panels * _PANEL_INCHES, _PANEL_INCHES * aspect + 0.3), layout="constrained")
    left, middle, right, *last = figure.subplots(1, panels)
    _show(left, before, limits, "before")
    _show(middle, after, limits, "after")
    _show(right, removed, (-reach, reach), f"removed (±{reach:.3g})")
    if artefacts is not None:
        taken = _shown_channels(artefacts, channel_axis)
        sizes = np.abs(taken[np.abs(taken) > 0])
        reach = 3 * float(np.median(sizes)) if sizes.size else 0.0
        _show(last.pop(0), taken, (-reach, reach), f"stripes and spikes (±{reach:.3g})")
    if noise is not None:
        levels = _levels(noise, _batch(denoised, channel_axis))
        levels = np.where(np.isfinite(after).all(0), levels, np.nan)
        figure.colorbar(last[0].imshow(levels, vmin=0), ax=last[0], shrink=0.8)
        last[0].set_title("noise level", fontsize="medium")
        last[0].set_axis_off()
    return figure


def curve(rule: Callable[[Tensor], Tensor], *, limit: float = 6.0) -> Figure:
    """What `rule` makes of a 1-D tensor of coefficients from `-limit` to `limit`."""
    values = torch.linspace(-limit, limit, 601)
    shrunk = _first(rule(values.clone()).flatten(), axes=1)
    figure = _Figure((_PANEL_INCHES, _PANEL_INCHES), layout="constrained")
    axes = figure.subplots()
    axes.plot(values.numpy(), shrunk, label="rule")
    axes.axline((0, 0), slope=1, color="0.6", linestyle="--", linewidth=1, label="identity")
    axes.set(xlabel="coefficient", ylabel="estimate")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _first(tensor: Tensor, axes: int) -> Array:
    """The last `axes` axes, at index 0 of all the others."""
    first = tensor[(0,) * (tensor.ndim - axes)].detach().cpu()
    return first.to(torch.complex128 if first.is_complex() else torch.float64).numpy()


def _batch(image: Tensor | Array, channel_axis: int | str | None) -> ImageBatch:
    """With NaN at what is missing."""
    plain = unwrap(image, None, channel_axis)
    tensor = as_tensor(plain.values)
    if plain.mask is not None:
        tensor = torch.where(as_tensor(plain.mask), tensor, torch.nan)
    return ImageBatch.of(tensor, tensor.isfinite(), plain.channel_axis)


def _levels(noise: Noise | Tensor | Array, denoised: ImageBatch) -> Array:
    if not isinstance(noise, Noise):
        noise = Noise.from_map(as_tensor(noise).nan_to_num(0, torch.inf, -torch.inf))
    image = denoised.pixels.float().nan_to_num()
    noise = resolve_noise(noise, denoised).within(Window.whole(size_of(image)))
    return _first(variance_of(noise, image).mean(1).clamp(min=0).sqrt(), axes=2)


def _shown_channels(image: Tensor | Array, channel_axis: int | str | None) -> Array:
    planes = _first(_batch(image, channel_axis).pixels, axes=3)
    count = len(planes)
    shown = planes[:1] if count < 3 else planes if count == 3 else planes[[-1, count // 2, 0]]
    return np.where(np.isfinite(shown), shown, np.nan)


def _limits(values: Array) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    if not known.size:
        return 0.0, 0.0
    low, high = np.percentile(known, [_TAIL_PERCENT, 100 - _TAIL_PERCENT])
    return (low, high) if low < high else (known.min(), known.max())


def _show(axes: Axes, planes: Array, limits: tuple[float, float], title: str) -> None:
    """Draw (1, H, W) or (3, H, W), black at the lower limit and white at the upper."""
    low, high = limits
    scaled = (planes - low) / (high - low) if low < high else np.full_like(planes, 0.5)
    colours = np.broadcast_to(np.nan_to_num(scaled).clip(0, 1), (3, *planes.shape[1:]))
    axes.imshow(np.stack([*colours, np.isfinite(planes).all(0)], axis=-1))
    axes.set_title(title, fontsize="medium")
    axes.set_axis_off()
