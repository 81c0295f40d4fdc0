"""The command on large scenes: python -m benchmarks.scenes [SECTION ...]

It needs 2 GB of temporary space, and up to an hour.
"""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
import rasterio.shutil
import tifffile
from rasterio.windows import Window
from skimage import data

import torchsure as ts
from benchmarks.measure import python, seconds
from benchmarks.report import run_sections, table

SIGMA = 200.0
RUN = """
import sys, time
from benchmarks.measure import peak_megabytes
from torchsure.cli import main
start = time.perf_counter()
assert main(sys.argv[1:]) == 0
print(time.perf_counter() - start, peak_megabytes())
"""


def strips(side):
    """A four-band scene, 512 rows at a time: a repeated photograph, with fresh noise."""
    rgb = data.astronaut().transpose(2, 0, 1) * 10.0 + 1000
    row = np.tile(np.concatenate([rgb, rgb.mean(0)[None]]), -(-side // 512))[..., :side]
    generator = np.random.default_rng(0)
    for start in range(0, side, 512):
        clean = row[:, : side - start]
        yield start, (clean + generator.normal(0, SIGMA, clean.shape)).clip(1).astype(np.float32)


def write_array(path, side):
    np.save(path, np.concatenate([strip for _, strip in strips(side)], 1))


def write_geotiff(path, side, bands=4):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 3e5, 0, -10, 5e6)}
    with rasterio.open(
        path, "w", "GTiff", side, side, bands, dtype="uint16", tiled=True, **place
    ) as file:
        for start, strip in strips(side):
            file.write(
                strip[:bands].round().astype(np.uint16),
                window=Window(0, start, side, strip.shape[1]),
            )


def write_jpeg2000(path, side):
    """One band, with Sentinel-2's tiles and depth."""
    write_geotiff(plain := path.with_suffix(".tif"), side, bands=1)
    layout = {"blockxsize": 1024, "blockysize": 1024, "nbits": 15}
    rasterio.shutil.copy(plain, path, "JP2OpenJPEG", reversible=True, quality=100, **layout)
    plain.unlink()


def command():
    ((_, small),) = strips(512)
    (usual,) = seconds(partial(ts.denoise, small, SIGMA))

    def row(name, write, bands, side):
        with TemporaryDirectory() as folder:
            source = Path(folder, name)
            write(source, side)
            output = python("-c", RUN, "denoise", str(source), "-o", f"{folder}/clean/")
        time, peak = map(float, output.split()[-2:])
        return [
            f"{bands}×{side}×{side} {name}",
            round(time),
            time / usual * (512 / side) ** 2 * 4 / bands,
            round(peak),
        ]

    jobs = (
        ("float32.npy", write_array, 4, 4096),
        ("uint16.tif", write_geotiff, 4, 10_980),
        ("uint16.jp2", write_jpeg2000, 1, 10_980),
    )
    header = ["scene", "s", "time a value, over that of 4×512×512 in memory", "peak MB"]
    table("The command, blind, with reading and writing", header, (row(*job) for job in jobs))


def stack():
    def frames(count):
        """A photograph that drifts, with fresh noise."""
        wide, generator = np.tile(data.camera() * 10.0 + 1000, (2, 3)), np.random.default_rng(0)
        for index in range(count):
            frame = wide[:, index // 2 : index // 2 + 1024]
            yield generator.normal(frame, SIGMA).round().astype(np.uint16)

    def row(count):
        with TemporaryDirectory() as folder:
            source, shape = Path(folder, "stack.tif"), (count, 1024, 1024)
            tifffile.imwrite(
                source,
                frames(count),
                shape=shape,
                dtype="uint16",
                imagej=True,
                metadata={"axes": "TYX"},
            )
            output = python("-c", RUN, "denoise", str(source), "-o", f"{folder}/clean/")
        time, peak = map(float, output.split()[-2:])
        return [f"{count}×1024×1024", round(time), round(1e9 * time / np.prod(shape)), round(peak)]

    table(
        "The command on a uint16 stack, blind",
        ["", "s", "ns a value", "peak MB"],
        map(row, (20, 200)),
    )


if __name__ == "__main__":
    run_sections(__doc__, [command, stack])
