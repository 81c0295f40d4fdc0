"""Under autocast the U-Net runs in 16 bits, and results stay as good and as true."""

import pytest
import torch

import torchsure as ts
from benchmarks.emulation import HalfConvolutions
from tests.helpers import photo, rms, seeded, with_noise


@pytest.fixture
def convolutions():
    with HalfConvolutions() as emulated:
        yield emulated


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(("offset", "sigma"), [(0, 20.0), (30_000, 3.0), (0, 0.2)])
def test_quality_and_mse_stay(convolutions, dtype, offset, sigma):
    clean = photo(3, 96, 96) + offset
    noisy, model = with_noise(clean, sigma), ts.LearnedLET()
    exact = model.solve(noisy, sigma)
    assert not convolutions.count
    with torch.autocast("cpu", dtype):
        rounded = model.solve(noisy, sigma)
    assert convolutions.count
    assert rms(rounded.image - clean) == pytest.approx(rms(exact.image - clean), rel=0.002)
    assert float(rounded.mse) == pytest.approx(float(exact.mse), abs=0.004 * sigma**2)


def test_the_loss_and_its_gradient_stay(convolutions):
    noisy, layer, found = with_noise(photo(1, 48, 48)), ts.layers.LearnedShrinkage(), []
    for enabled in False, True:
        with torch.autocast("cpu", enabled=enabled):
            loss = ts.SURELoss("reverse", generator=seeded())(layer, noisy, 20.0)
        gradient = torch.autograd.grad(loss, list(layer.parameters()))
        found.append((loss.item(), torch.cat([part.flatten() for part in gradient])))
    (exact, exact_gradient), (rounded, rounded_gradient) = found
    assert rounded == pytest.approx(exact, rel=0.02)
    assert 0 < rms(rounded_gradient - exact_gradient) < 0.2 * rms(exact_gradient)


@pytest.mark.parametrize(("native", "dtype"), [([], "float"), ([torch.bfloat16], "double")])
def test_a_plain_cpu_and_float64_ignore_it(monkeypatch, native, dtype):
    monkeypatch.setattr("torchsure.support.precision.CPU_HALF_DTYPES", native)
    noisy = getattr(with_noise(photo(1, 16, 16)), dtype)()
    with torch.autocast("cpu"):
        denoised = ts.denoise(noisy, 20.0)
    assert torch.equal(denoised, ts.denoise(noisy, 20.0))
