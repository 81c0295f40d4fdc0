"""Georeferenced files, written and read without torchsure."""

from pathlib import Path

import rasterio

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}


def create(path, values, driver="GTiff", **options):
    """The file, still open for further metadata."""
    count, height, width = values.shape
    options = PLACE | {"dtype": values.dtype} | options
    file = rasterio.open(path, "w", driver, width, height, count, **options)
    file.write(values)
    return file


def save(path, values, driver="GTiff", **options):
    create(path, values, driver, **options).close()


def load(path):
    with rasterio.open(path) as file:
        return file.read()


def seen(path, *names):
    with rasterio.open(path) as file:
        return [getattr(file, name) for name in names]


def listed(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def save_vrt(path, sources, size=(64, 80), extras=("", "", "")):
    """A band of 16 bits for each of `sources`, which are pairs of a name and a band."""
    bands = "".join(
        f'<VRTRasterBand dataType="UInt16" band="{number}">{extra}<SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{name}</SourceFilename><SourceBand>{band}</SourceBand>'
        "</SimpleSource></VRTRasterBand>"
        for number, ((name, band), extra) in enumerate(zip(sources, extras, strict=False), 1)
    )
    Path(path).write_text(
        f'<VRTDataset rasterYSize="{size[0]}" rasterXSize="{size[1]}"><SRS>EPSG:32633</SRS>'
        f"<GeoTransform>500000, 10, 0, 4000000, 0, -10</GeoTransform>{bands}</VRTDataset>"
    )
