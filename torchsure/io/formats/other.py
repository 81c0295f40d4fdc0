"""Any other raster that GDAL reads, such as VRT, Erdas Imagine, NITF or ESRI's BIL."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
import rasterio.shutil
from PIL.GifImagePlugin import GifImageFile

from torchsure.io.aliases import writable_alias
from torchsure.io.formats.gdal import GdalRaster
from torchsure.io.formats.geotiff import translating
from torchsure.io.gdal.access import environment
from torchsure.io.gdal.view import GdalView
from torchsure.io.header import Header
from torchsure.io.raster import Draft, Write

# A VRT has no pixels of its own, GRIB packs them with a loss, and the others may hold more layers.
_NEVER_WRITTEN = ("VRT", "GRIB", "GPKG", "MBTiles", "Rasterlite", "PDF")
_TRIAL_SIDE = 32


class Other(GdalRaster):
    """Written only from a file of the same driver."""

    name = "raster"
    driver = ""  # whichever takes the file

    def _open(self, channel_axis: int | None) -> None:
        super()._open(channel_axis)
        self.name = self.driver = self.dataset.driver
        if "GIF" in self.driver:
            with GifImageFile(self.path) as image:
                if image.is_animated:
                    raise ValueError("it is animated")
        if self.driver == "PNM":
            with self.path.open("rb") as file:
                white = int(re.sub(rb"#.*", b"", file.read(1024)).split()[3])
            self.header = replace(self.header, white=None if white in (255, 65535) else white)

    def can_rewrite(self, header: Header) -> bool:
        """Drivers differ in the types, bands and sizes that they take, so try a small image."""
        if self.driver in _NEVER_WRITTEN:
            return False
        shape = (header.channels, _TRIAL_SIDE, _TRIAL_SIDE)
        values = np.random.default_rng(0).uniform(1, 100, shape).astype(header.dtype)
        profile = self.dataset.meta | {"driver": "MEM", "height": shape[1], "width": shape[2]}
        profile |= {"dtype": header.dtype.name, "nodata": header.common_nodata}
        profile["transform"] = self.view.transform
        folder = TemporaryDirectory(prefix="torchsure-")
        with folder, writable_alias(Path(folder.name, self.path.name)) as path, environment():
            try:
                with rasterio.open("trial", "w+", **profile) as trial:
                    trial.write(values)
                    rasterio.shutil.copy(trial, path, driver=self.driver)
                with closing(GdalView(path, self.driver)) as written:
                    return np.array_equal(written.dataset.read(), values)
            except Exception:  # each driver refuses with an error of its own
                return False

    @classmethod
    def create(cls, draft: Draft) -> Iterator[Write]:
        driver, header = str(draft.source.driver), draft.header
        depth = {"maxval": header.white} if driver == "PNM" else {"nbits": header.bits}
        return translating(draft, driver, depth if header.white else {})
