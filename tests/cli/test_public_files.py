"""Files from other programs come back as they were, to readers that torchsure does not use."""

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.env import GDALVersion

from benchmarks.data import ROOT

FOLDER = ROOT / "formats"


def seen_by_gdal(path):
    with rasterio.open(path) as file:
        domains = {
            name: file.tags(ns=name) for name in ("EXIF", "COLOR_PROFILE", "xml:XMP", "ENVI")
        }
        tags = [file.tags(band) for band in (0, *file.indexes)]
        # tifffile writes these defaults where a file has no resolution.
        unset = {"XRESOLUTION": "1", "YRESOLUTION": "1", "RESOLUTIONUNIT": "1 (unitless)"}
        tags[0] = {f"TIFFTAG_{name}": value for name, value in unset.items()} | tags[0]
        layout = str(file.meta), file.compression, file.interleaving, file.colorinterp
        # Before 3.10, GDAL swaps the bytes of an interlaced 16-bit PNG.
        misread = file.driver == "PNG" and not GDALVersion.runtime().at_least("3.10")
        return None if misread else file.read(), layout, file.descriptions, tags, domains


def seen_by_another(path):
    if path.suffix in (".png", ".jpg"):
        with Image.open(path) as image:
            return np.array(image), image.mode, {**image.info, "interlace": None}
    if path.suffix in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as file:
            own = file.imagej_metadata, file.ome_metadata, file.pages.first.colormap
            return file.asarray(), file.series[0].axes, file.byteorder, own
    return path.read_bytes(), path.with_suffix(".hdr").read_bytes()


@pytest.mark.skipif(not FOLDER.is_dir(), reason=f"no test files in {FOLDER}; set TORCHSURE_DATA")
@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_sigma_zero_keeps_pixels_and_metadata(quickly, tmp_path):
    assert quickly(FOLDER, "-o", "out", "--sigma", 0).err == ""
    for source in FOLDER.iterdir():
        if source.suffix != ".hdr":
            for reader in seen_by_gdal, seen_by_another:
                copy = tmp_path / "out" / source.name
                np.testing.assert_equal(reader(copy), reader(source), source.name)
