"""JPEG, through Pillow."""

import struct
from pathlib import Path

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
_PHOTOSHOP_MARKER = b"\xff\xed"


class Jpeg(WholeRaster):
    """Gray, RGB or CMYK. The pixels are not turned: the orientation is passed on."""

    name = "JPEG"
    keeps = pictures.PICTURE_METADATA
    reproducible = False

    def __init__(self, path: Path, channel_axis: int | None = None) -> None:
        super().__init__(path)
        self.image = JpegImageFile(path)  # not `Image.open`, which has a size limit of its own
        self.header = Header(
            (len(self.image.getbands()), self.image.height, self.image.width),
            np.dtype(np.uint8),
            colour="CMYK" if self.image.mode == "CMYK" else "plain",
            **pictures.header_fields(self.image, self.image.info.get("exif")),
        )

    @property
    def metadata(self) -> set[str]:
        own = {name for key, name in _OWN_METADATA.items() if key in self.image.info}
        return super().metadata | own

    def decode(self) -> Array:
        return pictures.to_planes(np.asarray(self.image))

    def close(self) -> None:
        self.image.close()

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
