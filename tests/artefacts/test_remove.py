"""`remove=` gives what the modules and then the denoiser give, and a blind call asks for it."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import torch

import torchsure as ts
from tests.artefacts.test_contracts import spoilt
from tests.helpers import normal, photo, rms, seeded, with_noise
from torchsure.artefacts import removal
from torchsure.cli import main
from torchsure.noise.doubts import Doubt

BOTH = ("stripes", "spikes")
EVEN = with_noise(photo(1, 128, 128), 5.0)
HOT = 600 * (torch.rand(128, 128, generator=seeded(3)) < 0.005)
STRIPES = 10 * normal(128, seed=1, dtype=torch.float32)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(removal, "_TILE_VALUES", 1)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Denoises an array, and gives the result, the words and the report."""
    monkeypatch.chdir(tmp_path)

    def run(image, *flags):
        np.save("a.npy", image)
        assert main(["denoise", "a.npy", "-o", "b.npy", "--report", "r.json", *flags]) == 0
        report = json.loads(Path("r.json").read_text())["images"][0]
        return torch.from_numpy(np.load("b.npy")), capsys.readouterr().out, report

    return run


def faint_stack():
    """Two stacks of (8, 1, 32, 128), each with a pattern that one frame cannot show."""
    return 10 * normal(8, 2, 1, 32, 128).float() + 3 * normal(2, 1, 1, 128, seed=1).float()


def test_the_order_of_the_names_does_not_matter_and_a_batch_is_a_loop():
    images = torch.stack([EVEN + STRIPES + HOT, EVEN])
    together = ts.denoise(images, 5.0, "wiener", remove=["spikes", "stripes"])
    for image, result in zip(images, together, strict=True):
        expected = ts.denoise(ts.Despike()(ts.Destripe()(image)), 5.0, "wiener")
        torch.testing.assert_close(result, expected, rtol=0, atol=0.01)


@pytest.mark.parametrize("remove", ["stripe", True, ("stripes", 1), "stripes,spikes"])
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_a_wrong_name_lists_the_right_ones(remove, wrap):
    with pytest.raises(ValueError, match="remove must be one of 'stripes', 'spikes'"):
        ts.denoise(wrap(EVEN.numpy()), remove=remove)


def test_dask_has_no_seams(small_tiles):
    image = spoilt(1, 450, 500)
    image[:, :40, :90] = torch.nan
    masked = np.ma.masked_invalid(image.numpy())
    lazy = ts.denoise(da.from_array(masked, (1, 200, 170)), 0.0, "wiener", remove=BOTH).compute()
    np.testing.assert_allclose(lazy, ts.denoise(masked, 0.0, "wiener", remove=BOTH), atol=1e-3)


def test_a_lazy_stack_shares_its_pattern_across_chunks():
    stacks = faint_stack()
    options = {"sigma": 0.0, "method": "context-let", "stack_axis": 0, "remove": "stripes"}
    lazy = ts.denoise(da.from_array(stacks.numpy(), (3, 1, 1, 32, 50)), **options).compute()
    np.testing.assert_allclose(lazy, ts.Destripe()(stacks, stack_axis=0), atol=1e-3)
    assert rms(torch.from_numpy(lazy) - stacks) > 2


def test_the_command_streams_without_seams_and_counts_each_value_once(
    command, small_tiles, monkeypatch
):
    image = spoilt(1, 450, 600)
    even = ts.Destripe()(image)
    cleaned = ts.denoise(image, 0.0, "wiener", remove=BOTH)
    monkeypatch.setattr("torchsure.cli.denoise.STREAM_ABOVE", 10**5)
    monkeypatch.setattr(ts.Denoiser, "tile_values", 2**16)
    flags = ("--sigma", "1e-6", "--method", "bayesshrink", "--remove", "spikes,stripes")
    result, words, report = command(image, *flags)
    torch.testing.assert_close(result, cleaned, rtol=0, atol=0.01)
    stripes, spikes = (report["removed"][name] for name in BOTH)
    assert spikes["count"] == pytest.approx((cleaned - even).abs().gt(5).sum().item(), rel=0.02)
    assert stripes["rms"] == pytest.approx(rms(image - even), rel=0.2)
    assert (stripes["along_columns"], stripes["along_rows"], stripes["dead_lines"]) == (1, 0, 1)
    assert f"spikes: {spikes['count']:,} of 270,000 values" in words
    assert "along columns; dead lines filled in: 1" in words


def test_the_command_gives_a_stack_its_shared_pattern(command):
    stacks = faint_stack().movedim(0, 1)
    flags = ("--sigma", "1e-6", "--method", "context-let", "--frames", "joint")
    result, words, _ = command(stacks, *flags, "--remove", "stripes")
    torch.testing.assert_close(result, ts.Destripe()(stacks, stack_axis=1), rtol=0, atol=0.01)
    assert "in 16 of 16 bands" in words


def test_the_command_says_that_it_found_none_and_the_preview_has_a_panel(command, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig",
        lambda own, path, dpi: (drawn.append(own), Path(path).touch()),
    )
    flags = ("--remove", "stripes", "--remove", "spikes", "--preview", "p.png")
    words = command(EVEN + HOT, "--sigma", "5", "--method", "wiener", *flags)[1]
    assert "stripes: none were found" in words
    shown = np.asarray(drawn[0].axes[3].images[0].get_array())[..., 0]
    assert (shown[HOT > 0] > 0.6).all()
    assert np.mean(shown == 0.5) > 0.99


@pytest.mark.parametrize("kind", ["white", "auto"])
def test_spikes_do_not_spoil_the_estimate(kind):
    chance = torch.rand(128, 128, generator=seeded(4))
    salted = EVEN.where(chance > 0.02, -20).where(chance < 0.98, 280)
    levels = ts.estimate_noise(torch.stack([EVEN, EVEN + HOT, salted]), kind=kind).std[:, 0]
    torch.testing.assert_close(levels, levels[:1].expand(3), rtol=0.06, atol=0)


def test_a_blind_result_names_what_was_not_asked_for():
    images = torch.stack([EVEN, EVEN + STRIPES, EVEN + STRIPES[:, None], EVEN + HOT])
    model = ts.make_denoiser("wiener")
    flags = model.solve(images).flags
    assert Doubt.STRIPES.holds(flags).tolist() == [False, True, True, False]
    assert Doubt.SPIKES.holds(flags).tolist() == [False, False, False, True]
    flags = model.solve(images, remove=BOTH).flags
    assert not (Doubt.STRIPES.holds(flags) | Doubt.SPIKES.holds(flags)).any()


@pytest.mark.parametrize("striped", [False, True])
def test_a_stack_of_one_scene_is_not_taken_for_stripes(striped):
    frames = with_noise(photo(1, 32, 64).expand(16, -1, -1, -1), 2.0) + striped * STRIPES[:64]
    result = ts.make_denoiser("context-let").solve(frames, "white", stack_axis=0)
    assert Doubt.STRIPES.holds(result.flags) == striped
