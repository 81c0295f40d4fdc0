"""A small file that claims to be huge is refused before anything is built from its claim."""

import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

LARGE = 7_000_000


def at(offset, form, *numbers):
    claim = struct.pack(form, *numbers)
    return lambda content: content[:offset] + claim + content[offset + len(claim) :]


def replacing(old, new):
    return lambda content: content.replace(old, new, 1)


LIES = [
    ("a.mrc", at(8, "<i", LARGE)),
    ("a.mrc", at(92, "<i", 2**31 - 1)),
    ("a.nii", at(40, "<5h", 4, 80, 64, 30000, 200)),
    ("a.nii", at(108, "<f", 2e9)),
    ("a.nii", lambda content: at(108, "<f", 2**31)(at(348, "<3i", 1, 2**31 - 512, 6)(content))),
    ("a.npy", replacing(b"(1, 64, 80), }      ", b"(7000000,1,64,80), }")),
    ("a.fits", replacing(b"   64 ", b"64000 ")),
    ("a.fits", replacing(b"NAXIS   =                    2", b"NAXIS   =              7000000")),
    ("a.fits.fz", replacing(b"ZNAXIS1 =                   80", b"ZNAXIS1 =              8000000")),
    ("a.hdr", replacing(b"bands   = 1", b"bands = 60000")),
    ("a.ome.tif", replacing(b'SizeZ="1" SizeT="1"', b'SizeZ="7000000"    ')),
    ("a.bmp", at(18, "<2i", 19000, 19000)),
    ("a.jpg", replacing(struct.pack(">B2H", 8, 64, 80), struct.pack(">B2H", 8, 19000, 19000))),
    ("a.jp2", replacing(struct.pack(">2I", 80, 64), struct.pack(">2I", 80000, 64000))),
    ("a.zarr/zarr.json", replacing(b"[\n    1,", b"[900000000,")),
    ("a.zarr/zarr.json", replacing(b"    64,", b"64000000,")),
]


@pytest.mark.parametrize(("name", "lie"), LIES, ids=[name for name, _ in LIES])
def test_a_claim_beyond_the_file_takes_no_memory(denoise, quickly, pair, name, lie):
    np.save("true.npy", pair(1)[1].astype("uint8"))
    image, file = Path(name).parts[0], Path(name)
    quickly("true.npy", "-o", image, "--sigma", 0)
    assert lie(file.read_bytes()) != file.read_bytes()
    file.write_bytes(lie(file.read_bytes()))
    tracemalloc.start()
    try:
        run = denoise(image, "-o", "b.tif", "--method", "bayesshrink")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert (run.status, run.err.count("\n"), Path("b.tif").exists()) == (1, 1, False)
    assert peak < 2**25
