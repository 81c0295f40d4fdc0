"""Find files that are cut short, where GDAL would make up the missing values."""

import os
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from tifffile import TiffFile

from torchsure.io.errors import require_length
from torchsure.io.formats.tiff_pages import require_complete
from torchsure.io.gdal.netcdf import promised_length
from torchsure.io.mapped import open_packed

_PCRASTER_HEADER = 256
_PCIDSK_BLOCK = 512


def require_whole(path: Path, dataset: DatasetReader) -> None:
    """Raise if the file is shorter than its header says. Other drivers raise as they read."""
    length, pixels = path.stat().st_size, dataset.width * dataset.height
    match dataset.driver:
        case "GTiff":
            with TiffFile(path) as file:
                require_complete(file)
        case "ENVI":
            fields = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
            if fields.get("file_compression", "0") != "0":
                with open_packed(path) as packed:
                    length = packed.seek(0, os.SEEK_END)
            require_length(length, int(fields.get("header_offset", 0)) + _bytes(dataset))
        case "netCDF":
            with path.open("rb") as header:
                require_length(length, promised_length(header))
        case "PCRaster":
            require_length(length, _PCRASTER_HEADER + _bytes(dataset))
        case "PCIDSK":
            with path.open("rb") as header:
                require_length(length, int(header.read(32)[16:]) * _PCIDSK_BLOCK)
        case "ILWIS" if (data := path.with_suffix(".mp#")).is_file():
            length = data.stat().st_size
            require_length(length, -(-length // pixels) * pixels)


def _bytes(dataset: DatasetReader) -> int:
    return int(
        dataset.count * dataset.width * dataset.height * np.dtype(dataset.dtypes[0]).itemsize
    )
