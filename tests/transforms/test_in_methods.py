"""Methods on biorthogonal wavelets, on curvelets, and on images with a short axis."""

import pytest
import torch

import torchsure as ts
from tests.estimators.test_divergences import layer_divergences, let_divergences
from tests.helpers import photo, rms, with_noise
from torchsure.transforms import DWT, UWT, Curvelet


@pytest.mark.parametrize(
    ("transform", "size"),
    [
        (DWT("bior2.2", 2), (16, 16)),
        (UWT("bior2.2", 1, border="periodic"), (16, 16)),
        (UWT("rbio3.1", 2, border="periodic"), (16, 16)),
        (DWT("db2", 3), (2, 32)),
        (UWT("bior2.2", 2, border="periodic"), (2, 32)),
        (Curvelet(16, 3), (16, 16)),
    ],
    ids=["dwt", "uwt", "rbio", "dwt-strip", "uwt-strip", "curvelet"],
)
def test_the_divergence_of_windowed_gates_is_that_of_the_jacobian(transform, size):
    method = ts.ContextLET(transform=transform)
    assert method.has_closed_form
    torch.testing.assert_close(*let_divergences(method, 1, *size), atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("transform", "size"),
    [(DWT("db2", 3), (1, 32)), (Curvelet(16, 3), (16, 16))],
    ids=["row", "curvelet"],
)
def test_the_divergence_of_a_block_rule_is_that_of_the_jacobian(transform, size):
    layer = ts.layers.SteinBlockShrinkage(transform=transform)
    torch.testing.assert_close(*layer_divergences(layer, 1, *size), atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    "transform", [DWT("bior2.2"), UWT("bior2.2", 3, border="periodic")], ids=["dwt", "uwt"]
)
@pytest.mark.parametrize(
    "make",
    [ts.SureShrink, ts.SteinBlock, ts.InterscaleLET, ts.ContextLET, ts.layers.SteinBlockShrinkage],
)
def test_mse_is_right_with_a_biorthogonal_wavelet(make, transform):
    clean = photo(1, 96, 96)
    result = make(transform=transform).solve(with_noise(clean.expand(4, -1, -1, -1)), 20.0)
    error = rms(result.image - clean) ** 2
    assert error < 0.5 * 20**2
    standard_error = 20**2 * (2 / result.image.numel()) ** 0.5
    assert float(result.mse.detach().mean()) == pytest.approx(error, abs=3 * standard_error)
