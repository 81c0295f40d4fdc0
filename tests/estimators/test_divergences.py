"""Every closed-form divergence beside the trace of the full Jacobian."""

from functools import partial

import pytest
import torch

import torchsure as ts
from tests.helpers import jacobian_blocks, photo, with_noise
from torchsure.denoisers.whitened_images import ImageInfo, WhitenedImages
from torchsure.support.tiles import Tile
from torchsure.transforms import DTCWT, DWT, UWT, BlockDCT, DualTree, SteerablePyramid

EVERYTHING = ts.Neighbourhood(channels=True, window=3, other_tree=None, parent=True)


def white(pixels):
    return WhitenedImages(
        pixels, None, ImageInfo(torch.ones_like(pixels[:, :, 0, 0]), pixels.shape[-2:], 0.0)
    )


def unit_noise(*shape):
    return with_noise(photo(*shape, dtype=torch.float64) / 20 - 6, 1.0)[None]


def let_divergences(method, *shape):
    pixels, whole = unit_noise(*shape), Tile.whole(shape[1:])
    equations = method.gather(white(pixels), whole)
    weights = method.fit(equations, white(pixels).info).weights
    closed = method.divergence(equations, weights, white(pixels).info)[0]
    return closed, jacobian_blocks(lambda x: method.remove(white(x), whole, weights), pixels)


def layer_divergences(layer, *shape):
    torch.manual_seed(0)
    with torch.no_grad():
        for parameter in layer.double().parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    pixels = unit_noise(*shape)
    closed = layer.estimate(white(pixels), with_divergence=True).divergence[0].detach()
    return closed, jacobian_blocks(
        lambda x: layer.estimate(white(x), with_divergence=False).removed, pixels
    ).detach()


@pytest.mark.parametrize("size", [(9, 14), (1, 6)])
@pytest.mark.parametrize(
    "method",
    [
        ts.UWTLET(),
        ts.UWTLET(solution="in-band"),
        ts.UWTLET(transform=UWT(border="periodic")),
        ts.ContextLET(),
        ts.ContextLET(transform=[UWT(), BlockDCT(4, 2)]),
        ts.ContextLET(transform=BlockDCT(4, 1)),
    ],
    ids=["uwt-let", "in-band", "periodic", "context-let", "haar-and-dct", "dct"],
)
def test_gated_expansions_are_exact_at_any_size(method, size):
    closed, exact = let_divergences(method, 2, *size)
    torch.testing.assert_close(closed.diagonal(), exact.diagonal(), atol=1e-8, rtol=0)


def test_interscale_is_exact():
    torch.testing.assert_close(
        *let_divergences(ts.InterscaleLET(levels=2), 2, 16, 12), atol=1e-8, rtol=0
    )


def test_context_let_on_the_dual_tree_is_exact():
    closed, exact = let_divergences(ts.ContextLET(transform=DualTree("db2", 2)), 1, 16, 16)
    torch.testing.assert_close(closed, exact, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    "transform",
    [DWT("db2", 2), DualTree("db2", 2), UWT("db2", 2, border="periodic")],
    ids=["dwt", "dual-tree", "uwt"],
)
@pytest.mark.parametrize(
    "make",
    [
        ts.layers.Threshold,
        partial(ts.layers.Threshold, rule="general", neighbourhood="rov2"),
        partial(ts.layers.Threshold, rule="garrote", neighbourhood=ts.Neighbourhood(window=3)),
        ts.layers.SteinBlockShrinkage,
        partial(
            ts.layers.SteinBlockShrinkage, neighbourhood=ts.Neighbourhood(window=3), linear="all"
        ),
        ts.layers.BernoulliGaussianShrinkage,
    ],
    ids=["soft", "general", "window", "stein-block", "one-channel", "bernoulli-gaussian"],
)
def test_band_rules_are_exact_with_periodic_borders(make, transform):
    torch.testing.assert_close(
        *layer_divergences(make(2, transform=transform), 2, 16, 16), atol=1e-8, rtol=0
    )


def test_the_parent_is_exact_in_an_undecimated_transform():
    transform = UWT("db2", 2, border="periodic")
    layer = ts.layers.SteinBlockShrinkage(
        transform=transform, neighbourhood=EVERYTHING, linear="all"
    )
    torch.testing.assert_close(*layer_divergences(layer, 1, 16, 16), atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    "transform", [DWT("sym8", 2), DualTree("sym8", 2)], ids=["dwt", "dual-tree"]
)
def test_odd_sides_are_off_by_no_more_than_documented(transform):
    layer = ts.layers.Threshold(transform=transform, rule="garrote")
    closed, exact = layer_divergences(layer, 1, 31, 33)
    assert abs(closed - exact) < 0.005 * 31 * 33


@pytest.mark.parametrize(
    "transform",
    [DWT("db2", 2, border="symmetric"), UWT("db2", 2), DTCWT(2), SteerablePyramid(4, 2)],
    ids=["dwt", "uwt", "dtcwt", "steerable"],
)
def test_mirrored_borders_steer_the_weights_by_no_more_than_documented(transform):
    method = ts.UWTLET(transform=transform)
    closed, exact = let_divergences(method, 1, 31, 33)
    assert not method.has_closed_form
    assert abs(closed - exact) < 0.05 * 31 * 33


def test_the_equations_of_tiles_add_up():
    method, image = ts.ContextLET(transform=[UWT(), BlockDCT(4, 2)]), white(unit_noise(2, 30, 41))
    whole = Tile.whole((30, 41))
    parts = [method.gather(image, tile) for row in whole.grid(100) for tile in row]
    assert len(parts) > 4
    total = [sum(pieces) for pieces in zip(*parts, strict=True)]
    torch.testing.assert_close(total, list(method.gather(image, whole)))
