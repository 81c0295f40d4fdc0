"""What every transform promises."""

import copy
import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from tests.helpers import TRANSFORMS, normal, rms
from torchsure.transforms import SteerablePyramid


def flat(coefficients):
    return torch.cat([leaf.flatten() for leaf in tree_leaves(coefficients)])


def sized(transform, height, width, depth=3):
    """The last `dims` of the three."""
    return (depth, height, width)[-transform.dims :]


class Operators(TorchDispatchMode):
    """Records each operator's name, and the dtypes that it gives on the meta device."""

    def __init__(self):
        super().__init__()
        self.names, self.dtypes = set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.names.add(function.overloadpacket.__name__)
        self.dtypes |= {x.dtype for x in tree_leaves(result) if torch.is_tensor(x) and x.is_meta}
        return result


@pytest.mark.parametrize("size", [(64, 64), (37, 53), (1, 1), (1, 9), (2, 3), (5, 70)])
def test_round_trip_is_exact_at_any_size(make_transform, size, device):
    transform = make_transform().to(device)
    image = 255 * normal(2, *sized(transform, *size, depth=min(size[0], 5))).to(device)
    torch.testing.assert_close(transform.inverse(transform(image)), image, atol=1e-10, rtol=0)


@pytest.mark.parametrize("name", TRANSFORMS)
@settings(max_examples=8, derandomize=True, deadline=None)
@given(height=st.integers(1, 40), width=st.integers(1, 40))
def test_adjoint_is_the_transpose(name, height, width):
    transform = TRANSFORMS[name]()
    image = normal(*sized(transform, height, width, depth=5 + width % 4)).movedim(0, -1)
    coefficients = transform(image)
    other = tree_map(lambda leaf: normal(*leaf.shape, seed=1), coefficients)
    expected = float(flat(coefficients) @ flat(other))
    assert float((image * transform.adjoint(other)).sum()) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", [name for name in TRANSFORMS if name != "block-dct"])
def test_too_many_levels_names_size_and_maximum(name):
    with pytest.raises(ValueError, match=r"(37×|of )53.*maximum is [25]"):
        TRANSFORMS[name](levels=9)(normal(3, 37, 53))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_works_forward_and_backward(make_transform, dtype, device):
    transform = make_transform(levels=2).to(device, dtype)
    image = normal(1, *sized(transform, 20, 24)).to(device, dtype).requires_grad_()
    restored = transform.inverse(transform(image))
    restored.sum().backward()
    assert restored.dtype == dtype
    assert rms(restored - image) < 0.02
    assert rms(image.grad - 1) < 0.02


def test_casting_the_module_and_autocast_lose_no_precision(make_transform):
    transform, image = make_transform().half(), normal(2, 20, 24)
    assert rms(transform.inverse(transform(image)) - image) < 1e-12
    with torch.autocast("cpu"):
        assert rms(transform.inverse(transform(image.float())) - image) < 1e-5


def test_gradients_of_some_bands_only(make_transform):
    transform = make_transform(levels=1)
    image = normal(*sized(transform, 5, 6)).requires_grad_()

    def one_band(x):
        coefficients = transform(x)
        return transform.inverse(tree_map(torch.sin, coefficients)), coefficients.details[0][0]

    assert torch.autograd.gradcheck(one_band, image, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(one_band, image, fast_mode=True)


@pytest.mark.parametrize("leading", [(), (0,), (2, 0), (2, 1, 3)])
def test_leading_axes(make_transform, leading):
    transform = make_transform()
    image = normal(*leading, *sized(transform, 9, 12))
    coefficients = transform(image)
    assert coefficients.details[0].shape[: -transform.dims - 1] == leading
    torch.testing.assert_close(transform.inverse(coefficients), image)


def test_a_large_batch_and_a_view_give_what_single_images_give(make_transform):
    transform = make_transform(levels=2)
    size = {1: (64_000,), 2: (250, 256), 3: (25, 40, 64)}[transform.dims]
    images = normal(*size[::-1], 10, dtype=torch.float32).permute(*range(len(size), -1, -1))
    last = tree_map(lambda leaf: leaf[-1], transform(images))
    torch.testing.assert_close(
        flat(last), flat(transform(images[-1].contiguous())), atol=1e-4, rtol=0
    )


def test_integers_give_float32(make_transform):
    assert make_transform()(torch.ones(8, 8, 8, dtype=torch.uint8)).lowpass.dtype == torch.float32


def test_nan_is_counted(make_transform):
    image = normal(8, 8, 8)
    image[0, 0, :2] = torch.nan
    with pytest.raises(ValueError, match=r"2 NaN.*mask"):
        make_transform()(image)


@pytest.mark.parametrize("name", [name for name in TRANSFORMS if not name.endswith("1d")])
def test_channels_last_is_noticed(name):
    transform = TRANSFORMS[name]()
    with pytest.warns(UserWarning, match="channel_axis"):
        transform(normal(*sized(transform, 16, 16), 3))


def test_too_few_axes_or_samples_are_refused(make_transform):
    transform = make_transform()
    for shape in (sized(transform, 8, 8)[1:], sized(transform, 8, 0)):
        with pytest.raises(ValueError, match=rf"dims={transform.dims}.*got shape"):
            transform(torch.zeros(shape))


def test_vmap_meta_inference_and_copies(make_transform):
    transform = make_transform(levels=2)
    images = normal(2, *sized(transform, 18, 20))
    coefficients = transform(images)
    torch.testing.assert_close(flat(torch.func.vmap(transform)(images)), flat(coefficients))
    with torch.inference_mode():
        pulled = copy.deepcopy(transform).adjoint(coefficients)
    torch.testing.assert_close(pulled, transform.adjoint(coefficients))
    assert not transform.state_dict()
    transform.to("meta")
    assert transform.inverse(transform(images.to("meta"))).shape == images.shape


def test_adjoint_and_statistics_need_no_autograd(make_transform):
    transform = make_transform(levels=2)
    size = sized(transform, 18, 20)
    coefficients = transform(normal(*size))
    expected = transform.adjoint(coefficients), transform.noise_statistics(size)
    with torch.inference_mode(), pytest.MonkeyPatch.context() as patch:
        patch.delattr(torch.func, "vjp")
        patch.delattr(torch.autograd, "grad")
        found = transform.adjoint(coefficients), transform.noise_statistics(size)
    torch.testing.assert_close(found, expected)


def test_float32_needs_no_float64_and_nothing_nondeterministic(make_transform):
    transform = make_transform(levels=2).to("meta")
    image = torch.empty(sized(transform, 17, 20), device="meta", requires_grad=True)
    with Operators() as seen:
        coefficients = transform(image)
        (transform.inverse(coefficients) + transform.adjoint(coefficients)).sum().backward()
        transform.noise_statistics(image.shape, like=image)
    assert torch.float32 in seen.dtypes
    assert not seen.dtypes & {torch.float64, torch.complex128}
    # The families that `torch.use_deterministic_algorithms` lists as refused on CUDA.
    refused = "cumsum|median|histc|bincount|reflection_pad|pool|upsample|grid_sampler|^put"
    assert not [name for name in seen.names if re.search(refused, name)]


def test_compile_and_export(make_transform):
    transform = make_transform(levels=1)
    image = normal(1, *sized(transform, 10, 12), dtype=torch.float32)
    torch.compiler.reset()
    round_trip = torch.compile(
        lambda x: transform.inverse(transform(x)), fullgraph=True, backend="eager"
    )
    torch.testing.assert_close(round_trip(image), image)
    exported = torch.export.export(transform, (image,)).module()
    torch.testing.assert_close(flat(exported(image)), flat(transform(image)))


def test_noise_statistics_agree_with_simulation(make_transform):
    transform, draws = make_transform(levels=1), 2000
    size = (10, 10, 10) if transform.dims == 3 else sized(transform, 32, 32)
    details = transform(normal(draws, *size, dtype=torch.float32)).details[0]
    expected = transform.noise_statistics(size)[0]
    middle = [side // 2 for side in details.shape[2:]]
    centre = details[..., *(slice(at, at + 1) for at in middle)]
    around = details[..., *(slice(at - 1, at + 2) for at in middle)]
    pairs = [(around, expected.neighbours)]
    if transform.trees == 2:
        pairs.append((around.roll(around.shape[1] // 2, 1), expected.partner))
    for others, covariance in pairs:
        products = centre * others
        # Up to 600 entries are compared at once.
        assert ((products.mean(0) - covariance).abs() < 4.5 * products.std(0) / draws**0.5).all()


def test_diagonal_is_that_of_the_round_trip(make_transform):
    transform = make_transform(levels=2)
    size = (2, 16, 16) if transform.dims == 3 else sized(transform, 64, 64)
    blank = transform(torch.zeros(size, dtype=torch.float64))
    for level, statistics in enumerate(transform.noise_statistics(size)):
        impulse = tree_map(torch.clone, blank)
        place = (-1, *(side // 2 for side in blank.details[level].shape[1:]))
        impulse.details[level][place] = 1
        echo = transform(transform.inverse(impulse)).details[level][place]
        # The pyramid's atoms have long tails, which reach the mirrored border.
        assert float(statistics.diagonal[-1]) == pytest.approx(
            float(echo), rel=1e-2 if isinstance(transform, SteerablePyramid) else 1e-9
        )
