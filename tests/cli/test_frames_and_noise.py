"""Stacks together, real noise in words and pictures, and `torchsure check`."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from skimage import data

import torchsure as ts
from benchmarks.harm import halved, raw_frame
from torchsure.cli import check, main

QUICK = ("--method", "context-let")


@pytest.fixture
def stack(pair):
    """(T, Z, Y, X), alike along Z."""
    clean = pair(2, 32, 32)[0][:, None].repeat(5, 1)
    return (clean + 10 * np.random.default_rng(0).standard_normal(clean.shape)).astype("float32")


def library(stack, axis, sigma=10):
    return ts.denoise(stack[..., None, :, :], sigma, "context-let", stack_axis=axis)[..., 0, :, :]


@pytest.mark.parametrize(
    ("axes", "flags", "axis", "words"),
    [
        ("TZYX", (), 1, "5 frames are denoised together, along depth, for each time"),
        ("ZTYX", (), 0, "2 frames are denoised together, along depth, for each time"),
        ("TZYX", ("--frames", "separate"), None, "expected error"),
    ],
)
def test_a_named_axis_is_denoised_together(denoise, stack, axes, flags, axis, words):
    stack[1] *= 2
    tifffile.imwrite("in.ome.tif", stack, photometric="minisblack", metadata={"axes": axes})
    result = denoise("in.ome.tif", "-o", "out.ome.tif", "--report", "r.json", *QUICK, *flags)
    assert words in result.out
    np.testing.assert_allclose(
        tifffile.imread("out.ome.tif"), library(stack, axis, None), atol=0.01
    )
    found = ts.ContextLET().solve(torch.from_numpy(stack[:, :, None]), stack_axis=axis).noise.std
    reported = json.loads(Path("r.json").read_text())["images"][0]["noise"]["std"]
    np.testing.assert_allclose(reported, found.flatten(0, 1), rtol=1e-4)


@pytest.mark.parametrize("name", ["in.npy", "in.tif"])
def test_frames_joint_takes_a_bare_array_for_a_stack(denoise, stack, name):
    save, load = (np.save, np.load) if name == "in.npy" else (tifffile.imwrite, tifffile.imread)
    save(name, stack[0])
    assert denoise(name, "-o", "out/", "--sigma", 10, "--frames", "joint", *QUICK).status == 0
    np.testing.assert_allclose(load(f"out/{name}"), library(stack[0], 0), atol=0.01)


def test_frames_that_stay_apart_are_told(denoise, stack):
    np.save("in.npy", stack[0, :, None])
    assert "--frames joint denoises them" in denoise("in.npy", "-o", "a.npy", *QUICK).out
    assert "wiener takes no stack" in denoise("in.npy", "-o", "b.npy", "--method", "wiener").out
    refused = denoise("in.npy", "-o", "c.npy", "--method", "wiener", "--frames", "joint")
    assert (refused.status, "learned-let and context-let" in refused.err) == (2, True)


def test_a_map_is_told_reported_and_drawn(denoise, pair):
    clean = pair(1, 96, 128)[0]
    noise = np.linspace(3, 30, 128) * np.random.default_rng(0).standard_normal(clean.shape)
    np.save("in.npy", clean + noise)
    result = denoise("in.npy", "-o", "a.npy", "--report", "r.json", "--preview", "map.png", *QUICK)
    assert "times that across the image" in result.out
    ((low, high),) = json.loads(Path("r.json").read_text())["images"][0]["noise"]["map"]
    assert low < 0.5 < 1.3 < high
    denoise("in.npy", "-o", "b.npy", "--sigma", 9, "--preview", "even.png", *QUICK)
    assert 3 * Image.open("map.png").width == 4 * Image.open("even.png").width


@pytest.mark.parametrize("flags", [("--sigma", 30), ("--nodata", "none")], ids=["too-high", "none"])
def test_an_unreliable_error_is_given_in_words(denoise, pair, flags):
    np.save("in.npy", pair()[1] if "--sigma" in flags else np.eye(32))
    result = denoise("in.npy", "-o", "out.npy", "--report", "r.json", *QUICK, *flags)
    assert "not reliable" in result.out
    assert "rms" not in result.out
    assert "sigma 0" not in result.out
    expected = json.loads(Path("r.json").read_text())["images"][0]["expected"]
    assert (expected["reliable"], type(expected["mse"])) == (False, float)


def test_check_prints_a_table_and_fails_on_a_disagreement(capsys, monkeypatch):
    monkeypatch.setattr(check, "methods", lambda: ["uwt-let", "visushrink"])
    assert main(["check", "--device", "cpu"]) == 0
    assert capsys.readouterr().out.count("| ok |") == 4
    forward = ts.UWTLET.forward

    def faulty(self, noisy, sigma):
        return forward(self, noisy, sigma) + 3 * (noisy.dtype == torch.float32)

    monkeypatch.setattr(ts.UWTLET, "forward", faulty)
    assert main(["check", "--device", "cpu"]) == 1
    out, err = capsys.readouterr()
    assert (out.count("DIFFERS"), "uwt-let" in err, "visushrink" in err) == (2, True, False)


def test_a_doubt_about_the_image_is_printed_and_reported(denoise):
    np.save("in.npy", halved(data.grass())[:, :128, :128])
    result = denoise("in.npy", "-o", "out.npy", "--report", "r.json", *QUICK)
    assert "warning: the noise cannot be told" in result.out
    assert "texture" in " ".join(json.loads(Path("r.json").read_text())["images"][0]["doubts"])


@pytest.mark.parametrize(("flags", "planes"), [((), True), (("--no-mosaic",), False)])
def test_a_raw_frame_is_recognised_unless_that_is_refused(denoise, pair, flags, planes):
    clean, noisy = pair(3, 96, 96)
    np.save("in.npy", raw_frame(np.clip(clean, 0, 255)) + (noisy - clean)[:1] / 3)
    assert ("colour mosaic" in denoise("in.npy", "-o", "out.npy", *QUICK, *flags).out) is planes
