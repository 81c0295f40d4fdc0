"""Noise with a level for each pixel and a spectrum: given, and read from the image."""

import io

import dask.array as da
import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

import torchsure as ts
from tests.helpers import assert_mean_is_zero, normal, photo, rms, seeded, with_noise

CLEAN = torch.from_numpy(data.camera()[None, ::2, ::2].copy()).float()
RAMP = torch.linspace(5, 40, 256).expand(256, 256)


def unit_noise(shape, width=0.0):
    noise = torch.from_numpy(gaussian_filter(normal(*shape).numpy(), width, axes=(-2, -1))).float()
    return noise / noise.std()


def decibels(first, second):
    return 20 * np.log10(rms(first) / rms(second))


def test_a_map_is_kept_and_has_the_kind_white():
    noise = ts.Noise.from_map(RAMP)
    torch.testing.assert_close(noise.map[0], RAMP)
    assert (noise.kind, float(noise.std)) == ("white", pytest.approx(rms(RAMP)))
    assert ts.Noise.white(1.0).map is None


def test_a_map_serves_as_well_as_dividing_by_it_and_is_found_blind():
    noisy = CLEAN + RAMP * unit_noise(CLEAN.shape)
    divided = RAMP * ts.denoise(noisy / RAMP, 1.0) - CLEAN
    given, blind = (ts.LearnedLET().solve(noisy, s) for s in (ts.Noise.from_map(RAMP), None))
    assert decibels(given.image - CLEAN, divided) < 0.1
    assert rms((blind.noise.map / RAMP).log()) < 0.2
    assert given.reliable
    assert blind.reliable
    standard_error = float((2 * RAMP.pow(4).mean() / RAMP.numel()).sqrt())
    assert abs(float(given.mse) - rms(given.image - CLEAN) ** 2) < 3 * standard_error


def loss_to_the_true_map(clean):
    noisy = clean + RAMP * unit_noise(clean.shape)
    return decibels(ts.denoise(noisy) - clean, RAMP * ts.denoise(noisy / RAMP, 1.0) - clean)


def test_a_blind_map_loses_under_half_a_decibel_on_average():
    pictures = (data.astronaut()[::2, ::2, 1], data.coins(), data.chelsea()[..., 1])
    crops = [torch.from_numpy(each[None, :256, :256].copy()).float() for each in pictures]
    assert np.mean([loss_to_the_true_map(clean) for clean in (CLEAN, *crops)]) < 0.5


def test_a_blind_map_loses_under_half_a_decibel_on_fine_texture():
    assert loss_to_the_true_map(CLEAN) < 0.5


def test_the_error_under_a_blind_map_is_known_on_fine_texture():
    blind = ts.LearnedLET().solve(CLEAN + RAMP * unit_noise(CLEAN.shape))
    assert float(blind.mse) == pytest.approx(rms(blind.image - CLEAN) ** 2, rel=0.26)


@pytest.mark.parametrize("channels", [1, 3, 5])
def test_a_map_with_a_spectrum_is_read_in_any_units(channels):
    clean, levels = photo(channels, 128, 128), RAMP[:128, 64:192]
    noisy = clean + levels * unit_noise(clean.shape, 0.7)
    result = ts.LearnedLET().solve(noisy)
    assert (result.noise.kind, result.noise.map.shape) == ("correlated", clean.shape)
    assert rms((result.noise.map / levels).log()) < 0.25
    assert rms(result.image - clean) < 0.6 * rms(noisy - clean)
    assert rms(ts.denoise(1e-8 * (noisy + 1e4)) / 1e-8 - 1e4 - result.image) < 0.2


@pytest.mark.parametrize("camera", [False, True], ids=["gray", "camera"])
def test_the_error_under_an_estimated_map_and_spectrum_is_within_a_decibel(camera):
    """On average. A camera's colours share their noise, and it is denoised with a margin."""
    pictures = (data.astronaut(), data.coffee(), data.chelsea(), data.immunohistochemistry())
    clean = torch.from_numpy(np.stack([each[60:252, 130:322] for each in pictures])).float()
    clean = clean.movedim(-1, 1) if camera else clean.mean(-1)[:, None]
    noise = unit_noise(clean.shape, 0.7)
    noise = (noise + noise.sum(1, True)) / 2 if camera else noise
    result = ts.LearnedLET().solve(clean + RAMP[:192, :192] * noise)
    assert result.reliable.all()
    errors = (result.image - clean).square().mean((1, 2, 3))
    assert abs(10 * (result.mse / errors).log10().mean()) < 1


def test_a_level_of_zero_leaves_its_pixels():
    levels = 20.0 * (torch.arange(64) > 20)
    clean = photo(1, 64, 64)
    noisy = clean + levels * unit_noise(clean.shape)
    denoised = ts.denoise(noisy, ts.Noise.from_map(levels))
    assert torch.equal(denoised[..., :21], clean[..., :21])
    assert rms(denoised - clean) < 0.5 * rms(noisy - clean)


def test_a_map_follows_the_axes_of_the_image():
    levels = 5 + 30 * torch.rand(2, 3, 1, 24, generator=seeded()).expand(2, 3, 20, 24)
    noisy = photo(3, 20, 24) + levels * unit_noise(levels.shape)
    batch = ts.denoise(noisy, ts.Noise.from_map(levels), "uwt-let")
    last = ts.Noise.from_map(levels[1].movedim(0, -1))
    single = ts.denoise(noisy[1].movedim(0, -1), last, "uwt-let", channel_axis=-1)
    torch.testing.assert_close(single.movedim(-1, 0), batch[1], atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (torch.ones(9, 8), r"noise map of shape \(1, 9, 8\) does not fit"),
        (torch.ones(2, 8, 8), "noise map has 2 channels, the image 3"),
        (torch.ones(5, 1, 8, 8), r"noise map has shape \(5,\)"),
        (-torch.eye(8), "8 of its values are negative or not finite"),
        (torch.eye(8) / 0, "64 of its values are negative or not finite"),
    ],
)
def test_a_bad_map_is_named(levels, message):
    with pytest.raises(ValueError, match=message):
        ts.denoise(normal(3, 8, 8), ts.Noise.from_map(levels), "uwt-let")


def test_an_estimate_serves_an_image_of_another_size_without_its_map():
    noisy = (CLEAN + RAMP * unit_noise(CLEAN.shape))[:, :96]
    noise = ts.estimate_noise(noisy, kind="auto")
    with pytest.warns(UserWarning, match="96×256.*map is left out"):
        assert ts.denoise(noisy[:, :40], noise, "uwt-let").shape == (1, 40, 256)


def test_a_small_image_gets_the_white_estimate():
    noisy = (CLEAN + 20 * unit_noise(CLEAN.shape, 1.0))[:, :40]
    assert torch.equal(ts.estimate_noise(noisy, kind="auto").std, ts.estimate_noise(noisy).std)


def test_each_image_of_a_batch_gets_its_own_model():
    clean = CLEAN[:, 64:192, 64:192]
    noises = [
        15 * unit_noise(clean.shape),
        4 * torch.poisson(clean / 4, seeded()) - clean,
        15 * unit_noise(clean.shape, 0.8),
        RAMP[:128, ::2] * unit_noise(clean.shape),
    ]
    noisy, model = clean + torch.stack(noises), ts.UWTLET()
    singles, batch = [model.solve(image) for image in noisy], model.solve(noisy)
    assert [(each.noise.kind, each.noise.map is None) for each in singles] == [
        ("white", True),
        ("poisson-gaussian", True),
        ("correlated", False),
        ("white", False),
    ]
    for result in (batch, model.solve(noisy, batch.noise)):
        assert rms(result.image - torch.stack([each.image for each in singles])) < 0.02
        assert result.mse.tolist() == pytest.approx([float(each.mse) for each in singles], rel=0.01)
    assert rms(torch.func.vmap(model)(noisy) - batch.image) < 0.02


def test_the_map_of_a_large_image_is_read_everywhere_in_memory_and_by_dask(monkeypatch):
    clean, levels = photo(1, 96, 1300), 8 + 20 * (torch.arange(1300) // 100 % 2)
    levels = levels * torch.linspace(0.6, 1.5, 96)[:, None]
    noisy = clean + levels * unit_noise(clean.shape, 0.6)
    result = ts.UWTLET(levels=3).solve(noisy)
    assert rms((result.noise.map / levels).log()) < 0.3
    monkeypatch.setattr(ts.Denoiser, "tile_values", 2**15)
    lazy = ts.denoise(da.from_array(noisy.numpy(), 200), method="uwt-let", levels=3)
    assert rms(torch.from_numpy(lazy.compute()) - result.image) < 0.02


@pytest.mark.parametrize("shift", [200, -120])
@pytest.mark.parametrize("kind", [None, "white"])
def test_a_constant_surround_stays_and_takes_no_part(shift, kind):
    inside = (torch.arange(128)[:, None] - 64) ** 2 + (torch.arange(128) - 64) ** 2 < 50**2
    noisy = with_noise(photo(1, 128, 128) + shift) * inside
    blind, masked = (ts.denoise(noisy, kind, "uwt-let", mask=mask) for mask in (None, inside))
    assert not blind[:, ~inside].any()
    assert rms(blind - masked) < 0.01


def test_a_clipped_area_stays_clipped():
    clean = 2 * CLEAN[:, :128]
    noisy = with_noise(clean, 12.0).clamp(max=255)
    denoised, far_above = ts.denoise(noisy), clean > 350
    assert rms(denoised[far_above] - 255) < 1
    given = ts.denoise(noisy, 12.0)
    assert decibels((denoised - clean)[clean < 200], (given - clean)[clean < 200]) < 0.3


@pytest.mark.parametrize("photons", [0.01, 0.08, 0.3])
@pytest.mark.parametrize("sigma", [None, ts.Noise.poisson_gaussian(7.0)], ids=["blind", "given"])
def test_sparse_counts_come_out_better_than_a_blur(photons, sigma):
    rate = 7 * photons * (1 + torch.linspace(0, 6, 160).sin().square()).expand(160, 160)
    counts = 7 * torch.poisson(rate / 7, seeded())
    result = ts.make_denoiser().solve(counts, sigma)
    assert rms(result.image - rate) < rms(torch.from_numpy(gaussian_filter(counts, 3)) - rate)
    assert float(result.noise.gain) == pytest.approx(7, rel=0.25)
    assert not result.reliable


@pytest.mark.parametrize("channels", [1, 3])
def test_the_zeros_between_very_few_photons_are_no_surround(channels):
    rate = torch.full((channels, 128, 128), 0.004)
    counts = torch.poisson(rate, seeded())
    assert decibels(ts.denoise(counts) - rate, counts - rate) < -15


def test_about_one_photon_comes_out_better_than_a_blur():
    rate = CLEAN[:1] / CLEAN[:1].mean()
    counts = torch.poisson(rate, seeded())
    blurs = (torch.from_numpy(gaussian_filter(counts, width)) for width in (1, 1.5, 2, 3))
    assert rms(ts.denoise(counts) - rate) < min(rms(blur - rate) for blur in blurs)


def test_a_negative_is_denoised_about_as_well_as_its_positive():
    clean = CLEAN[:1]
    noisy = 4 * torch.poisson(clean / 4, seeded())
    assert decibels(-ts.denoise(-noisy) - clean, ts.denoise(noisy) - clean) < 0.7


@pytest.mark.parametrize("width", [(0.8, 0), (0, 0.8)], ids=["columns", "rows"])
def test_noise_that_is_blurred_along_a_scan_is_found_on_either_axis(width):
    noise = 15 * unit_noise(CLEAN.shape, width)
    result = ts.make_denoiser().solve(CLEAN + noise)
    assert result.noise.kind == "correlated"
    assert decibels(result.image - CLEAN, noise) < -2


def test_gray_grain_on_a_colour_picture_is_found():
    clean = photo(3, 128, 128)
    noisy = clean + 15 * unit_noise(clean.shape[1:])
    assert decibels(ts.denoise(noisy) - clean, ts.denoise(noisy, 15.0) - clean) < -2


def test_two_constant_margins_do_not_lower_the_level_between_them():
    noisy = CLEAN + 15 * unit_noise(CLEAN.shape)
    noisy[:, :48], noisy[:, -48:] = 0, 255
    whole, inner = ts.denoise(noisy)[:, 48:-48], ts.denoise(noisy[:, 48:-48])
    assert decibels(whole - CLEAN[:, 48:-48], inner - CLEAN[:, 48:-48]) < 1


def test_an_error_that_cannot_be_measured_is_not_reliable():
    noisy = with_noise(photo(1, 64, 64).expand(3, -1, -1, -1))
    result = ts.ContextLET().solve(noisy, torch.tensor([20.0, 40.0, 0.0]))
    assert result.reliable.tolist() == [True, False, True]
    assert not ts.BGMAP().solve(noisy, 20.0).reliable.any()
    assert not ts.ContextLET().solve(torch.eye(32)).reliable


def test_an_estimate_that_the_image_contradicts_is_not_reliable():
    noise = ts.estimate_noise(CLEAN + 20 * unit_noise(CLEAN.shape, 0.8), kind="auto")
    for level, reliable in ((20, True), (8, False)):
        result = ts.LearnedLET().solve(CLEAN + level * unit_noise(CLEAN.shape, 0.8), noise)
        assert bool(result.reliable) is reliable


def test_the_error_of_a_jpeg_is_not_reliable_wherever_it_is_cropped():
    noisy, file = with_noise(CLEAN[0], 8.0).clamp(0, 255).byte().numpy(), io.BytesIO()
    Image.fromarray(noisy).save(file, "JPEG", quality=60)
    pair = torch.from_numpy(np.stack([noisy, np.array(Image.open(file))]))[:, None, 3:, 5:]
    assert ts.UWTLET().solve(pair).reliable.tolist() == [True, False]


@pytest.mark.parametrize("kind", ["gray", "independent", "constant"])
def test_three_channels_that_are_no_camera_colours(kind):
    clean = photo(3, 96, 96)
    noisy = clean + torch.tensor([8, 25, 14.0])[:, None, None] * unit_noise(clean.shape, 0.7)
    if kind == "gray":
        assert rms(ts.denoise(noisy[:1].expand(3, -1, -1)) - ts.denoise(noisy[:1])) < 0.02
        return
    noisy[2] = noisy[2] if kind == "independent" else 7
    result = ts.make_denoiser().solve(noisy)
    assert result.noise.map[:2].mean((1, 2)).tolist() == pytest.approx([8, 25], rel=0.25)
    assert kind == "independent" or (result.image[2] == 7).all()


@torch.no_grad()
def test_the_loss_is_unbiased_under_a_map():
    clean, levels = photo(1, 16, 16), RAMP[:16, ::16]
    noisy = clean + levels * unit_noise((300, 1, 16, 16))

    def model(images):
        return images - 30 * ((images - images.roll(1, -1)) / 60).tanh()

    loss = ts.SURELoss(reduction="none", generator=seeded(1))
    errors = (model(noisy) - clean).square().mean((1, 2, 3))
    assert_mean_is_zero(loss(model, noisy, ts.Noise.from_map(levels)) - errors)


@pytest.mark.parametrize("sigma", [ts.Noise.from_map(RAMP), None], ids=["given", "blind"])
def test_training_under_a_map(sigma):
    noisy, layer = CLEAN + RAMP * unit_noise(CLEAN.shape), ts.layers.Threshold()
    before = rms(layer(noisy, sigma) - CLEAN)
    ts.train(layer, [noisy], sigma, steps=30, crop=48, progress=False)
    assert rms(layer(noisy, sigma) - CLEAN) < 0.99 * before


def test_the_edges_of_a_drawing_are_not_taken_for_jpeg():
    labels = torch.zeros(1, 64, 64)
    labels[:, 16:40, 8:32], labels[:, 40:56, 32:56] = 1, 2
    assert "JPEG" not in " ".join(ts.UWTLET().solve(labels).doubts)
