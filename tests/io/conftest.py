from contextlib import closing

import numpy as np
import pytest

from torchsure.io.catalogue import open_raster
from torchsure.io.destinations import Destinations
from torchsure.io.output import Output
from torchsure.io.region import Region
from torchsure.io.values import Patch


@pytest.fixture
def random():
    """Makes an array that spans its type's range, or 0 to 1."""
    generator = np.random.default_rng(0)

    def make(shape, dtype="uint8"):
        dtype = np.dtype(dtype)
        if dtype.kind in "fb":
            values = generator.random(shape)
            return values.astype(dtype) if dtype.kind == "f" else values > 0.5
        limits = np.iinfo(dtype)
        return generator.integers(limits.min, limits.max, shape, dtype.name).astype(dtype)

    return make


@pytest.fixture
def bands_of():
    """Reads the numbers that a denoiser would get, and their mask."""

    def read(path, channel_axis=None):
        with closing(open_raster(path, channel_axis)) as raster:
            patch = Patch.read(raster, Region.whole(raster.header.shape))
        return patch.numbers, patch.valid

    return read


@pytest.fixture
def rewrite(tmp_path):
    """Copies a file through the reader and the writer, with `change` in place of a denoiser."""

    def run(source, name=None, change=lambda x: x, *, dtype=None, channel_axis=None, block=None):
        target = tmp_path / "out" / (name or source.name)
        with closing(open_raster(source, channel_axis)) as raster:
            output = Output(target, raster, Destinations(raster.files, overwrite=False), dtype)
            whole = Region.whole(raster.header.shape)
            regions = [whole]
            if block:  # a frame and a tile at a time
                tiles = [tile for row in whole.tile.grid(block**2, block) for tile in row]
                regions = [one._replace(tile=tile) for tile in tiles for one in whole.by_frames(1)]
            with output.writing(tiled=bool(block)) as write:
                for region in regions:
                    write(region, change(Patch.read(raster, region).numbers))
        return output

    return run


@pytest.fixture
def header_of():
    def read(path):
        with closing(open_raster(path)) as raster:
            return raster.header

    return read
