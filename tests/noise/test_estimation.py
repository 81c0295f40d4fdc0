"""Blind estimates beside the noise that was added."""

import pytest
import torch
from skimage import data
from torch.nn.functional import avg_pool2d

import torchsure as ts
from tests.helpers import normal, photo, rms, seeded, with_noise

CLEAN = photo(3, 256, 256)


def smooth_noise():
    return 30 * avg_pool2d(normal(3, 257, 257).float(), 2, 1)


def photon_noise(clean, gain, sigma):
    return with_noise(gain * torch.poisson(clean / gain, seeded(1)), sigma)


def test_each_channel_and_image_gets_its_own_level():
    levels = torch.tensor([[10.0, 20, 30], [25, 8, 8]])
    noisy = torch.stack([with_noise(CLEAN, torch.diag(row)) for row in levels])
    torch.testing.assert_close(ts.estimate_noise(noisy).std, levels, rtol=0.05, atol=0)


def test_texture_that_the_channels_share_is_not_taken_for_noise():
    texture = (
        torch.from_numpy(data.grass()[:256, :256]) * torch.tensor([1, 0.8, 0.6])[:, None, None]
    )
    noisy = with_noise(texture, 5.0)
    alone, jointly = (ts.estimate_noise(image).std - 5 for image in (noisy[:, None], noisy))
    assert rms(jointly) < rms(alone) / 4


def test_a_covariance():
    factor = torch.tensor([[20.0, 0, 0], [12, 14, 0], [-5, 3, 10]])
    found = ts.estimate_noise(with_noise(CLEAN, factor), covariance=True).covariance
    torch.testing.assert_close(found, factor @ factor.T, rtol=0.05, atol=10)


def test_noise_that_many_channels_share():
    clean, covariance = photo(8, 128, 128), 400 * (0.9 + 0.1 * torch.eye(8))
    noisy = with_noise(clean, torch.linalg.cholesky(covariance))
    found = ts.estimate_noise(noisy, covariance=True).covariance
    torch.testing.assert_close(found, covariance, rtol=0.1, atol=0)


def test_masked_values_take_no_part():
    noisy = with_noise(CLEAN, 10.0)
    mask = torch.arange(256) < 100
    found = ts.estimate_noise(torch.where(mask, noisy, with_noise(CLEAN, 2.0)), mask=mask).std
    torch.testing.assert_close(found, torch.full((3,), 10.0), rtol=0.06, atol=0)


@pytest.mark.parametrize(("offset", "ceiling"), [(0, torch.inf), (500, torch.inf), (0, 215)])
def test_the_variance_of_photon_noise_despite_offsets_and_clipping(offset, ceiling):
    noisy = photon_noise(CLEAN, 2.0, 4.0).clamp(max=ceiling) + offset
    noise = ts.estimate_noise(noisy, kind="poisson-gaussian")
    for value in (50, 150):
        level = (noise.gain * (value + offset - noise.offset) + noise.std**2).sqrt()
        assert level.tolist() == pytest.approx([(2 * value + 16) ** 0.5] * 3, rel=0.1)


def test_a_dark_image_improves_and_keeps_its_brightness():
    clean = CLEAN[:1] / 100
    noisy = photon_noise(clean, 1.0, 0.0)
    denoised = ts.denoise(noisy, "poisson-gaussian")
    assert rms(denoised - clean) < 0.3 * rms(noisy - clean)
    assert float(denoised.mean()) == pytest.approx(float(clean.mean()), rel=0.03)


@pytest.mark.parametrize(
    ("kind", "noisy"),
    [
        ("white", with_noise(CLEAN, 15.0)),
        ("poisson-gaussian", photon_noise(CLEAN, 3.0, 2.0)),
        ("correlated", CLEAN + smooth_noise()),
    ],
    ids=["white", "poisson-gaussian", "correlated"],
)
def test_the_automatic_choice(kind, noisy):
    noise = ts.estimate_noise(noisy, kind="auto")
    assert noise.kind == kind
    assert rms(ts.denoise(noisy, noise) - CLEAN) < 1.0001 * rms(ts.denoise(noisy) - CLEAN)


@pytest.mark.parametrize("name", ["astronaut", "camera", "coffee", "text", "checkerboard", "brick"])
def test_a_clean_image_comes_back_nearly_unchanged(name):
    image = torch.from_numpy(getattr(data, name)()).float()
    image = image.movedim(-1, 0) if image.ndim == 3 else image
    assert rms(ts.denoise(image, "auto") - image) < 2.55


def test_even_texture_is_not_taken_for_correlated_noise():
    assert ts.estimate_noise(data.gravel(), kind="auto").kind == "white"
    assert ts.estimate_noise(smooth_noise(), kind="auto").kind == "correlated"


def test_too_high_a_sigma_smooths_and_does_not_amplify():
    for method in ("context-let", "uwt-let", "interscale-let", "stein-block", "esure"):
        smoothed = ts.denoise(with_noise(CLEAN, 1.0), 30.0, method)
        assert smoothed.diff().std() < CLEAN.diff().std(), method
