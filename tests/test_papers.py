"""One entry of each paper's table; `make papers` repeats them all."""

import pytest

import torchsure as ts
from benchmarks import published
from benchmarks.data import load
from benchmarks.papers import mean_psnr
from tests.helpers import needs_data

pytestmark = needs_data
AT_25 = published.SIGMAS.index(25)


@pytest.mark.parametrize(
    ("method", "slack"),
    [("uwt-let", 0.1), ("probshrink", 0.25), ("bivariate", 0.25), ("bls-gsm", 0.25)],
)
def test_blu_2007(method, slack):
    ours = mean_psnr(ts.make_denoiser(method), load("gray/peppers.png"), 25)
    assert ours > published.BLU_2007[method]["peppers"][AT_25] - slack


def test_luisier_2008():
    ours = mean_psnr(ts.InterscaleLET(), load("color/house.png"), 25)
    assert ours > published.LUISIER_2008["interscale-let"]["house"][AT_25] - 0.15


@pytest.mark.parametrize(
    ("method", "image", "printed"),
    [
        ("uwt-let", "gray/peppers", published.BLU_2007["uwt-let"]["peppers"]),
        ("interscale-let", "color/house", published.LUISIER_2008["interscale-let"]["house"]),
        ("probshrink", "color/house", published.LUISIER_2008["probshrink, undecimated"]["house"]),
    ],
)
def test_a_published_form_gives_the_printed_figure(method, image, printed):
    ours = mean_psnr(ts.make_denoiser(method, published=True), load(f"{image}.png"), 25, draws=2)
    assert ours == pytest.approx(printed[AT_25], abs=0.15)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("bayesshrink", {}),
        ("probshrink", {"transform": ts.transforms.DWT("sym8", 5), "context": "subband"}),
    ],
)
def test_pizurica_2006(method, options):
    ours = mean_psnr(ts.make_denoiser(method, **options), load("gray/boat.png"), 25)
    assert ours > published.PIZURICA_2006[method]["boat"][-1] - 0.1
