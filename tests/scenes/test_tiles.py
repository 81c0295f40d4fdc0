"""Tiled and streamed results beside the untiled one."""

import pytest
import torch

import torchsure as ts
from tests.helpers import photo, rms, with_noise
from torchsure.scenes.stream import Source, stream
from torchsure.transforms import UWT, BlockDCT

SIGMA = 20.0
SHAPE = (2, 531, 547)
LET = {
    "learned-let": ts.LearnedLET,
    "context-let": ts.ContextLET,
    "two-frames": lambda: ts.ContextLET(transform=[UWT(levels=2), BlockDCT(4, 2)]),
    "uwt-let": ts.UWTLET,
    "interscale-let": lambda: ts.InterscaleLET(levels=3),
}


def tiled(model):
    model.tile_values = 2**16
    assert len(model.tiled(SHAPE, 0).tiles) == 4
    return model


@pytest.fixture(scope="module")
def noisy():
    return with_noise(photo(*SHAPE), SIGMA)


@pytest.fixture(params=["unmasked", "masked"])
def mask(request):
    if request.param == "unmasked":
        return None
    valid = torch.ones(SHAPE, dtype=torch.bool)
    valid[:, :300, :310] = False  # all of the first tile
    valid[1, 400:, 250:270] = False
    return valid


@pytest.mark.parametrize("name", LET)
def test_let_methods_give_the_untiled_result(name, noisy, mask):
    whole = LET[name]().solve(noisy, SIGMA, mask=mask)
    parts = tiled(LET[name]()).solve(noisy, SIGMA, mask=mask)
    assert rms(parts.image - whole.image) < 1e-3 * SIGMA
    assert float(parts.mse) == pytest.approx(float(whole.mse), rel=1e-3)


@pytest.mark.parametrize("kind", ["white", "poisson-gaussian", "correlated"])
def test_estimated_noise_gives_the_untiled_result(kind, noisy):
    parts = tiled(ts.ContextLET())(noisy, kind)
    assert rms(parts - ts.denoise(noisy, kind, "context-let")) < 1e-3 * SIGMA


def test_other_methods_lose_nothing_to_overlap(noisy):
    clean = photo(*SHAPE)
    whole, parts = (model.solve(noisy, SIGMA) for model in (ts.ESURE(), tiled(ts.ESURE())))
    assert rms(parts.image - clean) < 1.01 * rms(whole.image - clean)
    assert float(parts.mse) == pytest.approx(float(whole.mse), rel=0.05)


def test_gradients_flow_through_tiles(noisy):
    gradients = []
    for model in (ts.UWTLET(levels=1), tiled(ts.UWTLET(levels=1))):
        image = noisy.clone().requires_grad_()
        model(image, SIGMA).square().sum().backward()
        gradients.append(image.grad)
    assert rms(gradients[0] - gradients[1]) < 1e-4 * rms(gradients[0])


def test_a_stream_writes_each_pixel_once_and_reports_its_progress(noisy, mask):
    output, ticks = torch.zeros(SHAPE), []
    source = Source(SHAPE, lambda tile: (tile.of(noisy), None if mask is None else tile.of(mask)))
    streamed = stream(
        tiled(ts.ContextLET()),
        source,
        SIGMA,
        lambda tile, pixels: tile.of(output).add_(pixels),
        progress=lambda *counts: ticks.append(counts),
    )
    whole = ts.ContextLET().solve(noisy, SIGMA, mask=mask)
    assert rms(output - whole.image) < 1e-3 * SIGMA
    assert float(streamed.mse) == pytest.approx(float(whole.mse), rel=1e-3)
    assert ticks == [(done, 12) for done in range(1, 13)]
