"""The small terms of `mse`, which only many draws or many bands can show."""

import pytest
import torch

import torchsure as ts
from tests.helpers import assert_mean_is_zero, normal, photo, rms, with_noise

SIGMA = 20.0


def test_mse_pays_for_the_weights_that_were_fitted():
    clean = photo(1, 16, 16)
    noisy = with_noise(clean.expand(600, -1, -1, -1), SIGMA)
    result = ts.ContextLET(levels=2).solve(noisy, SIGMA)
    assert_mean_is_zero(result.mse - (result.image - clean).square().mean((1, 2, 3)))


@pytest.fixture(scope="module")
def cube():
    """Thirty strong components, of which a method sees 16; and the result."""
    clean = torch.einsum("ck,khw->chw", normal(60, 30, seed=1), 15 * normal(30, 64, 64, seed=2))
    return clean, ts.Wiener().solve(with_noise(clean, SIGMA), SIGMA)


def test_components_beyond_the_sixteenth_keep_their_signal(cube):
    clean, result = cube
    # Keeping the 30 as they are, and nothing else, would leave half of the noise's variance.
    assert rms(result.image - clean) ** 2 < 0.52 * SIGMA**2


def test_mse_counts_the_components_beyond_the_sixteenth(cube):
    clean, result = cube
    assert float(result.mse) == pytest.approx(rms(result.image - clean) ** 2, rel=0.03)
