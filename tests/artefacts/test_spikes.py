"""Spikes at known places go, and small lights stay."""

import pytest
import torch
from scipy.ndimage import gaussian_filter

import torchsure as ts
from tests.artefacts.test_stripes import behind_a_filter
from tests.helpers import photo, rms, seeded, with_noise
from torchsure.artefacts import spikes

EVEN = with_noise(photo(1, 128, 128), 5.0)
CHANCE = torch.rand(1, 128, 128, generator=seeded(3))
despike = ts.Despike()


def plain_spikes(images, valid=None):
    return spikes.plain_spikes(images, images.isfinite() if valid is None else valid)


def counts(mean):
    return torch.poisson(mean.expand(1, 128, 128), seeded())


def stars(width, sky=50):
    points = (CHANCE < 0.004) * 1200 / (0.004 + CHANCE * 250)
    return counts(sky + torch.from_numpy(gaussian_filter(points, (0, width, width))))


@pytest.mark.parametrize(
    "spiked",
    [
        pytest.param(EVEN + 500 * (CHANCE < 0.005), id="hot"),
        pytest.param(EVEN.where(CHANCE > 0.005, -300), id="dead"),
        pytest.param(EVEN.where(CHANCE > 0.05, -20).where(CHANCE < 0.95, 280), id="salt, pepper"),
    ],
)
def test_spikes_go(spiked):
    calm, hit = despike(spiked), spiked != EVEN
    assert rms(calm - EVEN) < 0.15 * rms(spiked - EVEN)
    assert (calm != spiked)[~hit].float().mean() < 0.002
    assert plain_spikes(spiked[None])[0][hit].float().mean() > 0.9


def test_spikes_go_at_corners_and_in_pairs_at_the_border():
    spiked, places = EVEN.clone(), (0, [0, 127, 50, 50], [0, 127, 0, 1])
    spiked[places] += 500
    assert (despike(spiked) - EVEN)[places].abs().max() < 25


def test_tracks_go_from_between_stars():
    sky, rays = stars(1.5), torch.zeros(1, 128, 128)
    for step in range(12):
        rays[0, 20 + step, 30 + step : 32 + step] = torch.tensor([900.0, 300])
    rays[0, 90:92, 60:62], rays[0, 70, 10:25] = 600, 400
    assert (despike(sky + rays) - sky).abs().sum() < 0.1 * rays.sum()


@pytest.mark.parametrize(
    "scene",
    [
        pytest.param(stars(1.0), id="stars"),
        pytest.param(stars(1.2, sky=0.5), id="molecules"),
        *(pytest.param(counts(torch.tensor(mean)), id=f"{mean} photons") for mean in (0.01, 0.3)),
        pytest.param(EVEN + 150 * CHANCE * (torch.arange(128) > 60), id="fine texture"),
        pytest.param(behind_a_filter(EVEN), id="mosaic"),
    ],
)
def test_a_scene_without_spikes_keeps_its_light(scene):
    assert (despike(scene) - scene).abs().sum() <= 0.002 * scene.abs().sum()
    assert not plain_spikes(scene[None]).any()


def test_rare_photons_are_not_plain_spikes_but_hot_pixels_in_the_dark_are():
    read_noise = with_noise(torch.zeros(1, 128, 128), 0.04)
    photons = counts(photo(1, 128, 128) / 4000)
    images = torch.stack([photons + read_noise, (CHANCE < 0.01) + read_noise])
    assert plain_spikes(images).flatten(1).any(1).tolist() == [False, True]


def test_stars_between_pixels_keep_their_light():
    offsets = (torch.arange(128.0) % 16 - 7.5).square()
    sky = counts(50 + 5000 * (-(offsets + offsets[:, None]) / (2 * 0.85**2)).exp())
    assert (despike(sky) - sky).abs().max() < 100


def test_speckle_is_not_taken_for_plain_spikes():
    power = photo(1, 256, 256) * torch.empty(1, 256, 256).exponential_(generator=seeded())
    assert not plain_spikes(power[None]).any()


def test_a_mosaic_is_filled_from_pixels_of_the_same_colour():
    raw = behind_a_filter(with_noise(torch.full((1, 128, 128), 1000.0), 5.0))
    hit = CHANCE < 0.003
    assert rms((despike(raw + 100 * hit) - raw)[hit]) < 10


def test_spikes_are_plain_image_by_image_and_never_under_the_mask():
    hit = CHANCE < 0.005
    images = torch.stack([EVEN + 500 * hit, EVEN])
    assert plain_spikes(images).flatten(1).any(1).tolist() == [True, False]
    assert not plain_spikes(images, ~hit.expand_as(images)).any()
