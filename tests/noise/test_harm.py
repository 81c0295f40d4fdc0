"""A blind call helps, or says that it may not."""

import warnings

import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import torchsure as ts
from benchmarks import harm
from tests.helpers import normal, photo, rms, seeded, with_noise

RGB = data.coffee()[40:296, 150:406].transpose(2, 0, 1).astype(float)
RAW = torch.from_numpy(harm.raw_frame(RGB)).float()
GRASS = torch.from_numpy(harm.halved(data.grass())[:, :128, :128]).float()


def gain(denoised, noisy, clean):
    return 20 * np.log10(rms(noisy - clean) / rms(denoised - clean))


@pytest.mark.parametrize(
    "scene",
    [harm.halved(data.coins()), RAW.numpy(), photo(6, 128, 128).numpy(), harm.star_field(128, 200)],
    ids=["gray", "raw", "bands", "stars"],
)
def test_a_part_of_the_grid(scene):
    name = "raw" if np.array_equal(scene, RAW) else "scene"
    found = list(harm.outcomes({name: scene}, shares=[0.25]))
    assert [each.name for each in found if each.gain < 0.5 or each.misreported] == []
    assert sum(each.reliable for each in found) >= 2


def test_texture_that_may_be_noise_is_doubted_aloud():
    noisy = torch.stack([with_noise(GRASS, 3.0), with_noise(photo(1, 128, 128))])
    result = ts.make_denoiser().solve(noisy)
    assert result.reliable.tolist() == [False, True]
    assert "texture" in result.doubts[0][-1]
    assert result.doubts[1] == []
    assert gain(result.image[0], noisy[0], GRASS) > -1
    with pytest.warns(ts.NoiseWarning, match="in 1 of 2 images.*give sigma"):
        ts.denoise(noisy)


def test_tiles_of_a_lazy_array_warn_too(monkeypatch):
    monkeypatch.setattr(ts.Denoiser, "tile_values", 2**12)
    wide = da.from_array(with_noise(GRASS[:, :64].repeat(1, 1, 17), 3.0).numpy(), 300)
    with pytest.warns(ts.NoiseWarning, match="texture"):
        ts.denoise(wide, method="uwt-let").compute()


def test_a_white_estimate_warns_only_where_it_does_not_fit():
    clean = photo(1, 128, 128)
    with warnings.catch_warnings(action="error"):
        ts.estimate_noise(with_noise(clean))
    blurred = torch.from_numpy(ndimage.gaussian_filter(normal(1, 128, 128), (0, 1, 1))).float()
    with pytest.warns(ts.NoiseWarning, match='kind="auto"'):
        ts.estimate_noise(clean + 60 * blurred)


def test_the_texture_that_bands_share_is_no_noise():
    spectra = 0.5 + torch.rand(24, 1, 1, generator=seeded())
    levels = torch.logspace(-0.5, 1.2, 24)[torch.randperm(24, generator=seeded())]
    clean = spectra * GRASS[:, :96, :96]
    noisy = clean + levels[:, None, None] * normal(*clean.shape).float()
    result = ts.make_denoiser().solve(noisy)
    assert rms((result.noise.std / levels).log()) < 0.2
    assert gain(result.image, noisy, clean) > 10


@pytest.mark.parametrize("corner", [(0, 0), (1, 0), (1, 1)])
def test_a_mosaic_is_denoised_as_its_planes(corner):
    clean = RAW[:, corner[0] : 161, corner[1] : 193]
    noisy = 2 * torch.poisson(clean / 2 + 1, seeded()) - 2
    result = ts.make_denoiser().solve(noisy)
    assert torch.equal(result.image, ts.denoise(noisy, mosaic=True))
    assert gain(result.image, noisy, clean) > 3
    assert result.noise.gain.tolist() == pytest.approx([2], rel=0.25)
    assert (
        gain(ts.denoise(noisy, mosaic=False), noisy, clean) < gain(result.image, noisy, clean) - 1
    )


@pytest.mark.parametrize("chunk_values", [2**20, 1], ids=["one chunk", "a chunk each"])
def test_a_mosaic_shares_a_batch_with_an_ordinary_image(chunk_values):
    noisy = with_noise(torch.stack([photo(1, 64, 64), RAW[:, :64, :64]]), 8.0)
    model = ts.make_denoiser("bayesshrink")
    model.chunk_values = chunk_values
    result = model.solve(noisy, "white")
    assert rms(result.image - torch.stack([model(x, "white") for x in noisy])) < 1e-3
    known = ~result.parameters["threshold"].isnan()
    assert known.flatten(1, -2).any(1).sum(-1).tolist() == [1, 4]


def test_a_given_level_serves_a_mosaic():
    noisy = with_noise(RAW[:, :96, :96], 8.0)
    planes = ts.denoise(torch.pixel_unshuffle(noisy, 2), 8.0)
    assert rms(ts.denoise(noisy, 8.0, mosaic=True) - torch.pixel_shuffle(planes, 2)) < 0.4


def patterns():
    rows, columns = torch.meshgrid(torch.arange(128), torch.arange(128), indexing="ij")
    gray, dither = photo(1, 128, 128), torch.tensor([[50.0, 150], [200, 100]])
    return {
        "checkerboard": 200.0 * ((rows + columns) % 2),
        "checkerboard on a picture": gray + 40 * ((rows + columns) % 2),
        "halftone": 255.0 * (gray > dither[rows % 2, columns % 2]),
        "alternating rows": gray * (1 + 0.3 * (rows % 2)),
        "alternating columns": gray + 30 * (columns % 2),
    }


@pytest.mark.parametrize("name", patterns())
def test_other_patterns_are_no_mosaic(name):
    noisy = with_noise(patterns()[name], 10.0)
    guessed, refused = (ts.denoise(noisy, "white", "uwt-let", mosaic=x) for x in (None, False))
    assert torch.equal(guessed, refused)


@pytest.mark.parametrize(
    ("sigma", "channels", "mosaic", "message"),
    [
        (None, 3, True, "single plane"),
        (5.0, 3, True, "single plane"),
        (None, 1, "RGGB", "mosaic must be one of"),
        ("correlated", 1, True, "white or poisson-gaussian"),
    ],
)
def test_a_bad_mosaic_is_named(sigma, channels, mosaic, message):
    with pytest.raises(ValueError, match=message):
        ts.denoise(normal(channels, 16, 16), sigma, mosaic=mosaic)


@pytest.mark.parametrize(
    ("factors", "order"), [((1.6, 1.6), 3), ((2.5, 2.5), 1), ((4, 4), 3), ((1, 2), 5)]
)
def test_an_enlarged_image_is_denoised_and_its_error_is_known(factors, order):
    small = photo(1, 96, 96)
    clean, noisy = (
        torch.from_numpy(ndimage.zoom(x, (1, *factors), order=order))
        for x in (small, with_noise(small))
    )
    result = ts.make_denoiser().solve(noisy)
    assert gain(result.image, noisy, clean) > 3
    assert 0.5 < float(result.mse) / rms(result.image - clean) ** 2 < 2


@pytest.mark.parametrize("noise", ["white", "photon", "blurred"])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_blind_gradient_is_the_true_slope(noise, channels):
    clean, unit = photo(channels, 96, 96, torch.float64), normal(channels, 96, 96)
    unit = unit * (clean / 150 + 0.02).sqrt() if noise == "photon" else unit
    if noise == "blurred":
        unit = 2.5 * torch.from_numpy(ndimage.gaussian_filter(unit, (0, 0.8, 0.8)))

    def error(level):
        return (ts.denoise(clean + level * unit, method="uwt-let") - clean).square().mean()

    level = torch.tensor(20.0, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(error(level), level)
    assert float(slope) == pytest.approx(float(error(20.5) - error(19.5)), rel=0.1)


@pytest.mark.parametrize(
    "kind", ["auto", "white", "poisson-gaussian", "correlated", "speckle", "rician"]
)
@pytest.mark.parametrize("channels", [1, 3, 5])
def test_a_blind_gradient_is_finite_on_flat_images(kind, channels):
    images = torch.stack([torch.zeros(channels, 64, 64), torch.full((channels, 64, 64), 7.0)])
    half = with_noise(photo(channels, 64, 64)).abs() * (torch.arange(64) > 30)
    images = torch.cat([images, half[None]]).requires_grad_()
    ts.denoise(images, kind, "uwt-let", levels=2).square().sum().backward()
    assert images.grad.isfinite().all()


def test_a_denoiser_keeps_a_sigma_for_calls_that_give_none():
    noisy, model = with_noise(photo(1, 32, 32)), ts.make_denoiser(sigma=5.0)
    assert torch.equal(torch.nn.Sequential(model)(noisy), ts.denoise(noisy, 5.0))
    assert torch.equal(model(noisy, 20.0), ts.denoise(noisy, 20.0))
    with pytest.raises(ValueError, match="sigma is a number"):
        ts.make_denoiser(sigma=-1)


def test_the_narrow_tip_of_a_surround_stays():
    rows, columns = torch.meshgrid(torch.arange(96), torch.arange(96), indexing="ij")
    outside = rows > 110 - columns // 2
    noisy = with_noise(photo(1, 96, 96)) * ~outside
    assert not ts.denoise(noisy, method="uwt-let")[:, outside].any()


@pytest.mark.parametrize("seed", range(3))
def test_the_error_of_a_star_field_is_known_or_doubted(seed):
    sky = torch.from_numpy(10 * harm.star_field() - 150).float()
    noisy = torch.poisson(sky, seeded(seed)) + 3 * normal(*sky.shape, seed=seed).float()
    result = ts.make_denoiser().solve(noisy)
    assert result.doubts or 0.6 < float(result.mse) / rms(result.image - sky) ** 2 < 1.7


def test_clipped_highlights_do_not_pass_for_a_negative():
    clean = photo(3, 128, 128) + 60
    noise = ts.estimate_noise(with_noise(clean, 15.0).clamp(0, 255), kind="auto")
    assert noise.gain is None or (noise.gain >= 0).all()
