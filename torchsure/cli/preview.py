"""The picture of `--preview`."""

from pathlib import Path

import torch
from torch import Tensor

from torchsure.io.destinations import Destinations
from torchsure.io.errors import FileError, blaming
from torchsure.io.region import Region
from torchsure.io.scene import Scene
from torchsure.noise.mixed import variance_of
from torchsure.noise.model import Noise
from torchsure.support.chunks import map_tensors
from torchsure.support.images import Size
from torchsure.support.precision import safe_sqrt
from torchsure.support.tiles import Span, Tile, Window

_SIDE = 768  # noise shows only at full resolution, so a larger image is cropped, not reduced
_DPI = 200
_ENDINGS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_FLIPS = {2: (-1,), 3: (-2, -1), 4: (-2,), 6: (-2,), 7: (-2, -1), 8: (-1,)}
_TRANSPOSED = (5, 6, 7, 8)


class Preview:
    """Gathers the middle of the first frame as the tiles pass by, and then draws it."""

    def __init__(self, path: Path, destinations: Destinations) -> None:
        if path.suffix.lower() not in _ENDINGS:
            raise FileError(path, f"a preview ends in one of {' '.join(_ENDINGS)}")
        with blaming(path, "draw it"):
            from torchsure.plot import comparison
        destinations.claim(path)
        self._path, self._destinations, self._draw = path, destinations, comparison
        self._rows: dict[Span, list[Tensor]] = {}
        self._noise: Noise | None = None

    def collect_noise(self, noise: Noise, size: Size) -> None:
        """Keep the first row of `noise`, if its level varies over the picture."""
        shown = Tile(*(_in_middle(Span(0, length), length) for length in size))
        if noise.gain is not None or noise.attribute("relative") is not None:
            self._noise = map_tensors(lambda rows: rows[:1], noise).within(Window.of_tile(shown))

    def collect(self, scene: Scene, region: Region, denoised: Tensor, taken: Tensor | None) -> None:
        """Keep the part of `region` that is in the picture. Tiles come in row-major order.

        `taken` holds its stripes and spikes, if they were asked for.
        """
        tile = region.tile
        shown = Tile(*map(_in_middle, tile, scene.size))
        if min(span.length for span in shown) <= 0 or any(span.start for span in region.frames):
            return
        noisy, mask = scene.read(region._replace(tile=shown))
        first = (0,) * len(scene.frames)
        found = (shown.within(tile).of(x)[first] for x in (denoised, taken) if x is not None)
        panels = torch.stack([noisy[first], *found])
        if mask is not None:
            panels = panels.where(mask[first], torch.nan)
        self._header = scene.rasters[0].header
        self._rows.setdefault(shown.rows, []).append(panels)

    def save(self) -> None:
        """Draw what was collected, the right way up."""
        if not self._rows:
            raise FileError(self._path, "there is nothing to draw, since no band was denoised")
        images = torch.cat([torch.cat(row, -1) for row in self._rows.values()], -2)
        panels = dict(zip(("noisy", "denoised", "artefacts"), images, strict=False))
        if self._header.colour == "CMYK":  # more ink is less light
            panels = map_tensors(lambda inks: -(inks[:3] + inks[3:4]), panels)
        if self._noise is not None:
            levels = safe_sqrt(variance_of(self._noise, images[1:2].nan_to_num()))[0]
            panels["noise"] = levels.expand_as(images[1]).where(images[1].isfinite(), torch.nan)
        panels = map_tensors(self._upright, panels)
        with self._destinations.staged(self._path) as staged:
            self._draw(**panels, channel_axis=0).savefig(staged, dpi=_DPI)

    def _upright(self, image: Tensor) -> Tensor:
        image = image.flip(_FLIPS.get(self._header.orientation, ()))
        return image.mT if self._header.orientation in _TRANSPOSED else image


def _in_middle(span: Span, length: int) -> Span:
    start = max(0, (length - _SIDE) // 2)
    return Span(max(span.start, start), min(span.stop, start + _SIDE))
