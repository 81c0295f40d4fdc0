"""Images unlike photographs, on which a trained network could do harm. Each is (C, H, W)."""

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage import data


def stars(side=256, count=150, seed=0):
    generator = np.random.default_rng(seed)
    image = np.zeros((side, side))
    image[tuple(generator.integers(side, size=(2, count)))] = generator.pareto(1.5, count) + 0.1
    return gaussian_filter(image, 0.8)[None]


def checkerboard(side=256, square=8):
    return (np.add(*(np.indices((side, side)) // square)) % 2)[None]


def sixteen_bit(side=256):
    """A smooth ramp over the whole range, with detail of a few counts on it."""
    ramp = np.linspace(0, 250, side)[:, None] * np.linspace(200, 255, side)
    return (ramp + data.camera()[:side, -side:] / 4).round()[None]


IMAGES = {
    "stars": stars,
    "stars, 512×512": lambda: stars(512, 25),
    "deep field, 448×448": lambda: np.moveaxis(data.hubble_deep_field()[:448, :448], -1, 0),
    "text": lambda: data.page()[None],
    "checkerboard": checkerboard,
    "checkerboard, 448×448": lambda: checkerboard(448),
    "phantom": lambda: data.shepp_logan_phantom()[None],
    "16-bit": sixteen_bit,
    "colour wheel": lambda: np.moveaxis(data.colorwheel()[:256, :256], -1, 0),
    "photograph": lambda: data.camera()[None, 100:356, 100:356],
}
SHARES = (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0)
"""σ, as shares of the image's range."""
