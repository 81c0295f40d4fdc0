"""WebP, through Pillow. It is always written losslessly."""

import numpy as np
from PIL import Image
from PIL.WebPImagePlugin import WebPImageFile

from torchsure.io.formats import pictures
from torchsure.io.header import Header
from torchsure.io.raster import Draft, WholeRaster
from torchsure.support.images import Array

_LONGEST_SIDE = 16383


class WebP(WholeRaster):
    """RGB, with or without alpha."""

    name = "WebP"
    driver = "WEBP"
    keeps = pictures.PICTURE_METADATA - {"colour model", "pixel size"}
    reproducible = False

    def _open(self, channel_axis: int | None) -> None:
        self.image = self.resources.enter_context(WebPImageFile(self.path))
        if self.image.n_frames > 1:
            raise ValueError("it is animated")
        self.header = pictures.byte_header(self.image, self.image.mode)

    @property
    def metadata(self) -> set[str]:
        return super().metadata | ({"XMP"} if self.image.info.get("xmp") else set())

    def decode(self) -> Array:
        return pictures.to_planes(np.asarray(self.image))

    @classmethod
    def obstacle(cls, header: Header) -> str | None:
        if max(header.size) > _LONGEST_SIDE:
            return f"more than {_LONGEST_SIDE} pixels a side"
        return pictures.picture_obstacle(header, ("uint8",), ("RGB", "RGB with alpha"))

    @classmethod
    def encode(cls, draft: Draft, values: Array) -> None:
        options = pictures.save_options(draft.header)
        if isinstance(draft.source, WebP):
            options["xmp"] = draft.source.image.info.get("xmp", b"")
        image = Image.fromarray(pictures.interleave(values))
        # Without `exact`, the colours of transparent pixels would be lost.
        image.save(draft.path, "WEBP", lossless=True, exact=True, **options)
