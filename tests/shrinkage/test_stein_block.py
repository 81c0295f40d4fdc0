"""The exact search and the alternation, beside SURE computed from its definition."""

from itertools import islice

import pytest
import torch

import torchsure as ts
from tests.helpers import photo, rms, with_noise
from torchsure.shrinkage.general import GeneralRule
from torchsure.shrinkage.neighbourhood import as_neighbourhood
from torchsure.shrinkage.stein_block import SteinBlockRule
from torchsure.shrinkage.subbands import Decomposition
from torchsure.shrinkage.threshold_search import sure_threshold
from torchsure.transforms import DWT, BlockDCT, DualTree


def finest(transform, side):
    image = with_noise(photo(2, side, side, dtype=torch.float64) / 8, 1.0)[None]
    return Decomposition(transform, image, None, torch.ones(1, 2), (side, side), 1).levels()[0]


def risk(rule, bands, parameters):
    residual = bands.total((bands.values - rule.shrink(bands, parameters)).square())
    return residual + 2 * rule.divergence(bands, parameters).diagonal(0, -2, -1)


@pytest.mark.parametrize("transform", [DWT("db2", 1), DualTree("db2", 1)], ids=["dwt", "dual"])
@pytest.mark.parametrize("neighbourhood", [ts.Neighbourhood(), "rov2"], ids=["alone", "rov2"])
@pytest.mark.parametrize("exponent", [0.5, 1.0, 2.0])
def test_no_threshold_beats_the_exact_one(transform, neighbourhood, exponent):
    bands = finest(transform, 24)
    rule = GeneralRule(as_neighbourhood(neighbourhood), exponent, sure_threshold)
    exact = risk(rule, bands, rule.fit(bands))
    candidates = torch.linspace(0.01, 12, 400, dtype=torch.float64)[:, None, None]
    searched = risk(rule, bands, {"threshold": candidates}).amin(0)
    assert (exact <= searched + 1e-9).all()


@pytest.mark.parametrize("transform", [DWT("sym4", 1), DualTree("sym4", 1)], ids=["dwt", "dual"])
@pytest.mark.parametrize("linear", ["centre", "cross", "all"])
def test_the_risk_never_rises(transform, linear):
    bands, rule = finest(transform, 64), SteinBlockRule(as_neighbourhood("rov2"), linear)
    risks = torch.stack([risk(rule, bands, found) for found in islice(rule.iterate(bands), 6)])
    assert (risks.diff(dim=0) <= 1e-6).all()
    assert risks[-1].sum() < risks[0].sum()


def test_deterministic_mode_finds_the_same_threshold_without_cumsum(monkeypatch):
    bands, rule = finest(DWT("db2", 1), 22), GeneralRule(ts.Neighbourhood(), 2.0, sure_threshold)
    expected = rule.fit(bands)
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    monkeypatch.setattr(torch.Tensor, "cumsum", None)
    torch.testing.assert_close(rule.fit(bands), expected)


def test_a_reference_that_the_transform_cannot_supply():
    with pytest.raises(ValueError, match="DWT cannot supply the other tree"):
        ts.SteinBlock(neighbourhood=ts.Neighbourhood(other_tree=True))
    with pytest.raises(ValueError, match="cannot supply a parent"):
        ts.SteinBlock(transform=BlockDCT(), neighbourhood=ts.Neighbourhood(parent=True))


@pytest.mark.parametrize("method", ["stein-block", "esure", "context-let"])
def test_a_cube_with_more_bands_than_coefficients(method):
    clean = photo(198, 24, 24)
    assert rms(ts.denoise(with_noise(clean, 20.0), 20.0, method) - clean) < 6
