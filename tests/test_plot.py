import numpy as np
import pytest
import torch

import torchsure as ts
from torchsure import plot
from torchsure.transforms.coefficients import Coefficients


def noise(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def panels(figure):
    return [np.asarray(axes.images[0].get_array()) for axes in figure.axes]


def test_the_mosaic_has_every_band():
    figure = plot.coefficients(ts.transforms.DWT("haar", levels=2)(noise(2, 3, 16, 24)))
    shapes = [panel.shape[:2] for panel in panels(figure)]
    assert shapes == [(8, 12)] * 3 + [(4, 6)] * 4
    assert figure.axes[-1].get_title() == "lowpass"


def test_complex_bands_show_their_magnitude():
    band = noise(1, 8, 8, dtype=torch.complex64)
    shown = panels(plot.coefficients(Coefficients(noise(2, 8, 8), (band,), (16, 16))))[0]
    assert np.corrcoef(shown[..., 0].ravel(), band.abs().ravel())[0, 1] > 0.99


@pytest.mark.parametrize("leading", [(), (1,), (2,), (3,), (7,), (2, 3)])
def test_comparison_takes_any_channels_and_leaves_nan_blank(leading):
    noisy = noise(*leading, 8, 9)
    noisy[..., 2, 3] = torch.nan
    before, after, removed = panels(plot.comparison(noisy.requires_grad_(), noisy / 2))
    for panel in before, after, removed:
        assert np.argwhere(panel[..., 3] == 0).tolist() == [[2, 3]]
    assert after[..., 0].std() < before[..., 0].std()


def test_integers_do_not_wrap_around():
    noisy, denoised = np.uint8([[0, 9, 5]]), np.uint8([[2, 7, 5]])
    assert panels(plot.comparison(noisy, denoised))[2][0, :, 0].tolist() == [0, 1, 0.5]


@pytest.mark.parametrize("value", [3.0, np.nan])
def test_a_blank_image_is_drawn(value):
    image = np.full((8, 9, 3), value)
    assert np.isfinite(panels(plot.comparison(image, image, channel_axis=-1))).all()


def test_shapes_must_agree():
    with pytest.raises(ValueError, match="shapes differ"):
        plot.comparison(noise(8, 9), noise(9, 8))


def test_the_curve_is_the_rule_and_a_notebook_can_show_it():
    figure = plot.curve(torch.nn.Softshrink(2), limit=5)
    x, y = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, x - x.clip(-2, 2))
    assert (x[0], x[-1]) == (-5, 5)
    assert figure._repr_png_().startswith(b"\x89PNG")
