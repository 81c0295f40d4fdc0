"""What every method promises."""

import copy

import numpy as np
import pytest
import torch

import torchsure as ts
from tests.helpers import normal, photo, rms, with_noise

SIGMA = 20.0


@pytest.fixture(params=ts.methods())
def method(request):
    return request.param


@pytest.fixture
def model(method):
    return ts.make_denoiser(method)


def noisy_photo(*shape, dtype=torch.float32):
    return with_noise(photo(*shape, dtype=dtype), SIGMA)


@pytest.mark.parametrize("channels", [1, 3, 20])
def test_removes_noise_from_an_odd_size(model, channels, device):
    clean = photo(channels, 37, 53).to(device)
    denoised = model.to(device)(with_noise(clean.cpu(), SIGMA).to(device), SIGMA)
    assert (denoised.shape, denoised.device, denoised.dtype) == (
        clean.shape,
        clean.device,
        clean.dtype,
    )
    assert rms(denoised - clean) < (0.9 if isinstance(model, ts.VisuShrink) else 0.85) * SIGMA


@pytest.mark.parametrize("size", [(1, 1), (1, 7), (2, 2), (3, 5), (9, 8)])
@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_tiny_images_come_to_no_harm(model, size, sigma):
    clean = photo(2, *size)
    noisy = with_noise(clean, SIGMA)
    assert rms(model(noisy, sigma) - clean) <= 1.3 * rms(noisy - clean)


def test_half_precision_and_autocast(model):
    noisy = noisy_photo(1, 16, 20).round()
    expected = model(noisy, SIGMA)
    with torch.autocast("cpu"):
        assert rms(model(noisy, SIGMA) - expected) < 0.02 * SIGMA
    for dtype in (torch.float16, torch.bfloat16):
        half = noisy.to(dtype).requires_grad_()
        denoised = model(half, SIGMA)
        denoised.float().mean().backward()
        assert denoised.dtype == dtype
        assert rms(denoised - expected) < 1
        assert half.grad.isfinite().all()


def test_integers_give_float32(model):
    noisy = noisy_photo(1, 16, 20).clamp(0, 255).to(torch.uint8)
    torch.testing.assert_close(model(noisy, SIGMA), model(noisy.float(), SIGMA))


@pytest.mark.parametrize(
    ("image", "sigma"),
    [
        (torch.full((3, 12, 14), 7.3), SIGMA),
        (torch.full((3, 12, 14), 7.3), None),
        (torch.zeros(1, 12, 14), SIGMA),
        (noisy_photo(3, 12, 14), 0.0),
    ],
    ids=["constant", "constant-blind", "zeros", "no-noise"],
)
def test_noise_free_input_comes_back_with_finite_gradients(model, image, sigma):
    image = image.clone().requires_grad_()
    result = model.solve(image, sigma)
    result.image.square().sum().backward()
    assert torch.equal(result.image, image)
    assert image.grad.isfinite().all()
    assert result.mse is None or result.mse == 0


def test_a_constant_band_stays_and_does_not_matter(model):
    noisy = noisy_photo(2, 24, 28, dtype=torch.float64)
    denoised = model(torch.cat([noisy, torch.full_like(noisy[:1], 5)]), SIGMA)
    assert (denoised[2] == 5).all()
    assert rms(denoised[:2] - model(noisy, SIGMA)) < 1e-3 * SIGMA


@pytest.mark.parametrize(
    "sigma", [SIGMA, None, ts.Noise.from_covariance(torch.full((3, 3), SIGMA**2))]
)
def test_gray_saved_as_rgb_gives_the_gray_result(model, sigma):
    gray = noisy_photo(1, 40, 44, dtype=torch.float64)
    rgb = gray.repeat(3, 1, 1).requires_grad_()
    denoised = model(rgb, sigma)
    denoised.square().sum().backward()
    assert rms(denoised - model(gray, None if sigma is None else SIGMA)) < 1e-3 * SIGMA
    assert rgb.grad.isfinite().all()


def test_nan_is_counted_and_masking_explained(model):
    noisy = noisy_photo()
    noisy[0, 0, :3] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    with pytest.raises(ValueError, match=r"3 NaN or infinite.*mask="):
        model(noisy, SIGMA)


def test_masked_values_stay_take_no_part_and_leave_no_halo(model):
    clean = photo(2, 64, 64) + 1000
    noisy, mask = with_noise(clean, SIGMA), torch.ones(64, 64, dtype=torch.bool)
    mask[20:40, 24:44] = False
    denoised = model(noisy.masked_fill(~mask, torch.nan), SIGMA, mask=mask)
    other = model(noisy.masked_fill(~mask, -9999), SIGMA, mask=mask)
    assert denoised[:, ~mask].isnan().all()
    assert (other[:, ~mask] == -9999).all()
    assert torch.equal(denoised[:, mask], other[:, mask])
    rim = torch.zeros_like(mask)
    rim[17:43, 21:47] = True
    rim &= mask
    assert rms((denoised - clean)[:, rim]) < 1.2 * rms((model(noisy, SIGMA) - clean)[:, rim])


def test_nothing_valid_is_no_error(model):
    noisy = torch.full((2, 12, 12), torch.nan)
    assert model(noisy, None, mask=noisy.isfinite()).isnan().all()


@pytest.mark.parametrize(("scale", "offset"), [(1 / 255, 0), (257, 0), (1e-8, 0), (1, 10_000)])
@pytest.mark.parametrize("blind", [False, True])
def test_units_do_not_matter(model, scale, offset, blind):
    noisy = noisy_photo(2, 32, 36)
    moved = model(noisy * scale + offset, None if blind else SIGMA * scale)
    assert rms((moved - offset) / scale - model(noisy, None if blind else SIGMA)) < 0.01 * SIGMA


def test_a_batch_gives_what_a_loop_gives(model):
    sigmas = torch.tensor([5.0, 0.0, 40.0])
    clean = photo(2, 20, 24, dtype=torch.float64)
    noisy = torch.stack([with_noise(clean, float(s), seed) for seed, s in enumerate(sigmas)])
    batch = model.solve(noisy, sigmas)
    for index, sigma in enumerate(sigmas):
        single = model.solve(noisy[index], float(sigma))
        torch.testing.assert_close(batch.image[index], single.image)
        if single.mse is not None:
            torch.testing.assert_close(batch.mse[index], single.mse)


@pytest.mark.parametrize(
    "sigma",
    [-1.0, float("nan"), torch.ones(3), torch.ones(2, 3), "large", ts.Noise.per_channel([1, 2])],
)
def test_a_bad_sigma_lists_the_accepted_forms(model, sigma):
    with pytest.raises(ValueError, match=r"one value per image.*Noise"):
        model(normal(2, 3, 8, 8), sigma)


def test_channels_last_needs_channel_axis(method):
    array = noisy_photo(3, 16, 20).permute(1, 2, 0).numpy()
    with pytest.raises(ValueError, match="channel_axis"):
        ts.denoise(array, SIGMA, method)
    denoised = ts.denoise(array, SIGMA, method, channel_axis=-1)
    assert isinstance(denoised, np.ndarray)
    expected = ts.denoise(noisy_photo(3, 16, 20), SIGMA, method).permute(1, 2, 0)
    np.testing.assert_allclose(denoised, expected, atol=0.01)


@pytest.mark.parametrize("leading", [(), (1,), (0, 2), (2, 2, 1)])
@pytest.mark.parametrize("sigma", [1.0, None])
def test_leading_axes(model, leading, sigma):
    noisy = normal(*leading, 10, 12)
    result = model.solve(noisy, sigma)
    assert result.image.shape == noisy.shape
    assert result.mse is None or result.mse.shape == leading[:-1]
    assert result.noise.std.shape == (leading or (1,))


def test_a_view_gives_what_its_copy_gives(model):
    view = noisy_photo(2, 20, 48, dtype=torch.float64)[..., ::2].mT
    torch.testing.assert_close(model(view, SIGMA), model(view.contiguous(), SIGMA))


def test_an_unknown_option_lists_the_known_ones(method):
    with pytest.raises(TypeError, match=r"no option 'colour'.*levels"):
        ts.make_denoiser(method, colour=True)


def test_too_many_levels_names_size_and_maximum(method):
    with pytest.raises(ValueError, match=r"16×20.*maximum is 4"):
        ts.denoise(noisy_photo(1, 16, 20), SIGMA, method, levels=7)


def test_solving_leaves_no_trace(model):
    noisy = noisy_photo(2, 16, 20)
    before, random_state = noisy.clone(), torch.get_rng_state()
    first = model.solve(noisy)
    with torch.inference_mode():
        second = copy.deepcopy(model).solve(noisy)
    assert torch.equal(first.image, second.image)
    assert torch.equal(noisy, before)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert not model.state_dict()


def test_no_value_is_read_back_from_the_device(model):
    result = model.to("meta").solve(torch.empty(2, 3, 32, 32, device="meta"), SIGMA)
    assert result.image.shape == (2, 3, 32, 32)


def test_a_negative_estimate_is_not_clamped():
    assert ts.ContextLET().solve(noisy_photo(), 2 * SIGMA).mse < 0


def test_mse_follows_the_true_error_with_correlated_channels(model):
    factor = torch.tensor([[20.0, 0, 0], [12, 14, 0], [5, 3, 10]])
    clean = photo(3, 96, 96)
    noisy = with_noise(clean.expand(4, -1, -1, -1), factor)
    result = model.solve(noisy, ts.Noise.from_covariance(factor @ factor.T))
    if not model.has_mse:
        assert result.mse is None
        return
    # SURE's standard error is about σ² √(2 / values) here, which is 3% of the error or less.
    assert float(result.mse.mean()) == pytest.approx(rms(result.image - clean) ** 2, rel=0.1)


@pytest.mark.parametrize("kind", ["poisson-gaussian", "correlated", "map"])
def test_other_kinds_of_noise(model, kind):
    clean = photo(1, 64, 64)
    if kind == "correlated":
        smooth = torch.nn.functional.avg_pool2d(normal(1, 65, 65).float(), 2, 1)
        noisy, noise = clean + 40 * smooth, "correlated"
    elif kind == "map":
        levels = torch.linspace(5, 40, 64)
        noisy, noise = clean + levels * normal(1, 64, 64).float(), ts.Noise.from_map(levels)
    else:
        generator = torch.Generator().manual_seed(0)
        noisy, noise = 4 * torch.poisson(clean / 4, generator), ts.Noise.poisson_gaussian(4)
    assert rms(model(noisy, noise) - clean) < (
        1 if isinstance(model, ts.VisuShrink) else 0.9
    ) * rms(noisy - clean)


def test_gradients_of_first_and_second_order(model):
    noisy = with_noise(photo(2, 8, 10, dtype=torch.float64), SIGMA).requires_grad_()
    sigma = torch.tensor(SIGMA, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(model, (noisy, sigma), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(model, (noisy, sigma), fast_mode=True)


@pytest.mark.parametrize("method", [*ts.methods(), "blend"])
def test_vmap_over_a_call_and_over_solve(method):
    model = ts.Blend(["uwt-let", "bayesshrink"]) if method == "blend" else ts.make_denoiser(method)
    noisy = with_noise(photo(2, 10, 12, dtype=torch.float64).expand(2, -1, -1, -1), SIGMA)

    def results(images):
        mse = model.solve(images, SIGMA).mse
        return [model(images, SIGMA), *([] if mse is None else [mse])]

    torch.testing.assert_close(torch.func.vmap(results)(noisy), results(noisy))
