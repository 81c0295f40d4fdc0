"""BMP, through Pillow; but imagecodecs writes alpha, which Pillow would lose."""

import imagecodecs
import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from torchsure.io import codecs
from torchsure.io.errors import require_length
from torchsure.io.formats import pictures
from torchsure.io.header import Header
from torchsure.io.raster import Draft, WholeRaster
from torchsure.support.images import Array

_INCHES_PER_METRE = 39.3701
_FULL_MODES = {"1": "L", "P": "RGB"}


class Bmp(WholeRaster):
    """A palette of colours is read as RGB."""

    name = "BMP"
    driver = "BMP"
    keeps = frozenset({"alpha as such", "pixel size"})
    reproducible = False

    def _open(self, channel_axis: int | None) -> None:
        self.image = self.resources.enter_context(BmpImageFile(self.path))
        with self.path.open("rb") as file:
            require_length(self.path.stat().st_size, int.from_bytes(file.read(6)[2:], "little"))
        self.mode = _FULL_MODES.get(self.image.mode, self.image.mode)
        self.header = pictures.byte_header(self.image, self.mode)

    def decode(self) -> Array:
        return pictures.to_planes(np.asarray(self.image.convert(self.mode)))

    @classmethod
    def obstacle(cls, header: Header) -> str | None:
        if header.alpha and not codecs.WRITES_ANY_DEPTH:
            return f"alpha, without {codecs.UPGRADE}"
        return pictures.picture_obstacle(header, ("uint8",), ("gray", "RGB", "RGB with alpha"))

    @classmethod
    def encode(cls, draft: Draft, values: Array) -> None:
        source, dpi = draft.source, draft.header.dpi or (0, 0)
        if isinstance(source, Bmp) and source.mode != source.image.mode:
            draft.notes.append("its palette became full channels")
        if draft.header.alpha:
            density = round(dpi[0] * _INCHES_PER_METRE)
            draft.path.write_bytes(imagecodecs.bmp_encode(pictures.interleave(values), ppm=density))
        else:
            Image.fromarray(pictures.interleave(values)).save(draft.path, "BMP", dpi=dpi)
