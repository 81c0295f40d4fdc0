"""JPEG, through Pillow."""

import struct

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from torchsure.io.formats import pictures
from torchsure.io.header import Header
from torchsure.io.raster import Draft, WholeRaster
from torchsure.support.images import Array

_QUALITY = 95
_MODES = {1: "L", 3: "RGB", 4: "CMYK"}
_OWN_METADATA = {"xmp": "XMP", "photoshop": "IPTC", "comment": "text"}
_END_MARKER = b"\xff\xd9"
_PHOTOSHOP_MARKER = b"\xff\xed"


class Jpeg(WholeRaster):
    """Gray, RGB or CMYK. The pixels are not turned: the orientation is passed on."""

    name = "JPEG"
    driver = "JPEG"
    keeps = pictures.PICTURE_METADATA
    reproducible = False

    def _open(self, channel_axis: int | None) -> None:
        # Not `Image.open`, which has a size limit of its own.
        self.image = self.resources.enter_context(JpegImageFile(self.path))
        self.header = pictures.byte_header(self.image, self.image.mode)

    @property
    def metadata(self) -> set[str]:
        own = {name for key, name in _OWN_METADATA.items() if key in self.image.info}
        return super().metadata | own

    @property
    def needs_gdal(self) -> bool:
        """GDAL appends a mask, and then the length of the picture before it."""
        content = self.path.read_bytes()
        end = int.from_bytes(content[-4:], "little")
        return super().needs_gdal or (end < len(content) and content[:end].endswith(_END_MARKER))

    def decode(self) -> Array:
        return pictures.to_planes(np.asarray(self.image))

    @classmethod
    def obstacle(cls, header: Header) -> str | None:
        if header.bits:
            return f"{header.bits}-bit values"
        return pictures.picture_obstacle(header, ("uint8",), ("gray", "RGB", "CMYK"))

    @classmethod
    def encode(cls, draft: Draft, values: Array) -> None:
        options = pictures.save_options(draft.header)
        if isinstance(draft.source, Jpeg):
            original = draft.source.image
            kept = ("xmp", "comment", "progressive")
            options |= {key: original.info[key] for key in kept if key in original.info}
            options["extra"] = b"".join(
                _PHOTOSHOP_MARKER + struct.pack(">H", len(content) + 2) + content
                for segment, content in original.applist
                if segment == "APP13"
            )
            if "mp" in original.info:
                draft.notes.append("not kept: the further pictures inside this JPEG")
        channels, height, width = values.shape
        image = Image.frombytes(_MODES[channels], (width, height), pictures.interleave(values).data)
        image.save(draft.path, "JPEG", quality=_QUALITY, subsampling="4:4:4", **options)
        draft.notes.append(f"JPEG is lossy (quality {_QUALITY}); .tif keeps the exact result")
