import pytest
import torch
from skimage import data

import torchsure as ts
from tests.helpers import normal, photo, rms, with_noise
from torchsure.patches.groups import by_columns, by_rows_and_columns
from torchsure.patches.matching import Grouping, match, patches_of
from torchsure.support.tiles import Tile
from torchsure.transforms import UWT, BlockDCT


def test_the_members_are_the_nearest_patches():
    patches = patches_of(normal(1, 2, 12, 13), 3)
    members = match(patches, Tile.whole((10, 11)), Grouping(3, 5, 4, 20))[0]
    patches = patches.reshape(110, 18)
    references = [row * 11 + column for row in (0, 4, 8, 9) for column in (0, 4, 8, 10)]
    nearest = torch.cdist(patches[references], patches).argsort()[:, :5]
    assert torch.equal(members.sort().values, nearest.sort().values)


def test_the_filters_are_ridge_regressions():
    y, x = normal(40, 40), 2 * normal(40, 40, seed=1)
    ridge, identity = 0.88 * 40, torch.eye(40)
    rows = torch.linalg.solve(x @ x.T / ridge + identity, y)
    columns = y @ torch.linalg.inv(x.T @ x / ridge + identity)
    for noise_in, expected in ((by_columns, columns), (by_rows_and_columns, (rows + columns) / 2)):
        torch.testing.assert_close(noise_in(y[None], x[None])[0], expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("frames", "share"), [([UWT(), BlockDCT(8, 4)], 0.93), (None, 0.98)], ids=["frames", "network"]
)
def test_it_is_ahead_of_its_pilot_on_repeating_texture(frames, share):
    clean = torch.from_numpy(data.brick()[:150, :230]).float()
    noisy, model = with_noise(clean, 20.0), ts.NonlocalLET(transform=frames)
    assert isinstance(model.pilot, ts.ContextLET if frames else ts.LearnedLET)
    assert rms(model(noisy, 20.0) - clean) < share * rms(model.pilot(noisy, 20.0) - clean)


def test_where_all_patches_tie_the_result_is_finite_and_repeats():
    flat = torch.zeros(2, 60, 70)
    flat[:, 0, 0] = 1
    first, second = (ts.denoise(flat, 1.0, "nonlocal-let") for _ in range(2))
    assert torch.equal(first, second)
    assert first.abs().max() < 1


@pytest.mark.parametrize("sigma", [0.1, 1e-3])
def test_contrast_far_above_the_noise_comes_to_no_harm(sigma):
    clean = photo(3, 64, 64)
    noisy = with_noise(clean, sigma)
    assert rms(ts.denoise(noisy, sigma, "nonlocal-let") - clean) < 1.02 * rms(noisy - clean)
