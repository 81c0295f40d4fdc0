"""JPEG 2000, as Sentinel-2 ships it. It is always written losslessly."""

from contextlib import AbstractContextManager
from functools import cached_property

from torchsure.io.formats.gdal import GdalRaster
from torchsure.io.formats.geotiff import GeoTiff, translating
from torchsure.io.header import Header
from torchsure.io.mapped import MappedArray, scratch
from torchsure.io.raster import Draft, Write
from torchsure.io.region import SCAN_VALUES, Region
from torchsure.support.images import Array


class Jpeg2000(GdalRaster):
    """Decoding is slow, and a scene is read in several passes, so it is decoded only once."""

    name = "JPEG 2000"
    driver = "JP2OpenJPEG"
    keeps = GeoTiff.keeps - {"colour model"}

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
    def obstacle(cls, header: Header) -> str | None:
        if header.dtype.name not in ("uint8", "uint16", "int16") and not header.bits:
            return f"{header.dtype.name} values"
        return super().obstacle(header)

    @classmethod
    def create(cls, draft: Draft) -> AbstractContextManager[Write]:
        source = draft.source
        options: dict[str, object] = {"reversible": True, "quality": 100}
        options["write_metadata"] = bool(source.metadata & {"tags", "band names"})
        if draft.header.bits:
            options["nbits"] = draft.header.bits
        if (
            isinstance(source, Jpeg2000)
            and (block := source.dataset.block_shapes[0]) != source.header.size
        ):
            options |= {"blockysize": max(block[0], 32), "blockxsize": max(block[1], 32)}
        return translating(draft, cls.driver, options)
