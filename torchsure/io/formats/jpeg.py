"""JPEG, through Pillow."""

from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from torchsure.io.errors import require_length
from torchsure.io.formats.pictures import Picture, save_options
from torchsure.io.raster import Draft
from torchsure.support.images import Array

_QUALITY = 95
_MODES = {1: "L", 3: "RGB", 4: "CMYK"}
_END_MARKER = b"\xff\xd9"
_APP13 = b"\xff\xed"  # the marker of Photoshop's segments, with IPTC


class Jpeg(Picture):
    """Gray, RGB or CMYK. The pixels are not turned: the orientation is passed on."""

    name, driver, plugin = "JPEG", "JPEG", JpegImageFile
    colour_models = ("gray", "RGB", "CMYK")
    own_keys = (("xmp", "XMP"), ("photoshop", "IPTC"), ("comment", "text"), ("mp", "other images"))

    @property
    def needs_gdal(self) -> bool:
        """GDAL appends a mask, and then the length of the picture before it."""
        content = self.path.read_bytes()
        end = int.from_bytes(content[-4:], "little")
        return super().needs_gdal or (end < len(content) and content[:end].endswith(_END_MARKER))

    def decode(self) -> Array:
        # The decoder makes up missing blocks. Each of 64 pixels takes at least a bit.
        require_length(self.path.stat().st_size, self.image.width * self.image.height // 512)
        return super().decode()

    @classmethod
    def encode(cls, draft: Draft, pixels: Array) -> None:
        options = save_options(draft.header)
        if isinstance(draft.source, Jpeg):
            original = draft.source.image
            kept = ("xmp", "comment", "progressive")
            options |= {key: original.info[key] for key in kept if key in original.info}
            parts = [content for segment, content in original.applist if segment == "APP13"]
            options["extra"] = b"".join(_APP13 + (len(own) + 2).to_bytes(2) + own for own in parts)
        channels, height, width = draft.header.shape
        image = Image.frombytes(_MODES[channels], (width, height), pixels.data)
        image.save(draft.path, "JPEG", quality=_QUALITY, subsampling="4:4:4", **options)
        draft.notes.append(f"JPEG is lossy (quality {_QUALITY}); .tif keeps the exact result")
