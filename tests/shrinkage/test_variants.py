"""The papers' further experiments, and what every form of a method promises."""

from functools import partial

import numpy as np
import pytest
import pywt
import torch

import torchsure as ts
from tests.estimators.test_divergences import let_divergences
from tests.helpers import normal, photo, rms, seeded, with_noise
from torchsure.shrinkage.predictor import Compensation
from torchsure.transforms import DWT
from torchsure.transforms.jade import unmixing

FACTOR = torch.tensor([[20.0, 0, 0], [12, 14, 0], [5, 3, 10]])
NOISE = ts.Noise.from_covariance(FACTOR @ FACTOR.T)
SMALL = {"transform": DWT("db2"), "levels": 2}
FORMS = {
    "uwt-let": partial(ts.UWTLET, published=True, levels=2),
    "interscale-let": partial(ts.InterscaleLET, published=True, **SMALL),
    "zones": partial(ts.InterscaleLET, zones="per-channel", **SMALL),
    "stein-block": partial(ts.SteinBlock, published=True, iterations=2, **SMALL),
    "decorrelated": partial(
        ts.SteinBlock, published=True, decorrelate=True, linear="none", **SMALL
    ),
    "ica": partial(ts.SteinBlock, ica=True, iterations=2, **SMALL),
    "esure": partial(ts.ESURE, published=True, **SMALL),
    "probshrink": partial(ts.ProbShrink, published=True, window=3, **SMALL),
    "yuv": partial(ts.ProbShrink, yuv=True, **SMALL),
}


@pytest.fixture(params=FORMS)
def model(request):
    return FORMS[request.param]()


def test_mse_follows_the_true_error_with_correlated_channels(model):
    clean = photo(3, 96, 96)
    result = model.solve(with_noise(clean.expand(4, -1, -1, -1), FACTOR), NOISE)
    error = rms(result.image - clean) ** 2
    covariance = FACTOR @ FACTOR.T
    standard_error = float(2 * covariance.square().sum() / (4 * 96**2)) ** 0.5 / 3
    assert error < 0.4 * covariance.trace() / 3
    assert float(result.mse.mean()) == pytest.approx(error, abs=3 * standard_error)


def test_a_batch_with_a_mask_and_degenerate_images(model):
    noisy = with_noise(photo(3, 32, 32, dtype=torch.float64))
    constant_band = torch.cat([noisy[:2], torch.full_like(noisy[:1], 5)])
    images = [noisy, noisy[:1].expand(3, -1, -1), constant_band, 0 * noisy]
    batch, mask = torch.stack(images).requires_grad_(), torch.ones(32, 32, dtype=torch.bool)
    mask[:5, :9] = False
    denoised = model(batch, 20.0, mask=mask)
    denoised.square().sum().backward()
    assert batch.grad.isfinite().all()
    torch.testing.assert_close(
        denoised[0], model(noisy.where(mask, torch.nan), 20.0, mask=mask).where(mask, noisy)
    )
    assert rms(denoised[1, 0] - denoised[1, 2]) < 1e-3 * 20
    assert (denoised[2, 2] == 5).all()
    assert not denoised[3].any()


def test_no_value_is_read_back_from_the_device(model):
    result = model.to("meta").solve(torch.empty(2, 3, 4, 4, device="meta"), 20.0)
    assert (result.image.shape, result.mse.shape) == ((2, 3, 4, 4), (2,))


def test_yuv_is_the_gray_method_on_luminance_and_chrominance():
    matrix = torch.tensor([[0.299, 0.587, 0.114], [-0.147, -0.289, 0.436], [0.615, -0.515, -0.1]])
    noisy = with_noise(photo(3, 48, 48), FACTOR)
    planes = torch.einsum("kc,chw->khw", matrix, noisy)[:, None]
    gray = ts.ProbShrink(**SMALL)(planes, (matrix @ FACTOR).norm(dim=1))[:, 0]
    expected = torch.einsum("ck,khw->chw", matrix.inverse(), gray)
    torch.testing.assert_close(FORMS["yuv"]()(noisy, NOISE), expected, atol=0.01, rtol=0)


def test_yuv_needs_three_channels():
    with pytest.raises(ValueError, match="needs red, green and blue; the image has 4"):
        ts.denoise(photo(4, 8, 8), 20.0, "probshrink", yuv=True)


def test_a_window_widens_the_multiband_context():
    noisy, run = with_noise(photo(3, 32, 32)), partial(ts.denoise, sigma=20.0, method="probshrink")
    assert torch.equal(run(noisy, window=1), run(noisy))
    assert rms(run(noisy, window=3) - run(noisy)) > 1
    assert rms(run(noisy, window=3) - run(noisy, window=3, context="spatial")) > 1
    torch.testing.assert_close(
        run(noisy[:1], window=3, context="multiband"), run(noisy[:1], window=3, context="spatial")
    )


@pytest.mark.parametrize(
    ("make", "option"),
    [
        (partial(ts.ProbShrink, context="subband", window=3), "window"),
        (partial(ts.ProbShrink, context="multiband"), "context"),
        (partial(ts.SteinBlock, neighbourhood="rov1", linear="cross"), "linear"),
        (partial(ts.layers.SteinBlockShrinkage, neighbourhood="rov1", linear="cross"), "linear"),
        (partial(ts.SteinBlock, linear="none", iterations=2), "iterations"),
        (partial(ts.SteinBlock, thresholded=False, exponents=[1]), "exponents"),
        (partial(ts.SteinBlock, thresholded=False, linear="none"), "the method"),
    ],
)
def test_an_option_that_cannot_apply_says_so(make, option):
    with pytest.warns(UserWarning, match=f"^{option}.* has no effect"):
        make()(photo(1, 8, 8), 20.0)


def test_two_choices_of_the_channels_are_refused():
    with pytest.raises(ValueError, match="decorrelate and ica"):
        ts.SteinBlock(decorrelate=True, ica=True)


def test_jade_recovers_independent_sources():
    uniform = torch.rand(4, 100, 100, generator=seeded(), dtype=torch.float64) - 0.5
    sources = torch.stack([uniform[0], uniform[1].sign(), uniform[2] ** 5, uniform[3].atanh() ** 3])
    sources = (sources - sources.mean((1, 2), True)) / sources.std((1, 2), keepdim=True)
    mixing = normal(4, 4)
    found = unmixing(torch.einsum("kc,chw->khw", mixing, sources)[None], None)[0] @ mixing
    permutation = found.abs().round()
    torch.testing.assert_close(permutation @ permutation.T, torch.eye(4, dtype=torch.float64))
    # The sources' own sample correlations have a standard error of 0.01.
    torch.testing.assert_close(found.abs(), permutation, atol=0.05, rtol=0)


@pytest.mark.parametrize("name", ["haar", "db2", "db7", "sym7"])
def test_the_general_predictor_has_the_group_delay_of_the_wavelet(name):
    lowpass, highpass = np.array(pywt.Wavelet(name).filter_bank[2:])
    taps, start = Compensation.of(lowpass, highpass, published=True)
    z = np.exp(1j * np.linspace(0.8, 2.3, 20))
    predictor = np.polyval(taps[::-1], z**2) * z ** (2 * start) * np.polyval(lowpass[::-1], z)
    assert np.abs(np.sin(np.angle(predictor / np.polyval(highpass[::-1], z)))).max() < 1e-6


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("name", ["db4", "db8", "coif3", "sym7"])
def test_the_predictor_lies_where_the_coefficients_do(name, published):
    steps = (torch.arange(256) > 120 + torch.arange(2)[:, None]).double()
    transform = DWT(name, 1, dims=1)
    bands = transform(steps)
    compensation = Compensation.of(*transform.bank.analysis, published=published)
    parents = compensation.along(bands.lowpass, -1)
    energies = (x[:, 30:90].square().sum(0) for x in (parents, bands.details[0][:, 0]))
    ours, theirs = (energy @ torch.arange(60.0).double() / energy.sum() for energy in energies)
    assert abs(ours - theirs) < 1


def test_each_channels_zones_have_an_exact_divergence():
    method = ts.InterscaleLET(transform=DWT("db4", 2), zones="per-channel")
    torch.testing.assert_close(*let_divergences(method, 2, 16, 12), atol=1e-8, rtol=0)


def test_the_two_kinds_of_zones_agree_on_one_channel():
    noisy = with_noise(photo(1, 32, 32))
    torch.testing.assert_close(
        FORMS["zones"]()(noisy, 20.0), ts.InterscaleLET(**SMALL)(noisy, 20.0)
    )


def test_tiles_hold_the_surroundings_that_a_long_predictor_reads():
    noisy = with_noise(photo(2, 256, 768, dtype=torch.float64))
    model = ts.InterscaleLET(transform=DWT("db8", 1), zones="per-channel", published=True)
    whole = model(noisy, 20.0)
    model.tile_values = 2**12
    assert len(model.tiled(noisy.shape, 0).tiles) > 1
    torch.testing.assert_close(model(noisy, 20.0), whole, atol=1e-6, rtol=0)
