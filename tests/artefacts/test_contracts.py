"""What both modules promise of any input."""

import pytest
import torch

import torchsure as ts
from benchmarks.emulation import NoFloat64
from tests.helpers import normal, photo, rms, seeded, with_noise
from torchsure.artefacts import removal

MODULES = pytest.mark.parametrize("module", [ts.Destripe(), ts.Despike()], ids=str)


def spoilt(channels=2, height=64, width=128):
    image = with_noise(photo(channels, height, width), 3.0) + 8 * normal(width, seed=1).float()
    image[..., 40] = 0
    return image + 900 * (torch.rand(image.shape, generator=seeded()) < 0.004)


@MODULES
@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0), (257, 0), (1, 10_000), (1e12, 0)])
def test_units_and_offsets_change_nothing(module, scale, offset):
    image = spoilt()
    assert rms((module(image * scale + offset) - offset) / scale - module(image)) < 0.05
    assert rms(module(image) - image) > 5


@MODULES
def test_masked_values_take_no_part_and_come_back(module):
    image, mask = spoilt(), torch.ones(64, 128, dtype=torch.bool)
    mask[:20, :50] = mask[:, 90] = False
    first, second = (module(image.where(mask, x), mask=mask) for x in (torch.nan, 1e6))
    assert torch.equal(first[:, mask], second[:, mask])
    assert first[:, ~mask].isnan().all()
    assert rms((first - module(image))[:, mask]) < 0.3 * rms(module(image) - image)
    with pytest.raises(ValueError, match="NaN"):
        module(image.where(mask, torch.nan))


@MODULES
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 1, 40), (3, 17, 33), (0, 1, 20, 20), (2, 2, 1, 20, 31)]
)
def test_constant_images_of_any_shape_come_back(module, shape):
    image = torch.full(shape, 7, dtype=torch.uint8)
    torch.testing.assert_close(module(image), image.float(), rtol=0, atol=0)


@MODULES
def test_layouts_and_dtypes(module):
    image = spoilt()
    last = module(image.movedim(0, -1).double(), channel_axis=-1)
    assert (last.dtype, module(image.half()).dtype) == (torch.float64, torch.float16)
    assert rms(last.movedim(-1, 0) - module(image)) < 0.01


@MODULES
def test_gradients_pass_through_all_but_what_was_filled(module):
    image = spoilt().requires_grad_()
    module(image).sum().backward()
    assert (image.grad == 0).any()
    assert image.grad.mean().item() == pytest.approx(1, abs=0.01)


@MODULES
def test_tiles_leave_no_seams(module, monkeypatch):
    image = spoilt(1, 450, 500)
    whole = module(image)
    monkeypatch.setattr(removal, "_TILE_VALUES", 1)
    assert sum(map(len, removal.tiles_of(image.shape))) > 2
    torch.testing.assert_close(module(image), whole, rtol=0, atol=1e-3)


def test_runs_of_lines_suffice_in_a_large_image():
    noise, pattern = normal(8, 400, 300).float(), normal(300, seed=1).float()
    assert len(removal.sampled_lines(400, 8)) < 400
    assert rms(ts.Destripe()(noise + pattern) - noise) < 0.25


@MODULES
def test_vmap_determinism_and_the_meta_device(module):
    images = torch.stack([spoilt(1), photo(1, 64, 128)])
    expected = module(images)
    torch.testing.assert_close(torch.vmap(module)(images[:, None])[:, 0], expected)
    torch.use_deterministic_algorithms(True)
    try:
        torch.testing.assert_close(module(images), expected, rtol=0, atol=0.01)
    finally:
        torch.use_deterministic_algorithms(False)
    with NoFloat64():
        assert module(images.to("meta")).shape == expected.shape
