import numpy as np
import pytest
import scipy.fft
import torch
from torch.utils._pytree import tree_leaves

from tests.helpers import normal
from torchsure.transforms import DWT, UWT, DualTree


@pytest.mark.parametrize(
    "bank", ["alkin-caglar", scipy.fft.dct(np.eye(3), axis=0, norm="ortho")], ids=["4", "3"]
)
@pytest.mark.parametrize(("kind", "redundancy"), [(DWT, 1), (DualTree, 2)])
def test_m_band_transforms_keep_energy(bank, kind, redundancy):
    transform, image = kind(bank, 2), normal(144, 144)
    coefficients = transform(image)
    energy = sum(leaf.square().sum() for leaf in tree_leaves(coefficients))
    torch.testing.assert_close(energy, redundancy * image.square().sum(), atol=0, rtol=1e-9)
    torch.testing.assert_close(transform.inverse(coefficients), image, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("bank", "message"),
    [
        ([[1, 1], [1, -1]], "not orthonormal"),
        ([[0.5] * 4, [0.5, -0.5] * 2], "not orthonormal"),
        ([[np.nan, 1], [1, 0]], "not orthonormal"),
        ([[1, 1], [1]], "equal length"),
        ("mexican", "not a discrete wavelet"),
    ],
)
def test_bad_banks_are_refused(bank, message):
    with pytest.raises(ValueError, match=message):
        DWT(bank)


def test_the_dual_tree_takes_no_biorthogonal_wavelet():
    with pytest.raises(ValueError, match="needs an orthonormal wavelet"):
        DualTree("bior2.2")


def test_uwt_takes_two_bands_only():
    with pytest.raises(ValueError, match="two bands"):
        UWT("alkin-caglar")
