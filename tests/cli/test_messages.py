"""No guess is silent, and no name steers the terminal."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from skimage import data

from tests.cli.rasters import listed


@pytest.mark.parametrize("count", [6, 40])
@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.tif", tifffile.imwrite)])
def test_bands_last_need_the_flag(denoise, name, save, count):
    generator = np.random.default_rng(0)
    save(name, data.astronaut()[:192:4, 160:352:4] @ generator.random((3, count)))
    run = denoise(name, "-o", "out/")
    assert (run.status, "--channel-axis -1" in run.err) == (1, True)


@pytest.mark.parametrize(
    ("channels", "flags", "status"),
    [(2, "--sigma 0,05", 2), (1, "--sigma 2,5", 1), (2, "--sigma 2,5", 0), (1, "--nodata 0,5", 2)],
)
def test_a_decimal_comma_is_named(denoise, bands, channels, flags, status):
    np.save("a.npy", bands[:channels])
    run = denoise("a.npy", "-o", "b.npy", "--method", "bayesshrink", *flags.split())
    assert (run.status, "decimal comma" in run.out + run.err) == (status, True)


@pytest.mark.parametrize("offset", [0, 100])
def test_rounding_that_loses_counts_is_noted(quickly, bands, offset):
    np.save("a.npy", np.random.default_rng(0).poisson(0.3, (64, 64)).astype("uint16") + offset)
    np.save("bright.npy", bands)
    assert "--dtype float32" in quickly("a.npy", "-o", "b.npy", "--sigma", 0.55).out
    assert "note" not in quickly("a.npy", "-o", "c.npy", "--sigma", 0.55, "--dtype", "float32").out
    assert "note" not in quickly("bright.npy", "-o", "d.npy", "--sigma", 40).out


def test_a_folder_run_names_what_it_skips(quickly, bands):
    Path("in/deeper").mkdir(parents=True)
    tifffile.imwrite("in/a.tif", bands[0])
    for name in "a.prj", "b.czi":
        Path("in", name).write_text("text")
    run = quickly("in", "-o", "out", "--sigma", 0, "--report", "r.json")
    assert run.err.endswith(": b.czi, deeper/\n")
    assert json.loads(Path("r.json").read_text())["skipped"] == ["in/b.czi", "in/deeper"]
    assert listed("out") == ["a.prj", "a.tif"]


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("a", b"ZISRAWFILE", "czifile"),
        ("a.nd2", b"\xda\xce\xbe\x0a", "nd2.imread"),
        ("a", bytes(128) + b"DICM", "pydicom"),
        ("a.h5", b"\x89HDF\r\n\x1a\n", "h5py"),
        ("a.nef", b"MM\0*", "rawpy"),
        ("a.mat", b"MATLAB 5.0", "loadmat"),
        ("a.lif", b"p", "Leica"),
    ],
)
def test_a_format_that_is_not_read_is_named(denoise, name, start, words):
    Path(name).write_bytes(start + bytes(3000))
    error = denoise(name, "-o", "b.tif").err
    assert words in error
    assert "torchsure.denoise" in error


def test_control_characters_are_escaped(denoise, bands):
    name = "a\x1b[31m\nb\u202e.npy"
    np.save(name, bands)
    run = denoise(name, f"no{name}", "-o", "out", "--sigma", 0, "--method", "bayesshrink")
    for text in run.out, run.err, denoise(name, "-o", "out", f"--{name}").err:
        assert r"a\x1b[31m\nb\u202e.npy" in text
        assert "\x1b" not in text
