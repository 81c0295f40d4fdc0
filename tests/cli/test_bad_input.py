import os
import signal
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile

NAMES = ["a.png", "a.jpg", "a.tif", "geo.tif", "a.img", "a.npy"]


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def _inputs(_in_tmp_path, denoise, pair):
    np.save("a.npy", pair()[1].astype("uint8"))
    for name in "a.png", "a.jpg", "a.tif", "a.img":
        assert denoise("a.npy", "-o", name, "--sigma", 0).status == 0
    tifffile.imwrite("geo.tif", np.load("a.npy")[0].repeat(2, 0), extratags=[(42113, "s", 0, "0")])


@pytest.mark.parametrize("name", NAMES)
def test_a_truncated_file_gets_one_line_and_no_output(denoise, name):
    content = Path(name).read_bytes()
    for length in 0, 5, 30, len(content) // 2, len(content) - 20:
        Path(name).write_bytes(content[:length])
        before = files()
        run = denoise(name, "-o", "out/", "--sigma", 10)
        assert run.status == 1
        assert run.err.startswith(f"torchsure: {name}: cannot read")
        assert run.err.count("\n") == 1
        assert files() == before


def test_the_batch_goes_on_after_a_bad_file(denoise):
    Path("bad.png").write_text("not an image")
    run = denoise("bad.png", "a.hdr", "-o", "out", "--sigma", 10)
    assert run.status == 1
    assert "bad.png: cannot read it: it is not PNG" in run.err
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.hdr", "a.img"]


def test_a_header_that_claims_too_much_is_refused(denoise):
    png = bytearray(Path("a.png").read_bytes())
    png[16:24] = (10**6).to_bytes(4) * 2
    png[29:33] = zlib.crc32(png[12:29]).to_bytes(4)
    Path("a.png").write_bytes(png)
    assert "3,000,000,000,000 pixels" in denoise("a.png", "-o", "b.png").err


@pytest.mark.parametrize("name", NAMES)
def test_the_limit_can_be_set(denoise, name):
    assert "the limit is 1,000;" in denoise(name, "-o", "out/", "--max-pixels", "1e3").err


def test_nothing_is_replaced_without_overwrite(denoise):
    Path("b.png").write_text("earlier")
    assert "pass --overwrite" in denoise("a.png", "-o", "b.png").err
    assert "pass --overwrite" in denoise("a.png", "-o", "c.png", "--report", "b.png").err
    assert Path("b.png").read_text() == "earlier"
    assert denoise("a.png", "-o", "b.png", "--overwrite").status == 0
    assert Path("b.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments",
    [
        "a.png -o a.png",
        "a.png a.tif -o .",
        "a.png -o soft.png",
        "soft.png -o a.png",
        "a.png -o hard.png",
        "a.png -o new/../a.png",
        "a.img -o a.dat",
        "a.png -o b.png --report a.png",
        "a.png -o b.png --preview a.png",
    ],
)
def test_an_input_is_never_replaced(denoise, arguments):
    Path("soft.png").symlink_to("a.png")
    Path("hard.png").hardlink_to("a.png")
    before = files()
    run = denoise(*arguments.split(), "--overwrite")
    assert (run.status, files()) == (1, before)
    assert "inputs are never replaced" in run.err


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("a.png -o b.png --sigma -1", 2, "numbers >= 0"),
        ("a.png -o b.png --sigma nan", 2, "numbers >= 0"),
        ("a.png -o b.png --sigma 1 --noise correlated", 2, "--sigma means white noise"),
        ("a.png -o b.png --method best", 2, "context-let"),
        ("a.png -o b.png --device abacus", 2, "cannot use 'abacus'"),
        ("a.png -o b.png --threads 0", 2, "positive whole number"),
        ("a.png a.tif -o b.png", 2, "OUT is a folder"),
        ("a.png a.tif -o out --preview p.png", 2, "draws one image"),
        ("a.png -o b.png --preview p.txt", 1, "a preview ends in"),
        ("a.png -o b.png --sigma 1,2", 1, "--sigma has 2 levels"),
        ("a.png -o b.png --dtype float32", 1, "PNG cannot hold float32"),
        ("a.png -o b.png --report b.png", 1, "the same name"),
        ("a.png -o a.npy/b.png", 1, "cannot write it"),
        ("a.png geo.tif -o out --joint", 1, "files of one size"),
    ],
)
def test_arguments_that_do_not_fit(denoise, arguments, status, message):
    run = denoise(*arguments.split())
    assert run.status == status
    assert message in run.err


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupted_run_leaves_the_earlier_output(denoise, monkeypatch, stop):
    Path("b.npy").write_text("earlier")
    before = files()
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(stop))
    usual = signal.default_int_handler if stop == signal.SIGINT else lambda *_: None
    previous = signal.signal(stop, usual)  # a shell may ignore it
    run = denoise("a.npy", "-o", "b.npy", "--overwrite")
    signal.signal(stop, previous)
    assert (run.status, files()) == (130, before)


@pytest.mark.parametrize("name", NAMES)
def test_a_full_disk_leaves_no_half_file(denoise, name):
    resource = pytest.importorskip("resource")
    before, limits = files(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        run = denoise(name, "-o", "out/", "--sigma", 1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (run.status, files()) == (1, before)
    assert f"out/{name}: cannot write it" in run.err
