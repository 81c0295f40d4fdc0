"""The depth of each axis, and the number of axes."""

import pytest
import torch

import torchsure as ts
from tests.helpers import normal, rms
from torchsure.denoisers.banded import BandDenoiser
from torchsure.transforms import DWT, UWT


@pytest.mark.parametrize("kind", [DWT, UWT])
@pytest.mark.parametrize(
    ("size", "bands"), [((5, 32, 32), [7, 7, 3, 3]), ((1, 4096), [1] * 4), ((40, 3), [3, 1, 1, 1])]
)
def test_each_axis_gets_the_depth_that_fits_it(kind, size, bands):
    transform = kind("db2", dims=len(size))
    assert [len(level) for level in transform(normal(*size)).details] == bands
    assert [len(level.variance) for level in transform.noise_statistics(size)] == bands


@pytest.mark.parametrize("kind", [DWT, UWT])
@pytest.mark.parametrize("name", ["haar", "bior2.2"])
def test_a_stack_of_one_frame_is_an_image(kind, name):
    image = normal(20, 24)
    stack, plain = kind(name, dims=3)(image[None]), kind(name)(image)
    torch.testing.assert_close([level[:, 0] for level in stack.details], list(plain.details))


@pytest.mark.parametrize("dims", [0, 4, 2.0, "3"])
def test_bad_dims_are_refused(dims):
    with pytest.raises(ValueError, match="dims must be"):
        DWT(dims=dims)


def test_coefficients_of_other_dims_are_refused():
    with pytest.raises(ValueError, match=r"dims=3; got a size of \(8, 8\)"):
        DWT(dims=3).inverse(DWT()(normal(8, 8)))


@pytest.mark.parametrize("transform", [DWT(dims=1), UWT(dims=3)], ids=["1", "3"])
def test_methods_for_images_refuse_other_dims(transform):
    makers = [
        lambda: BandDenoiser(transform, ts.BayesShrink().rule),
        lambda: ts.layers.Threshold(transform=transform),
        *(
            lambda name=name: ts.make_denoiser(name, transform=transform)
            for name in ("context-let", "uwt-let", "interscale-let", "probshrink", "stein-block")
        ),
    ]
    for make in makers:
        with pytest.raises(ValueError, match=f"needs dims=2; got dims={transform.dims}"):
            make()


@pytest.mark.parametrize(
    "method", ["context-let", "interscale-let", "stein-block", "probshrink", "bayesshrink"]
)
def test_a_single_row_is_denoised_in_depth(method):
    clean = 5 * torch.linspace(0, 8, 1024).sin()[None]
    noisy = clean + normal(1, 1024, dtype=torch.float32)
    result = ts.make_denoiser(method).solve(noisy, 1.0)
    error = rms(result.image - clean) ** 2
    assert error < 0.5 * rms(ts.denoise(noisy, 1.0, method, levels=1) - clean) ** 2
    assert float(result.mse) == pytest.approx(error, abs=3 * (2 / 1024) ** 0.5)
