import pytest
import torch
from skimage import data

import torchsure as ts
from tests.helpers import normal, photo, rms, with_noise
from torchsure.shrinkage.patch_groups import group_noise
from torchsure.shrinkage.patch_matching import Grouping, match, patches_of
from torchsure.support.tiles import Tile


def test_the_members_are_the_nearest_patches():
    planes = normal(1, 12, 13)
    members = match(planes, Tile.whole((10, 11)), Grouping(3, 5, 4, 20))[0]
    patches = patches_of(planes, 3).flatten(0, 2)
    references = [row * 11 + column for row in (0, 4, 8, 9) for column in (0, 4, 8, 10)]
    nearest = torch.cdist(patches[references], patches).argsort()[:, :5]
    assert torch.equal(members.sort().values, nearest.sort().values)


def test_one_group_gives_the_mean_of_the_two_wiener_filters():
    noisy, pilot, ridge = normal(1, 1, 3, 4), 2 * normal(1, 1, 3, 4, seed=1), 0.87 * 18**0.5
    x, y = (patches_of(image[0], 3).flatten(0, 2) for image in (pilot, noisy))
    x, y = x - x.mean(), y - x.mean()
    by_rows = torch.linalg.solve(x @ x.T / ridge + torch.eye(2), y)
    by_columns = y @ torch.linalg.inv(x.T @ x / ridge + torch.eye(9))
    left = ((by_rows + by_columns) / 2)[0].view(3, 3)[:, 0]
    removed = group_noise(noisy, pilot, Grouping(3, 2, 1, 5))
    torch.testing.assert_close(removed[0, 0, :, 0], left, atol=1e-3, rtol=0)


def test_it_is_ahead_of_its_pilot_on_repeating_texture():
    clean = torch.from_numpy(data.brick()[:150, :230]).float()
    noisy, model = with_noise(clean, 20.0), ts.NonlocalLET()
    assert rms(model(noisy, 20.0) - clean) < 0.93 * rms(model.pilot(noisy, 20.0) - clean)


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
