"""What every noise step must do, the manual's example included."""

import re
from pathlib import Path

import dask.array as da
import pytest
import torch

import torchsure as ts
from tests.helpers import assert_mean_is_zero, normal, photo, rms, seeded
from torchsure.noise.steps.base import Step
from torchsure.noise.steps.mosaic import Mosaic
from torchsure.noise.steps.resampling import Resampling
from torchsure.support.chunks import map_tensors
from torchsure.support.tiles import Window

MODEL = ts.UWTLET(levels=3)


def from_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    names = {"torch": torch, "ts": ts}
    exec(
        re.search(r"```python\n(from torchsure.noise.*?\ngrain = .*?\n)", page, re.DOTALL)[1], names
    )
    return names["grain"]


GRAIN = from_the_manual()
BANDS = torch.tensor([[[10.0, 14, 7], [22, 24, 20], [25, 25, 25]]])
EXAMPLES = {
    "channels": lambda size: ts.Noise.from_covariance([[200.0, 80], [80, 100]]),
    "photon": lambda size: ts.Noise.poisson_gaussian([1.0, 2.0], 4.0, 10.0),
    "map": lambda size: ts.Noise.from_map(
        torch.linspace(8, 16, size[0])[:, None] * torch.linspace(0.7, 1.5, size[1])
    ),
    "spectrum": lambda size: ts.Noise.per_band(BANDS),
    "grain": lambda size: GRAIN,
    "mosaic": lambda size: ts.Noise.poisson_gaussian(1.0, 4.0).behind(Mosaic()),
    "enlarged": lambda size: ts.Noise.white(12.0).behind(Resampling(*torch.tensor([[1.7], [2.4]]))),
    "speckle": lambda size: ts.Noise.speckle(50.0),
    "rician": lambda size: ts.Noise.rician(10.0),
}


@pytest.fixture(params=EXAMPLES)
def example(request):
    def capture(*size, count=1):
        """The noise, that of the batch, and clean and noisy images."""
        channels = 1 if request.param == "mosaic" else 2
        clean = (photo(channels, *size, dtype=torch.float64) / 2 + 60).expand(count, -1, -1, -1)
        noise = EXAMPLES[request.param](size)
        rows = noise.for_batch((count,), channels, clean.device).within(Window.whole(size))
        return noise, rows, clean, clean + rows.draw(clean, normal(*clean.shape))

    return capture


def test_each_step_has_an_example():
    shown = {type(step) for make in EXAMPLES.values() for step in make((8, 8)).steps}
    shipped = {kind for kind in Step.__subclasses__() if kind.__module__.startswith("torchsure")}
    assert shipped <= shown


def test_its_variance_is_that_of_its_draws(example):
    _, rows, clean, noisy = example(64, 64, count=8)
    ratios = ((noisy - clean).square() / rows.variance(clean))[..., 8:-8, 8:-8]
    assert ratios.mean((0, 2, 3)).tolist() == pytest.approx([1] * clean.shape[1], rel=0.1)


def test_the_way_there_gives_white_noise_and_the_way_back_undoes_it(example):
    _, rows, clean, noisy = example(96, 96)
    *steps, last = rows.steps
    inputs, truth = [noisy], clean
    for step in steps:
        inputs, truth = [*inputs, step.there(inputs[-1])], step.there(truth)
    removed = inputs[-1] - truth
    white = removed / last.std[..., None, None]
    assert rms(white) == pytest.approx(1, rel=0.1)
    for axis in (-2, -1):
        assert abs((white * white.roll(1, axis)).mean()) < 0.1
    for step, image in zip(steps[::-1], inputs[-2::-1], strict=True):
        removed = step.back(image, removed)
    assert rms(noisy - removed - clean) < 0.25 * rms(noisy - clean)


def test_it_is_denoised_and_the_error_is_known_or_doubted(example):
    noise, _, clean, noisy = example(96, 96, count=4)
    result = MODEL.solve(noisy, noise)
    assert rms(result.image - clean) < 0.75 * rms(noisy - clean)
    if all(step.has_sure for step in noise.steps):
        assert float(result.mse.mean()) == pytest.approx(rms(result.image - clean) ** 2, rel=0.25)
    else:
        assert not result.reliable.any()


def test_a_batch_gives_what_a_loop_gives(example):
    noise, rows, _, noisy = example(32, 40, count=2)
    rows = map_tensors(lambda x: torch.stack([x[0], 1.2 * x[1]]) if x.ndim == 2 else x, rows)
    loop = [MODEL(noisy[n], map_tensors(lambda x, n=n: x[n], rows)) for n in range(2)]
    torch.testing.assert_close(MODEL(noisy, rows), torch.stack(loop))
    torch.testing.assert_close(MODEL(noisy, noise)[0], loop[0])


def test_masked_values_stay_and_take_no_part(example):
    noise, _, clean, noisy = example(48, 48)
    mask = torch.ones(48, 48, dtype=torch.bool)
    mask[11:20, 9:30] = False
    first, second = (MODEL(noisy.where(mask, x), noise, mask=mask) for x in (torch.nan, 1e6))
    assert torch.equal(first.isfinite(), mask.expand_as(first))
    assert torch.equal(first[..., mask], second[..., mask])
    assert rms((first - clean)[..., mask]) < 0.85 * rms(noisy - clean)


def test_tiles_and_dask_give_what_the_whole_gives(example, monkeypatch):
    noise, _, clean, noisy = example(24, 1000)
    whole = MODEL(noisy, noise)
    monkeypatch.setattr(ts.Denoiser, "tile_values", 2**12)
    tiled = MODEL(noisy, noise)
    lazy = ts.denoise(da.from_array(noisy.numpy(), 300), noise, "uwt-let", levels=3).compute()
    torch.testing.assert_close(torch.from_numpy(lazy), tiled)
    assert (tiled - whole).abs().max() < 1e-3 * rms(noisy - clean)


def test_a_stack_gains(example):
    noise, _, clean, noisy = example(32, 32, count=6)
    model = ts.ContextLET(levels=2)
    assert rms(model(noisy, noise, stack_axis=0) - clean) < 0.9 * rms(model(noisy, noise) - clean)


def test_its_gradients_are_true(example):
    noise, _, _, noisy = example(16, 16)
    layer = ts.layers.Threshold().double()
    direction = normal(*noisy.shape, seed=1)
    slope = (torch.func.grad(lambda x: layer(x, noise).square().sum())(noisy) * direction).sum()
    ahead, behind = (
        layer(noisy + step * direction, noise).square().sum() for step in (1e-4, -1e-4)
    )
    assert float(slope) == pytest.approx(float(ahead - behind) / 2e-4, rel=0.02)


@torch.no_grad()
def test_the_loss_is_unbiased_or_refused(example):
    noise, _, clean, noisy = example(16, 16, count=200)

    def model(images):
        return images - 30 * ((images - images.roll(1, -1)) / 60).tanh()

    loss = ts.SURELoss(reduction="none", generator=seeded(1))
    if not all(step.has_sure for step in noise.steps):
        with pytest.raises(ValueError, match="SURE does not hold"):
            loss(model, noisy, noise)
        return
    losses = loss(model, noisy, noise)
    assert_mean_is_zero(losses - (model(noisy) - clean).square().mean((1, 2, 3)))
