"""JPEG 2000, as Sentinel-2 ships it. It is always written losslessly."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from torchsure.io.formats.gdal import GdalRaster
from torchsure.io.formats.geotiff import translating
from torchsure.io.header import Header
from torchsure.io.mapped import MappedArray, scratch
from torchsure.io.raster import Draft, Write
from torchsure.io.region import SCAN_VALUES, Region
from torchsure.support.images import Array

_COLOUR_BOX = re.compile(rb"colr([\x01-\x03])..(....)", re.DOTALL)  # a colour space or ICC profile
_HALF_CHROMA = re.compile(rb"jp2c\xff\x4f\xff\x51.{42}\x02\x02", re.DOTALL)  # band 2's steps
_PLAIN_SPACES = (0, 16, 17)  # none, sRGB and gray


class Jpeg2000(GdalRaster):
    """Decoding is slow, and a scene is read in several passes, so it is decoded only once."""

    name = "JPEG 2000"
    driver = "JP2OpenJPEG"
    dtypes = "uint8 uint16 int16"

    def _open(self, channel_axis: int | None) -> None:
        super()._open(channel_axis)
        with self.path.open("rb") as file:
            start = file.read(2**20)
        colour = _COLOUR_BOX.search(start.partition(b"jp2c")[0])
        space = int.from_bytes(colour[2]) if colour else 0  # or the length of the profile
        if colour and colour[1] != b"\1":
            self.header = replace(self.header, icc_profile=start[colour.start(2) :][:space])
        # GDAL turns only subsampled sYCC into RGB, and takes other colours for plain bands.
        elif space not in _PLAIN_SPACES and not _HALF_CHROMA.search(start):
            raise ValueError("its colours are sYCC, CMYK or Lab; convert it to RGB first")

    @cached_property
    def _decoded(self) -> MappedArray:
        header, block = self.header, max(self.dataset.block_shapes[0])
        decoded = self.resources.enter_context(scratch(header.shape, header.dtype))
        whole = Region.whole(header.shape).tile
        for row in whole.grid(max(1, SCAN_VALUES // header.channels), min(block, 1024)):
            for region in map(Region, row):
                decoded[region.slices] = super().read(region)
        return decoded

    def read(self, region: Region) -> Array:
        return self._decoded[region.slices]

    @classmethod
    def unsupported(cls, header: Header) -> str | None:
        return None if header.bits and not header.frames else super().unsupported(header)

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        source, bits = draft.source, draft.header.bits
        options: dict[str, object] = {"reversible": True, "quality": 100}
        options["write_metadata"] = any(map(source.metadata.get, ("tags", "band names")))
        options |= {"nbits": bits} if bits else {}
        block = source.dataset.block_shapes[0] if isinstance(source, Jpeg2000) else None
        if block and block != source.header.size:
            options |= {"blockysize": max(block[0], 32), "blockxsize": max(block[1], 32)}
        return translating(draft, cls.driver, options)
