"""Frames that are denoised together."""

import dask.array as da
import numpy as np
import pytest
import torch
import xarray

import torchsure as ts
from tests.helpers import normal, photo, rms, seeded, with_noise
from torchsure.denoisers.stacks.job import StackJob

SIGMA = 20.0
QUICK = ts.ContextLET(levels=2)
BOTH = pytest.mark.parametrize("method", ["learned-let", "context-let"])


def video(frames=10, channels=1, height=48, width=48):
    """A photograph that drifts by a third of a pixel a frame."""
    wide = photo(channels, height, width + frames)
    views = [wide[..., start : start + width] for start in range(frames + 1)]
    return torch.stack([views[n // 3].lerp(views[n // 3 + 1], n % 3 / 3) for n in range(frames)])


@BOTH
@pytest.mark.parametrize("channels", [1, 3])
def test_related_frames_gain_and_the_error_is_known(method, channels):
    clean, model = video(channels=channels), ts.make_denoiser(method)
    noisy = with_noise(clean, SIGMA)
    result = model.solve(noisy, SIGMA, stack_axis=0)
    assert rms(result.image - clean) < 0.8 * rms(model(noisy, SIGMA) - clean)
    standard_error = SIGMA**2 * (2 / clean.numel()) ** 0.5
    assert abs(float(result.mse) - rms(result.image - clean) ** 2) < 3 * standard_error


@BOTH
def test_unrelated_frames_lose_nothing(method):
    clean = photo(1, 192, 128).unfold(1, 64, 64).unfold(2, 64, 64).reshape(6, 1, 64, 64)
    noisy = with_noise(clean, SIGMA)
    together, alone = (ts.denoise(noisy, SIGMA, method, stack_axis=axis) for axis in (0, None))
    assert rms(together - clean) < 10 ** (0.05 / 20) * rms(alone - clean)


@BOTH
@pytest.mark.parametrize("frames", [1, 2])
def test_one_or_two_frames(method, frames):
    clean = video(frames)
    noisy = with_noise(clean, SIGMA)
    together, alone = (ts.denoise(noisy, SIGMA, method, stack_axis=axis) for axis in (0, None))
    assert rms(together - clean) < (0.95 if frames == 2 else 1.0001) * rms(alone - clean)


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_a_blank_frame_and_masked_values_stay(sigma):
    clean = video()
    noisy = with_noise(clean, SIGMA)
    noisy[4] = clean[4] = 0
    noisy[7, :, :10, :10] = torch.nan
    mask = noisy.isfinite()
    result = QUICK.solve(noisy, sigma, mask=mask, stack_axis=0)
    assert not result.image[4].any()
    assert torch.equal(result.image.isfinite(), mask)
    alone = QUICK(noisy, SIGMA, mask=mask)
    assert rms((result.image - clean)[mask]) < 0.95 * rms((alone - clean)[mask])
    if sigma:  # Three standard errors of SURE.
        assert float(result.mse) == pytest.approx(rms((result.image - clean)[mask]) ** 2, abs=12)


@pytest.mark.parametrize(
    ("kind", "side"),
    [
        ("photons", 64),
        ("correlated", 64),
        ("correlated", 96),
        ("map", 64),
        ("by frame", 64),
    ],
)
def test_every_noise_is_one_for_the_whole_stack(kind, side):
    clean, sigma = video(9, 1, side, side), None
    unit = normal(9, 1, side + 1, side + 1).float()
    if kind == "photons":
        noisy = 4 * torch.poisson(clean / 4, seeded())
    elif kind == "correlated":
        noisy = clean + 30 * torch.nn.functional.avg_pool2d(unit, 2, 1)
    else:
        levels = torch.linspace(10, 30, side) if kind == "map" else torch.linspace(15, 25, 9)
        sigma = ts.Noise.from_map(levels) if kind == "map" else levels
        noisy = clean + unit[..., 1:, 1:] * (levels if kind == "map" else levels.view(9, 1, 1, 1))
    result = QUICK.solve(noisy, sigma, stack_axis=0)
    assert rms(result.image - clean) < 0.9 * rms(QUICK(noisy, sigma) - clean)
    assert result.noise.std.shape == (9, 1)
    assert kind == "by frame" or result.noise.std.unique().numel() == 1


def test_other_axes_and_gradients():
    stacks = with_noise(video(4, 2, 12, 12).double().expand(3, -1, -1, -1, -1), SIGMA)
    expected = torch.stack([QUICK(stack, SIGMA, stack_axis=0) for stack in stacks])
    moved = QUICK.solve(stacks.permute(1, 0, 3, 4, 2), SIGMA, channel_axis=-1, stack_axis=0)
    torch.testing.assert_close(moved.image.permute(1, 0, 4, 2, 3), expected)
    assert moved.mse.shape == moved.reliable.shape == (3,)
    assert torch.autograd.gradcheck(
        lambda x: QUICK(x, SIGMA, stack_axis=0), stacks[0].clone().requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_blocks_and_dask_give_what_the_whole_gives(sigma, monkeypatch):
    clean = video(20, 1, 16, 520)
    noisy = (
        with_noise(clean, SIGMA)
        if sigma
        else clean + normal(*clean.shape).float() * torch.linspace(5, 30, 520)
    )
    whole = ts.denoise(noisy, sigma, levels=2, stack_axis=0)
    monkeypatch.setattr(ts.Denoiser, "tile_values", 2**15)
    blocks = ts.denoise(noisy, sigma, levels=2, stack_axis=0)
    lazy = ts.denoise(da.from_array(noisy.numpy(), (5, 1, 16, 100)), sigma, levels=2, stack_axis=0)
    assert rms(torch.from_numpy(lazy.compute()) - blocks) < 1e-3 * SIGMA
    assert 0 < rms(blocks - whole) < 0.05 * SIGMA
    assert rms(blocks - clean) < 1.02 * rms(whole - clean)


@pytest.mark.parametrize("shape", [(36, 1, 16, 24), (4, 1, 32, 540)], ids=["frames", "columns"])
def test_blocks_leave_no_seam(shape, monkeypatch):
    noisy, model = with_noise(video(*shape), SIGMA), ts.LearnedLET()
    whole = model(noisy, SIGMA, stack_axis=0)
    monkeypatch.setattr(ts.Denoiser, "tile_values", 2**11)
    assert len(StackJob(model, shape).places) > 1
    change = (model(noisy, SIGMA, stack_axis=0) - whole).square()
    assert change.mean((1, 2, 3)).max().sqrt() < 0.05 * SIGMA
    assert change.mean((0, 1, 2)).max().sqrt() < 0.05 * SIGMA


def test_a_labelled_array_names_its_axis():
    noisy = with_noise(video(5, 1, 16, 16), SIGMA)
    labelled = xarray.DataArray(noisy[:, 0].movedim(0, -1).numpy(), dims=("y", "x", "time"))
    denoised = ts.denoise(labelled, SIGMA, levels=2, stack_axis="time")
    expected = QUICK(noisy, SIGMA, stack_axis=0)[:, 0].movedim(0, -1)
    np.testing.assert_allclose(denoised, expected, atol=1e-3)


@pytest.mark.parametrize("convert", [torch.from_numpy, da.from_array], ids=["tensor", "dask"])
@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 1, 8, 8), {"stack_axis": 1}, "is the channel axis"),
        ((4, 8, 8), {"stack_axis": 0}, r"is the channel axis.*stack\[:, None\]"),
        ((4, 1, 8, 8), {"stack_axis": -1}, "is a pixel axis"),
        ((8, 8), {"stack_axis": 0}, "is a pixel axis"),
        ((4, 8, 8, 3), {"stack_axis": 1, "channel_axis": -1}, "is a pixel axis"),
        ((4, 1, 8, 8), {"stack_axis": 4}, "does not fit"),
        ((4, 1, 8, 8), {"stack_axis": 0, "method": "wiener"}, "learned-let and context-let"),
    ],
)
def test_a_bad_stack_is_named(shape, options, message, convert):
    with pytest.raises(ValueError, match=message):
        ts.denoise(convert(np.zeros(shape)), SIGMA, **options)


def test_frames_that_share_a_noise_model_may_differ_in_the_spot_check():
    squares = (torch.arange(48) // 4 % 2).float()
    clean = torch.stack([photo(1, 48, 48), 200 * (squares[:, None] - squares).abs()[None]])
    noisy, noise = with_noise(clean, 10.0), ts.Noise.poisson_gaussian(0.01, 10.0)
    assert rms(ts.denoise(noisy, noise, stack_axis=0) - clean) < 0.8 * rms(noisy - clean)


@BOTH
@pytest.mark.parametrize("width", [1.0, 2.5])
def test_a_spot_that_lasts_one_frame_survives(method, width):
    background, spots = 0.3 * photo(1, 64, 64), torch.zeros(16, 1, 64, 64)
    places = torch.arange(64.0)
    for frame, row, column in ((3, 15, 20), (7, 40, 45), (8, 45, 12), (12, 20, 50)):
        distance = (places[:, None] - row).hypot(places - column)
        spots[frame] += 75 / width * (-((distance / width) ** 2) / 2).exp()
    noisy = with_noise(background + spots, 10.0)
    joint, alone = (
        ts.denoise(noisy, 10.0, method, stack_axis=axis) - background for axis in (0, None)
    )
    assert (joint * spots).sum() > 0.9 * (alone * spots).sum()
    assert rms(joint - spots) < 0.75 * rms(alone - spots)


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_noise_that_the_frames_share_is_found_and_costs_nothing(sigma):
    clean = video(8, 1, 64, 64)
    noisy = clean + SIGMA * (0.8 * normal(1, 64, 64, seed=1) + 0.6 * normal(*clean.shape)).float()
    result = QUICK.solve(noisy, sigma, stack_axis=0)
    assert "share" in " ".join(result.doubts)
    assert rms(result.image - clean) < 1.02 * rms(QUICK(noisy, sigma) - clean)
