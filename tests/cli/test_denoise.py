import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchsure as ts
from tests.cli.rasters import load as read_geotiff
from tests.cli.rasters import save as save_geotiff
from torchsure.cli import main


def rms(difference):
    return np.sqrt(np.mean(np.square(difference)))


def save_png(path, planes):
    Image.fromarray(planes.round().astype("uint8").transpose(1, 2, 0).squeeze()).save(path, "PNG")


def test_a_photograph_is_denoised_blind(denoise, pair):
    clean, noisy = pair()
    save_png("mon été.PNG", noisy)
    run = denoise("mon été.PNG", "-o", "à voir/net.PNG", "--preview", "look.png")
    assert (run.status, run.err) == (0, "")
    assert "noise: white, estimated; sigma" in run.out
    assert "rms, PSNR" in run.out
    with Image.open("à voir/net.PNG") as written, Image.open("look.png") as preview:
        assert rms(np.asarray(written).transpose(2, 0, 1) - clean) < 3.5
        assert preview.width > 2 * preview.height


@pytest.mark.parametrize("method", ["context-let", "interscale-let"])
def test_the_result_is_the_library_s(denoise, pair, method):
    np.save("a.npy", noisy := pair()[1].transpose(1, 2, 0))
    denoise("a.npy", "-o", "b.npy", "--sigma", "8,10,12", "--method", method, "--channel-axis", -1)
    expected = ts.denoise(noisy, ts.Noise.per_channel([8, 10, 12]), method=method, channel_axis=-1)
    np.testing.assert_allclose(np.load("b.npy"), expected, atol=1e-3)


@pytest.mark.parametrize("kind", ["white", "poisson-gaussian", "correlated"])
def test_the_kind_of_noise_can_be_chosen(denoise, pair, kind):
    clean, noisy = pair()
    np.save("a.npy", noisy)
    run = denoise("a.npy", "-o", "b.npy", "--noise", kind, "--report", "r.json")
    assert f"noise: {kind}, estimated" in run.out
    assert rms(np.load("b.npy") - clean) < 5


def test_the_report_has_its_documented_keys(denoise, pair):
    save_png("a.png", pair()[1])
    flags = "--sigma", 10, "--precision", "full", "--report", "r.json"
    denoise("a.png", "missing.png", "-o", "out", *flags)
    report = json.loads(Path("r.json").read_text())
    expected = report["images"][0].pop("expected")
    assert expected == {
        "mse": pytest.approx(expected["rms"] ** 2),
        "rms": pytest.approx(2.5, abs=1.5),
        "psnr": pytest.approx(20 * np.log10(255 / expected["rms"])),
        "reliable": expected["mse"] > 2 * 10**2 * (2 / (3 * 64 * 80)) ** 0.5,
    }
    noise = {"kind": "white", "estimated": False, "std": [[10, 10, 10]]}
    noise |= dict.fromkeys(["gain", "offset", "bands", "correlation", "looks", "map"])
    error = "missing.png: cannot read it: No such file or directory"
    done = {"inputs": ["a.png"], "outputs": ["out/a.png"], "error": None, "noise": noise}
    failed = {"inputs": ["missing.png"], "outputs": [], "error": error, "noise": None}
    assert bool(report["images"][0].pop("doubts")) is not expected["reliable"]
    assert report == {
        "version": 1,
        "method": "learned-let",
        "precision": "full",
        "images": [done | {"notes": []}, failed | {"expected": None, "doubts": [], "notes": []}],
    }


def test_each_frame_of_a_stack_has_its_own_noise(denoise, pair):
    noisy = pair(1)[1]
    np.save("a.npy", np.stack([noisy, 3 * noisy]))
    assert "mean of 2 frames" in denoise("a.npy", "-o", "b.npy", "--report", "r.json").out
    std = json.loads(Path("r.json").read_text())["images"][0]["noise"]["std"]
    np.testing.assert_allclose(std, [[10], [30]], rtol=0.1)


def test_nodata_stays_and_leaves_no_halo(denoise, pair):
    clean, noisy = pair()
    noisy[:, 20:40, 20:50] = -9999
    save_geotiff("a.tif", noisy.round().astype("int16"), nodata=-9999)
    assert denoise("a.tif", "-o", "b.tif").status == 0
    written = read_geotiff("b.tif")
    np.testing.assert_array_equal(written == -9999, noisy == -9999)
    assert rms((written - clean)[:, 18:42, 18:52][noisy[:, 18:42, 18:52] != -9999]) < 6


def test_a_folder_gives_a_folder_and_floats_go_to_tiff(denoise, pair):
    Path("in").mkdir()
    save_png("in/a.png", pair(1)[1])
    np.save("in/b.npy", pair(1)[1])
    Path("in/notes.txt").write_text("not an image")
    assert denoise("in", "-o", "out", "--sigma", 10, "--dtype", "float32").status == 0
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.tif", "b.npy"]
    with Image.open("out/a.tif") as written:
        assert (np.asarray(written) % 1).any()


def test_joint_files_are_the_bands_of_one_scene(denoise, pair):
    noisy = pair()[1]
    save_geotiff("red.tif", noisy[:1])
    np.save("rest.npy", noisy[1:])
    assert denoise("red.tif", "rest.npy", "-o", "out", "--joint", "--sigma", 10).status == 0
    written = np.concatenate([read_geotiff("out/red.tif"), np.load("out/rest.npy")])
    np.testing.assert_allclose(written, ts.denoise(noisy, 10), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "save", "load"), [("a.tif", save_geotiff, read_geotiff), ("a.npy", np.save, np.load)]
)
def test_streaming_gives_what_one_call_gives(denoise, pair, monkeypatch, name, save, load):
    noisy = pair(2, 270, 300)[1]
    noisy[:, :100, :90] = np.nan
    save(name, noisy)
    whole = denoise(name, "-o", "whole/")
    monkeypatch.setattr("torchsure.cli.denoise.STREAM_ABOVE", 1000)
    monkeypatch.setattr("torchsure.cli.denoise.MAX_HELD", 1000)
    streamed = denoise(name, "-o", "streamed/", "--preview", "look.png")
    assert streamed.status == 0
    assert streamed.out.splitlines()[1] == whole.out.splitlines()[1]
    np.testing.assert_allclose(load(f"streamed/{name}"), load(f"whole/{name}"), atol=0.02)


@pytest.mark.parametrize(
    ("native", "flag", "used"),
    [
        ([torch.bfloat16], "auto", "bfloat16"),
        ([torch.bfloat16], "full", "full"),
        ([], "auto", "full"),
    ],
)
def test_half_precision_is_used_where_it_gains(denoise, pair, monkeypatch, native, flag, used):
    monkeypatch.setattr("torchsure.support.precision.CPU_HALF_DTYPES", native)
    np.save("a.npy", noisy := pair(1, 24, 24)[1])
    denoise("a.npy", "-o", "b.npy", "--sigma", 10, "--precision", flag, "--report", "r.json")
    assert json.loads(Path("r.json").read_text())["precision"] == used
    gap = rms(np.load("b.npy") - ts.denoise(noisy, 10))
    assert gap < 1e-3 if used == "full" else 1e-3 < gap < 0.2


def test_threads_are_set(denoise, pair, monkeypatch):
    np.save("a.npy", pair(1)[1])
    monkeypatch.setattr(torch, "set_num_threads", (asked := []).append)
    denoise("a.npy", "-o", "b.npy", "--threads", 3, "--device", "cpu")
    assert asked == [3]


def test_methods_are_listed_with_advice(capsys):
    assert main(["methods"]) == 0
    names, advice = zip(
        *(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()), strict=True
    )
    assert list(names) == ts.methods()
    assert len(set(advice)) == len(names)


def test_npy_needs_no_extra_and_a_missing_one_is_named(pair):
    np.save("a.npy", pair()[1])
    save_png("a.png", pair()[1])
    extras = ["PIL", "tifffile", "imagecodecs", "rasterio", "tqdm", "matplotlib"]
    script = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({extras}));"
        f"sys.path.insert(0, {str(Path(ts.__file__).parents[1])!r}); runpy.run_module('torchsure')"
    )
    command = [sys.executable, "-c", script, "denoise", "a.npy", "a.png", "-o", "out"]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 1
    assert 'pip install ".[files]"' in run.stderr.splitlines()[0]
    assert np.load("out/a.npy").shape == (3, 64, 80)
