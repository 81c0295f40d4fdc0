import numpy as np
import pytest
import pywt
import torch
from skimage.restoration import denoise_wavelet

import torchsure as ts
from tests.helpers import normal, photo, rms, with_noise
from torchsure.shrinkage.general import Gain, exponent_of


@pytest.mark.parametrize("rule", ["soft", "hard", "garrote"])
def test_the_general_rule_gives_the_thresholds_of_pywavelets(rule):
    values = 3 * normal(100)
    ours = Gain(values.abs(), torch.tensor(2.0), exponent_of(rule)).value * values
    np.testing.assert_allclose(ours, pywt.threshold(values.numpy(), 2.0, rule), atol=1e-12)


@pytest.mark.parametrize("method", ["BayesShrink", "VisuShrink"])
def test_the_error_is_that_of_scikit_image(method):
    clean = photo(1, 256, 256, dtype=torch.float64)[0]
    noisy = with_noise(clean, 20.0)
    theirs = denoise_wavelet(noisy.numpy(), 20.0, "sym8", wavelet_levels=4, method=method)
    ours = ts.denoise(noisy, 20.0, method.lower())
    assert abs(20 * np.log10(rms(ours - clean) / rms(torch.from_numpy(theirs) - clean))) < 0.05


@pytest.mark.parametrize("method", ts.methods())
def test_pure_noise_is_removed(method):
    assert rms(ts.denoise(normal(2, 64, 64), 1.0, method)) < 0.4


def test_only_a_rule_that_jumps_has_no_error_estimate():
    noisy = with_noise(photo())
    assert ts.BayesShrink(rule="hard").solve(noisy, 20.0).mse is None
    assert ts.BayesShrink(rule="garrote").solve(noisy, 20.0).mse > 0
