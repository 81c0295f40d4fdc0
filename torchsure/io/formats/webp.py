"""WebP, through Pillow. It is always written losslessly."""

from PIL import Image
from PIL.WebPImagePlugin import WebPImageFile

from torchsure.io.formats.pictures import Picture, save_options
from torchsure.io.header import Header
from torchsure.io.raster import Draft
from torchsure.support.images import Array

_LONGEST_SIDE = 16383


class WebP(Picture):
    """RGB, with or without alpha."""

    name, driver, plugin = "WebP", "WEBP", WebPImageFile
    colour_models = ("RGB", "RGB with alpha")
    own_keys = (("xmp", "XMP"),)

    @classmethod
    def unsupported(cls, header: Header) -> str | None:
        if max(header.size) > _LONGEST_SIDE:
            return f"more than {_LONGEST_SIDE} pixels a side"
        return super().unsupported(header)

    @classmethod
    def encode(cls, draft: Draft, pixels: Array) -> None:
        options = save_options(draft.header)
        if isinstance(draft.source, WebP):
            options["xmp"] = draft.source.image.info.get("xmp", b"")
        # Without `exact`, the colours of transparent pixels would be lost.
        Image.fromarray(pixels).save(draft.path, "WEBP", lossless=True, exact=True, **options)
