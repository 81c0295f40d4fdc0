import math

import pytest
import torch
from torch.utils._pytree import tree_map

from tests.helpers import normal
from torchsure.transforms import DWT, UWT, BlockDCT, DualTree, SteerablePyramid, Transform


def atom(transform, level, band, size=128):
    impulse = transform(torch.zeros(size, size, dtype=torch.float64))
    impulse = tree_map(torch.clone, impulse)
    middle = impulse.details[level].shape[-1] // 2
    impulse.details[level][band, middle, middle] = 1
    return transform.adjoint(impulse)


@pytest.mark.parametrize("wavelet", ["sym8", "alkin-caglar"])
def test_the_primal_tree_is_the_dwt(wavelet):
    image = normal(32, 48)
    ours, plain = DualTree(wavelet, 2)(image), DWT(wavelet, 2)(image)
    torch.testing.assert_close(ours.lowpass[0], plain.lowpass)
    torch.testing.assert_close(ours.details[1][0], plain.details[1][0])


@pytest.mark.parametrize(
    ("wavelet", "level"), [("sym8", 0), ("sym8", 2), ("alkin-caglar", 0), ("alkin-caglar", 1)]
)
def test_the_trees_form_an_analytic_wavelet(wavelet, level):
    transform = DualTree(wavelet, level + 1)
    # Band 0 is highpass down the columns only; summing the rows leaves that 1-D wavelet.
    primal, dual = (atom(transform, level, band).sum(1) for band in (0, transform.dilation**2 - 1))
    power = torch.fft.fft(primal + 1j * dual).abs().square()
    assert power[65:].sum() < 1e-3 * power[1:64].sum()


@pytest.mark.parametrize(
    ("wavelet", "band", "frequency"), [("sym8", 2, 3 / 16), ("alkin-caglar", 4, 3 / 64)]
)
def test_mixed_bands_separate_the_diagonals(wavelet, band, frequency):
    transform, places = DualTree(wavelet, 2), torch.arange(128, dtype=torch.float64)
    energies = []
    for sign in (1, -1):
        stripes = torch.cos(2 * math.pi * frequency * (places[:, None] + sign * places))
        energies.append(
            transform(stripes).details[1].unflatten(0, (2, -1))[:, band].square().sum((1, 2))
        )
    rising, falling = energies
    assert rising[1] > 1e6 * rising[0]
    assert falling[0] > 1e6 * falling[1]


@pytest.mark.parametrize(
    "transform",
    [
        DualTree("db2", 3),
        DualTree("alkin-caglar", 2),
        SteerablePyramid(4, 3, border="periodic"),
        UWT("db2", 3),
        UWT("db3", 2, border="periodic"),
        BlockDCT(4, 2),
    ],
    ids=["2-band", "4-band", "steerable", "uwt", "periodic-uwt", "dct"],
)
def test_closed_form_statistics_equal_those_read_from_atoms(transform, monkeypatch):
    if not isinstance(transform, UWT):
        monkeypatch.setattr(transform, "support", lambda level: 128)
    like = torch.empty(0, dtype=torch.float64)
    measured = Transform.level_statistics(
        transform, (128, 128), transform.depth((128, 128)), 1, like
    )
    for ours, theirs in zip(transform.noise_statistics((128, 128)), measured, strict=True):
        torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-4)
