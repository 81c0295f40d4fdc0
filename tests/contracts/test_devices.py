"""What every method promises on a GPU or a Mac, as far as emulation can show it."""

import threading

import pytest
import torch

import torchsure as ts
from benchmarks.devices import census
from benchmarks.emulation import TF32, Census, NoFloat64
from tests.helpers import photo, rms, seeded, with_noise
from torchsure.cli.check import SIGMA, compare
from torchsure.patches.groups import by_columns, by_rows_and_columns
from torchsure.support.chunks import CHUNK_BYTES
from torchsure.support.precision import full_precision

METHODS = pytest.mark.parametrize("method", ts.methods())
NOISES = {
    "given": 1.0,
    "blind": None,
    "correlated": "correlated",
    "map": ts.Noise.from_map(torch.ones(64, 64)),
    "covariance": ts.Noise.from_covariance(torch.eye(3)),
    "photons": ts.Noise.poisson_gaussian(1.0),
}
# From the documentation of torch.use_deterministic_algorithms.
REFUSED_ON_CUDA = """cumsum median nanmedian kthvalue histc bincount put_ scatter_reduce
    _adaptive_avg_pool2d_backward avg_pool3d_backward upsample_bilinear2d_backward
    upsample_bicubic2d_backward upsample_linear1d_backward reflection_pad1d_backward
    reflection_pad2d_backward grid_sampler_2d_backward"""


@pytest.fixture
def tf32_products():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@METHODS
def test_tf32_costs_nothing(method, tf32_products):
    clean = photo(2, 48, 48) + torch.linspace(0, 4000, 48)
    noisy = with_noise(clean, 1.0)
    with TF32():
        rounded = ts.denoise(noisy, 1.0, method)
    exact = ts.denoise(noisy, 1.0, method)
    assert rms(rounded - clean) == pytest.approx(rms(exact - clean), rel=10 ** (0.05 / 20) - 1)
    assert torch.get_float32_matmul_precision() == "high"


def test_the_last_thread_to_finish_gives_tf32_back(tf32_products):
    entered, leave = threading.Event(), threading.Event()

    def work():
        with full_precision(torch.device("cpu")):
            entered.set()
            leave.wait()

    thread = threading.Thread(target=work)
    with full_precision(torch.device("cpu")):
        thread.start()
        entered.wait()
    during = torch.get_float32_matmul_precision()
    leave.set()
    thread.join()
    assert (during, torch.get_float32_matmul_precision()) == ("highest", "high")


@pytest.mark.parametrize("noise_in", [by_columns, by_rows_and_columns])
def test_a_failed_factorisation_leaves_the_pilot(noise_in, tf32_products):
    pilot = 1e3 * torch.randn(4, 40, 2, generator=seeded()) @ torch.randn(2, 40, generator=seeded())
    noisy = with_noise(pilot, 1.0)
    with TF32():
        assert torch.equal(noise_in(noisy, pilot), noisy - pilot)


@pytest.mark.parametrize(("method", "most"), [("learned-let", 1500), ("nonlocal-let", 4000)])
def test_the_operators_on_a_gpu_are_few(method, most):
    assert census(method, (1, 3, 512, 512)).operators.total() <= most


@METHODS
@pytest.mark.parametrize("shape", [(1, 32, 32), (3, 16, 16)], ids=str)
def test_many_small_images_take_bounded_memory(method, shape):
    chunk = CHUNK_BYTES // ts.make_denoiser(method).footprint(shape[0], shape[1] * shape[2])
    counted = census(method, (chunk, *shape))
    assert counted.peak_bytes < 3 * 2**30
    assert counted.largest_eigh <= 8192


def test_a_batch_goes_in_such_chunks():
    assert census("wiener", (5000, 1, 4, 4)).largest_eigh <= 3 * 2048


@METHODS
def test_a_device_without_float64(method):
    model, images = ts.make_denoiser(method).to("meta"), torch.empty(2, 3, 16, 16, device="meta")
    with NoFloat64():
        result = model.solve(images.requires_grad_(), 1.0)
    assert (result.image.dtype, result.image.is_meta) == (torch.float32, True)
    assert all(x.is_meta for x in (result.reliable, result.noise.std, *result.parameters.values()))


@pytest.mark.parametrize("noise", NOISES)
def test_every_noise_on_a_device_without_float64(noise):
    images = torch.empty(1, 3, 64, 64, device="meta")
    mask = torch.empty(64, 64, dtype=torch.bool, device="meta")
    with NoFloat64():
        result = ts.make_denoiser().to("meta").solve(images, NOISES[noise], mask=mask)
    assert (result.mse.dtype, result.mse.is_meta) == (torch.float32, True)


def test_a_stack_a_cube_a_blend_and_the_layers_without_float64():
    stack, cube = torch.empty(4, 1, 16, 16, device="meta"), torch.empty(20, 16, 16, device="meta")
    layers = [getattr(ts.layers, name)().to("meta") for name in ts.layers.__all__]
    blend = ts.Blend(["uwt-let", torch.tanh]).to("meta")
    with NoFloat64():
        results = [ts.denoise(stack, 1.0, stack_axis=0), ts.denoise(cube, 1.0), blend(stack, 1.0)]
        results += [ts.SURELoss()(layer, stack, 1.0) for layer in layers]
    assert {(x.dtype, x.is_meta) for x in results} == {(torch.float32, True)}


def test_the_emulation_refuses_float64():
    with NoFloat64(), pytest.raises(TypeError, match="float64"):
        torch.empty(2, device="meta").double()


@METHODS
def test_a_blind_call_and_its_gradient_are_deterministic_on_cuda(method, deterministic):
    noisy = with_noise(photo(1, 24, 24)).requires_grad_()
    with Census() as counted:
        ts.denoise(noisy, method=method).sum().backward()
    assert counted.operators.keys().isdisjoint(REFUSED_ON_CUDA.split())


def test_every_estimate_of_noise_and_training_are_deterministic_on_cuda(deterministic):
    noisy = with_noise(photo(1, 64, 64))
    with Census() as counted:
        ts.denoise(noisy.to("meta"))  # It takes every branch there.
        ts.estimate_noise(noisy, kind="correlated")
        for name in ts.layers.__all__:
            ts.train(getattr(ts.layers, name)(), [noisy], steps=1, crop=16, progress=False)
    assert counted.operators.keys().isdisjoint(REFUSED_ON_CUDA.split())


@METHODS
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_cuda_agrees_with_the_cpu(method, sigma):
    assert compare(method, sigma, torch.device("cuda")).agree
