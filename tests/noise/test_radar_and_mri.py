"""Speckle, and the noise of a magnitude."""

import numpy as np
import pytest
import torch
from scipy import ndimage, stats

import torchsure as ts
from benchmarks.sensors import lee_filter, speckled
from tests.helpers import normal, photo, rms
from torchsure.noise.steps.rician import Rician

AMPLITUDE = photo(1, 128, 128).numpy() + 10


@pytest.mark.parametrize("looks", [1, 4])
@pytest.mark.parametrize("exponent", [1, 2], ids=["power", "amplitude"])
def test_speckle_is_recognised_and_beats_the_lee_filter(looks, exponent):
    power = speckled(AMPLITUDE, looks)
    noisy = torch.from_numpy(power ** (1 / exponent))
    result = ts.make_denoiser().solve(noisy)
    assert (result.noise.kind, float(result.noise.looks)) == (
        "speckle",
        pytest.approx(looks, rel=0.3),
    )
    assert (result.image > 0).all()
    assert float(result.image.mean() / noisy.mean()) == pytest.approx(1, abs=0.04)
    true_mean = stats.gamma(looks, scale=1 / looks).expect(lambda x: x ** (1 / exponent))
    amplitude = (result.image / true_mean) ** (exponent / 2)
    rival = torch.from_numpy(lee_filter(power, looks) ** 0.5 - AMPLITUDE)
    assert rms(amplitude - torch.from_numpy(AMPLITUDE)) < 0.9 * rms(rival)


@pytest.mark.parametrize(
    ("scale", "there", "back"),
    [
        ("power", np.asarray, np.asarray),
        ("amplitude", np.sqrt, np.square),
        ("db", lambda x: 10 * np.log10(x), lambda x: 10 ** (x / 10)),
    ],
)
def test_each_scale_gives_the_true_mean_power(scale, there, back):
    power = speckled(np.full((2, 64, 64), 3.0), 1)
    result = back(ts.denoise(there(power), ts.Noise.speckle(1, scale)))
    assert result.mean() == pytest.approx(9, rel=3 / power.size**0.5)
    assert result.std() < 0.12 * power.std()


def test_correlated_speckle_goes_and_targets_and_zeros_stay():
    fields = ndimage.gaussian_filter(normal(2, 2, 128, 128).numpy(), 0.7, axes=(2, 3))
    power = (fields**2).mean(0) / fields.var() * np.where(np.arange(128) < 64, 1, 10)
    power[:, 40, 30], power[:, :, :9], power[0, 100, 100] = 300, 0, 0
    result = ts.denoise(power)
    assert np.array_equal(result == 0, power == 0)
    assert result[:, 40, 30].tolist() == pytest.approx([300, 300], rel=0.02)
    assert result[:, 60:, 15:55].std() < 0.25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.Noise.speckle(0), "looks must be"),
        (lambda: ts.Noise.speckle(float("nan")), "looks must be"),
        (lambda: ts.Noise.speckle(1, "linear"), "scale must be one of"),
        (lambda: ts.denoise(normal(64, 64), "speckle"), "negative"),
        (lambda: ts.denoise(normal(64, 64), ts.Noise.speckle(2)), "negative"),
        (lambda: ts.denoise(np.ones((8, 8), complex)), r"abs\(z\) \*\* 2"),
    ],
)
def test_bad_radar_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_speckle_with_negative_values_is_doubted():
    power = speckled(AMPLITUDE, 1)
    power[0, 5, 5] = -1
    with pytest.warns(ts.NoiseWarning, match="mask them"):
        ts.denoise(power, method="uwt-let")


def test_the_way_back_inverts_the_mean_of_the_rice_distribution():
    signal = torch.tensor([0.5, 1, 2, 4, 10.0])
    means = torch.from_numpy(3 * stats.rice.mean(signal.numpy())).view(1, 1, 1, -1)
    found = means - Rician(torch.tensor([[3.0]])).back(means, torch.zeros_like(means))
    assert found.flatten().tolist() == pytest.approx((3 * signal).tolist(), rel=0.01)


@pytest.mark.parametrize("sigma", ["rician", ts.Noise.rician(20.0)], ids=["blind", "given"])
def test_the_floor_of_a_magnitude_goes(sigma):
    air = torch.from_numpy(np.hypot(*np.mgrid[-64:64, -64:64]) > 45)
    body = photo(1, 128, 128) * ~air
    noisy = torch.hypot(body + 20 * normal(1, 128, 128), 20 * normal(1, 128, 128, seed=1))
    result, plain = (ts.make_denoiser().solve(noisy, each) for each in (sigma, None))
    assert result.image[:, air].mean() < 0.4 * 20
    assert rms(result.image - body) < 0.6 * rms(plain.image - body)
    assert '"rician"' in " ".join(plain.doubts)
