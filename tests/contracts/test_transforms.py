"""What every transform promises."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._pytree import tree_leaves, tree_map

from tests.helpers import TRANSFORMS, normal, rms
from torchsure.transforms import SteerablePyramid


def flat(coefficients):
    return torch.cat([leaf.flatten() for leaf in tree_leaves(coefficients)])


@pytest.mark.parametrize("size", [(64, 64), (37, 53), (1, 1), (1, 9), (2, 3), (5, 70)])
def test_round_trip_is_exact_at_any_size(make_transform, size, device):
    transform, image = make_transform().to(device), 255 * normal(2, *size).to(device)
    torch.testing.assert_close(transform.inverse(transform(image)), image, atol=1e-10, rtol=0)


@pytest.mark.parametrize("name", TRANSFORMS)
@settings(max_examples=8, derandomize=True, deadline=None)
@given(height=st.integers(1, 40), width=st.integers(1, 40))
def test_adjoint_is_the_transpose(name, height, width):
    transform, image = TRANSFORMS[name](), normal(height, width)
    coefficients = transform(image)
    other = tree_map(lambda leaf: normal(*leaf.shape, seed=1), coefficients)
    expected = float(flat(coefficients) @ flat(other))
    assert float((image * transform.adjoint(other)).sum()) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", [name for name in TRANSFORMS if name != "block-dct"])
def test_too_many_levels_names_size_and_maximum(name):
    with pytest.raises(ValueError, match=r"37×53.*maximum is [25]"):
        TRANSFORMS[name](levels=9)(normal(37, 53))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_works_forward_and_backward(make_transform, dtype, device):
    transform = make_transform(levels=2).to(device, dtype)
    image = normal(1, 20, 24).to(device, dtype).requires_grad_()
    restored = transform.inverse(transform(image))
    restored.sum().backward()
    assert restored.dtype == dtype
    assert rms(restored - image) < 0.02
    assert rms(image.grad - 1) < 0.02


def test_casting_the_module_and_autocast_lose_no_precision(make_transform):
    transform, image = make_transform().half(), normal(20, 24)
    assert rms(transform.inverse(transform(image)) - image) < 1e-12
    with torch.autocast("cpu"):
        assert rms(transform.inverse(transform(image.float())) - image) < 1e-5


def test_gradients_of_some_bands_only(make_transform):
    transform, image = make_transform(levels=1), normal(5, 6).requires_grad_()

    def one_band(x):
        coefficients = transform(x)
        return transform.inverse(tree_map(torch.sin, coefficients)), coefficients.details[0][0]

    assert torch.autograd.gradcheck(one_band, image, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(one_band, image, fast_mode=True)


@pytest.mark.parametrize("leading", [(), (0,), (2, 0), (2, 1, 3)])
def test_leading_axes(make_transform, leading):
    transform, image = make_transform(), normal(*leading, 9, 12)
    coefficients = transform(image)
    assert coefficients.details[0].shape[:-3] == leading
    torch.testing.assert_close(transform.inverse(coefficients), image)


def test_a_large_batch_and_a_view_give_what_single_images_give(make_transform):
    transform, images = make_transform(levels=2), normal(10, 250, 256, dtype=torch.float32).mT
    last = tree_map(lambda leaf: leaf[-1], transform(images))
    torch.testing.assert_close(
        flat(last), flat(transform(images[-1].contiguous())), atol=1e-4, rtol=0
    )


def test_integers_give_float32(make_transform):
    assert make_transform()(torch.ones(8, 8, dtype=torch.uint8)).lowpass.dtype == torch.float32


def test_nan_is_counted(make_transform):
    image = normal(8, 8)
    image[0, :2] = torch.nan
    with pytest.raises(ValueError, match=r"2 NaN.*mask"):
        make_transform()(image)


def test_channels_last_is_noticed(make_transform):
    with pytest.warns(UserWarning, match="channel_axis"):
        make_transform()(normal(16, 16, 3))


def test_vmap_meta_inference_and_copies(make_transform):
    transform, images = make_transform(levels=2), normal(2, 18, 20)
    coefficients = transform(images)
    torch.testing.assert_close(flat(torch.func.vmap(transform)(images)), flat(coefficients))
    with torch.inference_mode():
        pulled = copy.deepcopy(transform).adjoint(coefficients)
    torch.testing.assert_close(pulled, transform.adjoint(coefficients))
    assert not transform.state_dict()
    transform.to("meta")
    assert transform.inverse(transform(images.to("meta"))).shape == images.shape


def test_compile_and_export(make_transform):
    transform, image = make_transform(levels=1), normal(1, 10, 12, dtype=torch.float32)
    torch.compiler.reset()
    round_trip = torch.compile(
        lambda x: transform.inverse(transform(x)), fullgraph=True, backend="eager"
    )
    torch.testing.assert_close(round_trip(image), image)
    exported = torch.export.export(transform, (image,)).module()
    torch.testing.assert_close(flat(exported(image)), flat(transform(image)))


def test_noise_statistics_agree_with_simulation(make_transform):
    transform, draws = make_transform(levels=1), 2000
    details = transform(normal(draws, 32, 32, dtype=torch.float32)).details[0]
    expected = transform.noise_statistics((32, 32))[0]
    row, column = details.shape[-2] // 2, details.shape[-1] // 2
    centre = details[..., row, column, None, None]
    around = details[..., row - 1 : row + 2, column - 1 : column + 2]
    pairs = [(around, expected.neighbours)]
    if transform.trees == 2:
        pairs.append((around.roll(around.shape[1] // 2, 1), expected.partner))
    for others, covariance in pairs:
        products = centre * others
        # Up to 600 entries are compared at once.
        assert ((products.mean(0) - covariance).abs() < 4.5 * products.std(0) / draws**0.5).all()


def test_diagonal_is_that_of_the_round_trip(make_transform):
    transform = make_transform(levels=2)
    blank = transform(torch.zeros(64, 64, dtype=torch.float64))
    for level, statistics in enumerate(transform.noise_statistics((64, 64))):
        impulse = tree_map(torch.clone, blank)
        place = (-1, *(side // 2 for side in blank.details[level].shape[1:]))
        impulse.details[level][place] = 1
        echo = transform(transform.inverse(impulse)).details[level][place]
        # The pyramid's atoms have long tails, which reach the mirrored border.
        assert float(statistics.diagonal[-1]) == pytest.approx(
            float(echo), rel=1e-2 if isinstance(transform, SteerablePyramid) else 1e-9
        )
