"""The multichannel SURE-LET of Luisier and Blu (2008)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsure.denoisers.base import White
from torchsure.denoisers.let import Fit, LETDenoiser, merged
from torchsure.risk.normal_equations import NormalEquations
from torchsure.shrinkage.interscale import (
    PREDICTOR_RADIUS,
    Zones,
    group_delay_parents,
    predictor,
    zone_prior,
)
from torchsure.support.chunks import DEVICE_VALUES
from torchsure.support.images import Size, size_of
from torchsure.support.tiles import Reach, Tile, Window, mosaic
from torchsure.transforms import DWT, Coefficients
from torchsure.transforms.banks import Wavelet

_RIDGE = 2.0
_MIN_TILE_PIXELS = 768**2


class InterscaleLET(LETDenoiser):
    """Orthonormal wavelets with all channels jointly; the fastest good choice for colour.

    Luisier and Blu, "SURE-LET multichannel image denoising: interscale orthonormal wavelet
    thresholding", IEEE Trans. Image Processing 17(4), 2008. Each band has the four C×C matrices
    of (13), solved by (9). The weights are (B, bands, 4 C, C), and give the estimate of the noise.

    Args:
        wavelet: a two-band wavelet. The predictor assumes a nearly symmetric one.
        levels: the depth; by default 5, or as many as fit.
    """

    mixing = "joint"

    def __init__(self, *, wavelet: Wavelet = "sym8", levels: int | None = None) -> None:
        super().__init__()
        self.transform = DWT(wavelet, levels).deepened(5)
        if self.transform.dilation != 2:
            raise ValueError("interscale-let takes a wavelet of two bands")

    def reach(self, size: Size) -> Reach:
        return self.transform.reach(size, PREDICTOR_RADIUS)

    def gather(self, white: White, region: Tile) -> NormalEquations:
        windows = [self._window(white, tile) for row in self._grid(white, region) for tile in row]
        return merged([self._window_equations(white, window) for window in windows])

    def fit(self, equations: NormalEquations, active: Tensor, size: Size) -> Fit:
        channels = active.shape[-1]
        weights, freedom = equations.solve(_RIDGE, zone_prior(channels, active))
        shares = torch.cat(
            [level.diagonal for level in self.transform.noise_statistics(size, like=active)]
        )
        by_band = weights.mT @ equations.divergence - torch.diag_embed(
            freedom[..., None] * active[:, None]
        )
        return Fit(weights, (by_band * shares[:, None, None]).sum(1))

    def remove(self, white: White, region: Tile, weights: Tensor) -> Tensor:
        def render(tile: Tile) -> Tensor:
            window = self._window(white, tile)
            pixels, details = window.of(white.pixels), []
            by_level = weights.to(pixels).split(3, 1)
            for (zones, grid), matrices in zip(self._zones(white, pixels), by_level, strict=True):
                details.append((matrices.mT @ zones.terms()).transpose(1, 2).unflatten(-1, grid))
            nothing = torch.zeros_like(details[-1][:, :, 0])
            noise = Coefficients(nothing, tuple(details), size_of(pixels))
            return window.core.of(self.transform.synthesise(noise))

        return mosaic(self._grid(white, region), render)

    def _window_equations(self, white: White, window: Window) -> NormalEquations:
        counted = window.core_mask(white.pixels)[None, None]
        if white.valid is not None:
            counted = counted * window.of(white.valid)
        levels = []
        for level, (zones, _) in enumerate(self._zones(white, window.of(white.pixels))):
            weight = self.transform.on_grid(counted, level).flatten(-2)[:, :, None]
            levels.append(NormalEquations.of(zones.terms() * weight, zones.divergences(weight)))
        return NormalEquations(*(torch.cat(parts, 1) for parts in zip(*levels, strict=True)))

    def _zones(self, white: White, pixels: Tensor) -> Iterator[tuple[Zones, Size]]:
        for lowpass, details in self.transform.cascade(pixels, self.transform.depth(white.size)):
            values, predicted = (
                bands.transpose(1, 2).flatten(-2)
                for bands in (details, predictor(group_delay_parents(lowpass)))
            )
            yield Zones(values, predicted, white.active), size_of(details)

    def _window(self, white: White, tile: Tile) -> Window:
        return Window.around(tile, size_of(white.pixels), self.reach(white.size))

    def _grid(self, white: White, region: Tile) -> list[list[Tile]]:
        pixels = DEVICE_VALUES // white.pixels.shape[:2].numel()
        return region.grid(max(pixels, _MIN_TILE_PIXELS), self.reach(white.size).block)
