"""BMP, through Pillow; but imagecodecs writes alpha, which Pillow would lose."""

import imagecodecs
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from torchsure.io import codecs
from torchsure.io.errors import require_length
from torchsure.io.formats.pictures import Picture
from torchsure.io.header import Header
from torchsure.io.raster import Draft
from torchsure.support.images import Array

_INCHES_PER_METRE = 39.3701


class Bmp(Picture):
    """A palette of colours is read as RGB."""

    name, driver, plugin = "BMP", "BMP", BmpImageFile
    colour_models = ("gray", "RGB", "RGB with alpha")

    def _open(self, channel_axis: int | None) -> None:
        super()._open(channel_axis)
        with self.path.open("rb") as file:
            require_length(self.path.stat().st_size, int.from_bytes(file.read(6)[2:], "little"))

    @classmethod
    def unsupported(cls, header: Header) -> str | None:
        if header.alpha and not codecs.WRITES_ANY_DEPTH:
            return f"alpha, without {codecs.UPGRADE}"
        return super().unsupported(header)

    @classmethod
    def encode(cls, draft: Draft, pixels: Array) -> None:
        source, dpi = draft.source, draft.header.dpi or (0, 0)
        if isinstance(source, Bmp) and source.mode != source.image.mode:
            draft.notes.append("its palette became full channels")
        if draft.header.alpha:
            density = round(dpi[0] * _INCHES_PER_METRE)
            draft.path.write_bytes(imagecodecs.bmp_encode(pixels, ppm=density))
        else:
            Image.fromarray(pixels).save(draft.path, "BMP", dpi=dpi)
