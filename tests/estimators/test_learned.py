"""The default method, and its network."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

import torchsure as ts
from benchmarks import unusual
from benchmarks.data import add_noise, psnr
from tests.helpers import assert_mean_is_zero, normal, photo, rms, with_noise
from torchsure.denoisers.whitened_images import ImageInfo, WhitenedImages
from torchsure.noise.estimation import proposal
from torchsure.prior import components, network
from torchsure.support.tiles import Tile

SIGMA = 20.0


def test_the_default_and_what_still_selects_context_let():
    assert isinstance(ts.make_denoiser(), ts.LearnedLET)
    assert isinstance(ts.make_denoiser(prior=ts.layers.LearnedShrinkage(), levels=2), ts.LearnedLET)
    noisy = with_noise(photo(1, 16, 16))
    assert torch.equal(ts.denoise(noisy, SIGMA, levels=2), ts.ContextLET(levels=2)(noisy, SIGMA))
    with pytest.raises(TypeError, match="LearnedShrinkage; got Conv2d"):
        ts.LearnedLET(prior=torch.nn.Conv2d(1, 1, 1))


@pytest.mark.parametrize("share", [1e-6, 1e-2, 1.0])
@pytest.mark.parametrize("name", ["stars", "checkerboard", "16-bit"])
def test_it_is_safe_on_images_unlike_photographs(name, share):
    clean = unusual.IMAGES[name](128).astype(float)
    sigma = share * np.ptp(clean)
    noisy = add_noise(clean, sigma)
    ours, training_free = (
        ts.denoise(noisy, sigma, method) for method in ("learned-let", "context-let")
    )
    errors = [np.mean((image - clean) ** 2) for image in (ours, training_free, noisy)]
    assert errors[0] < min(10**0.05 * errors[1], errors[2])


def test_a_large_image_with_almost_no_noise_is_not_made_worse():
    clean = np.moveaxis(data.hubble_deep_field()[:400, :400], -1, 0).astype(float)
    noisy = add_noise(clean, 0.25)
    assert psnr(clean, ts.denoise(noisy, 0.25)) > psnr(clean, noisy)


@pytest.mark.parametrize("side", [96, 416], ids=["whole", "spot-checked"])
def test_sure_overrules_a_network_that_does_harm(side):
    layer = ts.layers.LearnedShrinkage().requires_grad_(False)
    layer.network.fine.synthesis *= -1
    clean = photo(1, side, side)
    noisy = with_noise(clean, SIGMA)
    result = ts.LearnedLET(prior=layer).solve(noisy, SIGMA)
    assert rms(layer(noisy, SIGMA) - clean) > SIGMA
    assert rms(result.image - clean) < 1.01 * rms(ts.ContextLET()(noisy, SIGMA) - clean)


def test_a_photograph_passes_the_spot_check_and_keeps_its_error_estimate():
    clean = photo(1, 400, 400)
    result = ts.LearnedLET().solve(with_noise(clean, SIGMA), SIGMA)
    assert (float(result.parameters["network"]), result.parameters["weights"].any()) == (1, False)
    # SURE's standard error is σ² √(2 / values), 1.4 here.
    assert float(result.mse) == pytest.approx(rms(result.image - clean) ** 2, abs=4.2)


def test_the_probe_finds_the_trace_of_the_jacobian():
    pixels = with_noise(photo(1, 16, 16, dtype=torch.float64) / SIGMA - 6, 1.0)[None]
    white = WhitenedImages(pixels, None, ImageInfo(torch.ones(1, 1), (16, 16), 0))
    model, whole = ts.LearnedLET(), Tile.whole((16, 16))
    probed = model.gather(white, whole).divergence[0, 0, 0, 0]

    def noise_in(image):
        return components.network_noise(model.network, image, white.active)

    jacobian = torch.func.jacrev(noise_in, chunk_size=64)(pixels).view(256, 256)
    spread = (2 * (jacobian - jacobian.diag().diag()).square().sum()).sqrt()
    assert abs(probed - jacobian.trace()) < 3 * spread < 0.1 * probed


def test_the_tiles_of_the_network_leave_no_seam(monkeypatch):
    pixels, shipped = (
        with_noise(photo(1, 150, 330))[None] / SIGMA,
        network.ShrinkageNetwork.shipped(),
    )
    whole = components.network_noise(shipped, pixels, torch.ones(1, 1))
    monkeypatch.setattr(components, "_TILE_PIXELS", 150 * 120)
    assert (components.network_noise(shipped, pixels, torch.ones(1, 1)) - whole).abs().max() < 1e-3


def test_the_phases_of_the_synthesis_are_a_transposed_convolution():
    coefficients, filters = normal(2, 5, 7, 4), normal(5, 3, 6, 6, seed=1)
    expected = torch.nn.functional.conv_transpose2d(coefficients, filters, stride=2, padding=2)
    torch.testing.assert_close(network._superposed(coefficients, filters), expected)


def test_a_large_image_is_the_same_in_tiles_as_whole():
    noisy, model = with_noise(photo(1, 64, 1100), SIGMA), ts.LearnedLET()
    whole = model.solve(noisy, SIGMA)
    model.tile_values = 2**14
    assert len(model.tiled(noisy.shape, 0).tiles) > 1
    assert rms(model(noisy, SIGMA) - whole.image) < 1e-3 * SIGMA


def test_training_adapts_the_layer_and_leaves_the_shipped_weights():
    clean = 100 + 25 * (torch.arange(128.0)[:, None] * 2.6).sin().sign() * (photo(1, 128, 128) > 90)
    noisy, layer = with_noise(clean, SIGMA), ts.layers.LearnedShrinkage()
    before = ts.denoise(noisy, SIGMA)
    error = rms(layer(noisy, SIGMA) - clean)
    ts.train(layer, [noisy], SIGMA, steps=20, crop=48, progress=False)
    assert rms(layer(noisy, SIGMA) - clean) < 0.99 * error
    assert not torch.equal(ts.denoise(noisy, SIGMA, prior=layer), before)
    assert torch.equal(ts.denoise(noisy, SIGMA), before)


@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "flipped", "other"])
@pytest.mark.parametrize("module", [network, proposal], ids=["prior", "noise"])
def test_damaged_weights_say_what_to_do(module, damage, tmp_path, monkeypatch):
    whole, path = module.WEIGHTS.read_bytes(), tmp_path / "weights.npz"
    other = (proposal if module is network else network).WEIGHTS.read_bytes()
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    contents = {"empty": b"", "cut": whole[:5000], "flipped": flipped, "other": other}
    if damage in contents:
        path.write_bytes(contents[damage])
    monkeypatch.setattr(module, "WEIGHTS", path)
    monkeypatch.setattr("torchsure.support.fixed.BUILT", {})
    with pytest.raises(RuntimeError, match=r"reinstall.*context-let"):
        ts.denoise(normal(64, 64))
    assert ts.denoise(normal(64, 64), "white", "context-let").isfinite().all()


def test_the_weights_are_small():
    assert sum(module.WEIGHTS.stat().st_size for module in (network, proposal)) <= 4e6


@pytest.mark.parametrize("method", ["learned-let", "context-let", "interscale-let", "wiener"])
def test_a_rare_spectrum_survives_among_many_bands(method):
    clean, spectrum = photo(80, 48, 48), torch.nn.functional.normalize(normal(80).float(), dim=0)
    # Twenty other materials fill the principal components that are kept.
    clean += torch.einsum("ck,khw->chw", normal(80, 20, seed=1), 20 * normal(20, 48, 48, seed=2))
    noisy, target = with_noise(clean, SIGMA), torch.zeros(80, 48, 48)
    target[:, 20:23, 30:33] = 12 * SIGMA * spectrum[:, None, None]
    change = ts.denoise(noisy + target, SIGMA, method) - ts.denoise(noisy, SIGMA, method)
    assert (change * target).sum() > 0.8 * target.square().sum()


@pytest.mark.parametrize("share", [0, 0.3, 0.6])
@pytest.mark.parametrize("channels", [1, 3])
def test_the_network_stays_calm_with_less_noise_than_it_is_told(share, channels):
    """A network that never met this in training draws patterns of over 10 σ along soft edges."""
    across = torch.linspace(-8, 8, 160)
    clean = (across.tanh() + (-across.square()).exp()) * torch.linspace(1, 12, 160)[:, None]
    clean = clean * torch.tensor([1.0, 0.8, 0.5])[:channels, None, None]
    with torch.no_grad():
        denoised = ts.layers.LearnedShrinkage()(with_noise(clean, share), 1.0)
    assert (denoised - clean).abs().max() < 1.5


def test_a_runaway_of_the_network_stays_out_of_the_image():
    prior, noisy = ts.layers.LearnedShrinkage().requires_grad_(False), with_noise(photo(1, 96, 96))
    usual, spoilt = prior(noisy, SIGMA), torch.zeros(96, 96)
    spoilt[40:56, 40:56] = 50 * normal(16, 16)
    prior.network.register_forward_hook(lambda _, __, noise: noise + spoilt)
    with pytest.warns(RuntimeWarning, match="run away"):
        result = prior(noisy, SIGMA)
    assert rms((result - noisy)[:, 40:56, 40:56]) < SIGMA / 10
    assert torch.equal(result[:, :32], usual[:, :32])


@pytest.mark.parametrize("width", [1.5, (0, 1.5)], ids=["even", "along rows"])
def test_whitening_very_smooth_noise_does_no_harm(width):
    clean = np.moveaxis(data.coffee()[40:296, 100:356], -1, 0).astype(float)
    noise = gaussian_filter(add_noise(0 * clean, 1), width, axes=(1, 2))
    noisy = (clean + 10 * noise / noise.std()).astype(np.float32)
    assert psnr(clean, ts.denoise(noisy)) > psnr(clean, noisy) + 2


@torch.no_grad()
def test_the_error_counts_what_fitting_the_weights_costs():
    """The training-free terms matter on a pattern that the network does not know."""
    clean = 30 * normal(1, 4, 4).float().repeat(1, 4, 4).expand(600, 1, 16, 16)
    noisy = with_noise(clean, 20.0)
    result = ts.LearnedLET().solve(noisy, 20.0)
    # The energy of the noise itself is known here, which takes out most of SURE's spread.
    luck = (noisy - clean).square().mean((1, 2, 3)) - 20.0**2
    assert_mean_is_zero(result.mse - luck - (result.image - clean).square().mean((1, 2, 3)))


def test_the_spot_check_gives_the_same_where_values_cannot_be_read():
    """As in a compiled call; and in a batch, each image keeps its own outcome."""
    board = 200.0 * ((torch.arange(224)[:, None] // 8 + torch.arange(224) // 8) % 2)
    noisy = with_noise(torch.stack([photo(1, 224, 224), board[None]]), SIGMA)
    short = [ts.LearnedLET().solve(image, SIGMA) for image in noisy]
    assert [bool(each.parameters["weights"].any()) for each in short] == [False, True]
    expected = torch.stack([each.image for each in short])
    assert rms(ts.denoise(noisy, SIGMA) - expected) < 1e-3
    assert rms(torch.vmap(ts.LearnedLET(), (0, None))(noisy, SIGMA) - expected) < 1e-3


@pytest.mark.parametrize("channels", [1, 3])
def test_small_photographs_pass_the_spot_check_and_a_small_drawing_fails_it(channels):
    tiles = photo(channels, 256, 256).unfold(1, 64, 64).unfold(2, 64, 64).flatten(1, 2)
    board = 200.0 * ((torch.arange(64)[:, None] // 8 + torch.arange(64) // 8) % 2)
    clean = torch.cat([tiles.transpose(0, 1), board.expand(1, channels, -1, -1)])
    weights = ts.LearnedLET().solve(with_noise(clean, SIGMA), SIGMA).parameters["weights"]
    *photographs, drawing = weights.flatten(1).any(1).tolist()
    assert sum(photographs) <= 3
    assert drawing


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_components_that_the_network_does_not_see_are_denoised_too(sigma):
    clean = photo(6, 64, 64)
    noisy = with_noise(clean, SIGMA)
    ours, untrained = (ts.denoise(noisy, sigma, name) for name in ("learned-let", "context-let"))
    assert rms(ours - clean) < rms(untrained - clean)


def test_a_first_call_in_any_mode_leaves_later_ones_working(monkeypatch):
    noisy = with_noise(photo(1, 64, 64))
    expected = torch.func.grad(lambda x: ts.denoise(x).sum())(noisy)
    for first in (
        torch.inference_mode()(ts.denoise),
        torch.func.grad(lambda x: ts.denoise(x).sum()),
    ):
        monkeypatch.setattr("torchsure.support.fixed.BUILT", {})
        first(noisy)
        image = noisy.clone().requires_grad_()
        ts.denoise(image).sum().backward()
        torch.testing.assert_close(image.grad, expected, atol=1e-3, rtol=0)
