"""Each method's PSNR on images that scikit-image ships, so that a lost part shows anywhere."""

import numpy as np
import pytest
from skimage import data

import torchsure as ts
from benchmarks.data import add_noise, psnr

SIGMA = 25.0
IMAGES = {
    "gray": lambda: data.camera()[None, 60:220, 160:320],
    "colour": lambda: np.moveaxis(data.astronaut()[40:168, 160:288], -1, 0),
}
# In dB, gray and colour. A method that gets better raises its floor.
FLOORS = {
    "learned-let": (29.92, 30.81),
    "context-let": (29.05, 30.16),
    "nonlocal-let": (29.95, 30.89),
    "uwt-let": (28.83, 27.99),
    "interscale-let": (27.35, 29.09),
    "stein-block": (27.39, 28.97),
    "esure": (26.35, 28.56),
    "bg-map": (25.37, 27.58),
    "probshrink": (28.53, 28.87),
    "bls-gsm": (28.77, 28.29),
    "bivariate": (28.23, 27.90),
    "wiener": (26.54, 28.48),
    "bayesshrink": (26.71, 26.96),
    "sureshrink": (25.11, 25.81),
    "visushrink": (21.92, 22.45),
    "neighcoeff": (26.52, 26.36),
    "neighblock": (24.28, 24.39),
    "vector-soft": (26.21, 27.05),
}


def score(method, image):
    clean = IMAGES[image]().astype(float)
    return psnr(clean, ts.denoise(add_noise(clean, SIGMA), SIGMA, method))


@pytest.mark.parametrize("image", IMAGES)
@pytest.mark.parametrize("method", ts.methods())
def test_a_method_is_just_above_its_floor(method, image):
    floor = dict(zip(IMAGES, FLOORS[method], strict=True))[image]
    assert floor <= score(method, image) <= floor + 0.1
