"""Stripes of known offsets and gains go, and a scene's own lines stay."""

import pytest
import torch

import torchsure as ts
from tests.helpers import normal, photo, rms, with_noise
from torchsure.artefacts.stripes import has_plain_stripes

EVEN = with_noise(photo(1, 192, 192), 3.0)
UNIT = normal(192, seed=1, dtype=torch.float32)
destripe = ts.Destripe()


def is_plain(image):
    return has_plain_stripes(image[None], image[None].isfinite()).item()


def behind_a_filter(image, gains=(1.0, 0.7, 0.7, 0.4)):
    return image * torch.tensor(gains).view(2, 2).tile(image.shape[-2] // 2, image.shape[-1] // 2)


@pytest.mark.parametrize(
    "striped",
    [
        pytest.param(EVEN + 10 * UNIT, id="columns"),
        pytest.param(EVEN + 10 * UNIT[:, None], id="rows"),
        pytest.param(EVEN + 10 * UNIT + 10 * UNIT.flip(0)[:, None], id="both"),
        pytest.param(EVEN * (1 + 0.1 * UNIT), id="gains"),
        pytest.param(EVEN + 10 * UNIT[:16].tile(12), id="16 detectors"),
        pytest.param(EVEN + 10 * (-1) ** torch.arange(192), id="odd and even"),
        pytest.param(EVEN + 40 * (torch.arange(192) % 50 == 20), id="a few lines"),
        pytest.param(EVEN + 0.3 * (EVEN + 100) * (torch.arange(192) % 50 == 20), id="a few gains"),
    ],
)
def test_stripes_go(striped):
    # No method can tell the pattern's mean from the scene's.
    assert (destripe(striped) - EVEN).std() < 0.4 * (striped - EVEN).std()
    assert is_plain(striped)


@pytest.mark.parametrize("value", [0.0, 120.0, 4000.0])
@pytest.mark.parametrize("width", [1, 3])
def test_dead_lines_are_filled_and_nothing_else_changes(value, width):
    broken = EVEN.clone()
    broken[..., 70 : 70 + width] = value
    mended = destripe(broken)
    assert rms(mended - EVEN) < 0.3 * rms(broken - EVEN)
    assert torch.equal(mended[broken == EVEN], EVEN[broken == EVEN])


def test_each_band_has_its_own_pattern():
    bands = torch.cat([EVEN + 10 * UNIT, EVEN, EVEN - 10 * UNIT[:, None]])
    torch.testing.assert_close(destripe(bands), destripe(bands[:, None])[:, 0])
    assert torch.equal(destripe(bands)[1], EVEN[0])


def scenes_with_lines():
    columns, rows = torch.arange(192), torch.arange(192)[:, None]
    yield EVEN
    yield EVEN + 80 * (columns % 6 < 2) * (rows > 40)  # a fence
    yield EVEN + 80 * (columns > 50) * (columns < 120)  # a tower
    yield EVEN + 80 * (columns == 50) * (rows > 60)  # a mast
    yield (
        EVEN + (60 + 30 * (columns / 9).sin()) * (-((rows - 100 - (columns / 5).sin()) ** 2)).exp()
    )  # a shore
    yield EVEN + 80 * (rows % 4 == 0) * (columns % 24 < 15)  # shutters
    yield behind_a_filter(EVEN)
    yield torch.poisson(EVEN.clamp(min=0) / 5000, torch.Generator().manual_seed(0))
    yield EVEN * (columns > 2) * (rows < 170)  # a surround


@pytest.mark.parametrize("scene", list(scenes_with_lines()))
def test_a_scene_without_stripes_comes_back_exactly(scene):
    assert torch.equal(destripe(scene), scene)
    assert not is_plain(scene)


def test_a_chart_with_many_long_edges_loses_only_its_stripes():
    inside = torch.arange(192) % 16 > 3
    levels = 100 + 20 * normal(12, 12, dtype=torch.float32)
    patches = levels.repeat_interleave(16, 0).repeat_interleave(16, 1) * inside * inside[:, None]
    chart = with_noise(patches[None], 3.0)
    assert (destripe(chart + 10 * UNIT) - chart).std() < 10


def test_a_raw_mosaic_loses_its_stripes_and_keeps_its_colours():
    raw = behind_a_filter(EVEN)
    assert rms(destripe(raw + 10 * UNIT[:, None]) - raw) < 5


def test_a_saturated_area_is_given_no_stripes():
    striped = EVEN + 10 * UNIT
    striped[:, :50, 30:150] = 300
    even = destripe(striped)
    assert (even[:, :50, 30:150] == 300).all()
    assert rms((even - EVEN)[:, 50:]) < 4


def test_a_stack_shares_a_pattern_too_faint_for_one_frame():
    frames = 10 * normal(16, 1, 64, 192, dtype=torch.float32)
    assert rms(destripe(frames + 1.5 * UNIT) - frames) > 1.2
    removed = frames + 1.5 * UNIT - destripe(frames + 1.5 * UNIT, stack_axis=0)
    assert rms(removed - 1.5 * UNIT) < 0.8
    assert rms(removed - removed[0]) < 1e-3


def test_frames_with_patterns_of_their_own_lose_them_in_a_stack_too():
    striped = EVEN + 10 * normal(3, 1, 192, 1, seed=2, dtype=torch.float32)
    assert rms(destripe(striped, stack_axis=0) - EVEN) < 4
