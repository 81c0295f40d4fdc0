"""Find files that are cut short, where GDAL would make up the missing values."""

import os
from mmap import ACCESS_READ, mmap
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from tifffile import TiffFile

from torchsure.io.errors import require_length
from torchsure.io.formats.tiff_pages import require_complete
from torchsure.io.mapped import open_compressed

_PCRASTER_HEADER = 256
_PCIDSK_BLOCK = 512


def require_whole(path: Path, dataset: DatasetReader) -> None:
    """Raise if the file is shorter than its header says. Other drivers raise as they read."""
    length, dtypes = path.stat().st_size, [own.removeprefix("complex_") for own in dataset.dtypes]
    pixel_bytes = dataset.width * dataset.height * sum(np.dtype(own).itemsize for own in dtypes)
    match dataset.driver:
        case "GTiff":
            with TiffFile(path) as file:
                require_complete(file)
        case "ENVI":
            fields = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
            if fields.get("file_compression", "0") != "0":
                with open_compressed(path) as file:
                    length = file.seek(0, os.SEEK_END)
            require_length(length, int(fields.get("header_offset", 0)) + pixel_bytes)
        case "netCDF":
            require_whole_netcdf(path)
        case "PCRaster":
            require_length(length, _PCRASTER_HEADER + pixel_bytes)
        case "PCIDSK":
            with path.open("rb") as header:
                require_length(length, int(header.read(32)[16:]) * _PCIDSK_BLOCK)
        case "ILWIS" if (data := path.with_suffix(".mp#")).is_file():
            require_length(0, data.stat().st_size % (dataset.width * dataset.height))


def require_whole_netcdf(path: Path) -> None:
    """The library of netCDF reads the missing end of a classic file as zeros, unless in memory."""
    import netCDF4
    from scipy.io import netcdf_file

    with path.open("rb") as file, mmap(file.fileno(), 0, access=ACCESS_READ) as content:
        try:
            if content[:4] in (b"CDF\1", b"CDF\2"):
                netcdf_file(file, mmap=True).close()
            elif content[:4] == b"CDF\5":  # which SciPy does not read
                with netCDF4.Dataset("memory", memory=content) as dataset:
                    for variable in dataset.variables.values():
                        variable[(slice(-1, None),) * variable.ndim]
        except Exception as error:
            raise ValueError("it is shorter than its header says, or damaged") from error
