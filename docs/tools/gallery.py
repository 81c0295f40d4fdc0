"""Draws the pictures of "Which call for my data?", by running that page's calls on simulations."""

import re
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter, shift
from scipy.spatial import KDTree
from skimage import color, data, draw, transform

import torchsure as ts
from torchsure import plot

PAGE = Path(__file__).parents[1] / "which-call.md"
SIZE = 192
MISSING = -9999
_CALL_AND_PICTURE = re.compile(r"```python\n(.*?)```.*?\(images/gallery/([\w-]+)\.jpg\)", re.DOTALL)


def _crop(image, top, left, size):
    return image[top : top + size, left : left + size].astype(float)


def _fields(size, chance, bands):
    """(bands, size, size), from about 0 to 1: parcels that each mix five smooth spectra."""
    count = size**2 // 600
    pixels = np.indices((size, size)).reshape(2, -1).T
    parcel = KDTree(chance.uniform(0, size, (count, 2))).query(pixels, p=1)[1].reshape(size, size)
    shares = chance.dirichlet(np.full(5, 0.4), count)[parcel]
    shares *= 1 + gaussian_filter(chance.normal(0, 0.6, shares.shape), (2, 2, 0))
    spectra = np.exp(-((np.linspace(0, 4, bands)[:, None] - np.arange(5)) ** 2) / 2)
    return np.einsum("bk,hwk->bhw", spectra, shares)


def _photograph(size, chance):
    scene = _crop(data.astronaut(), 30, 130, size)
    grain = gaussian_filter(chance.normal(size=scene.shape), (0.6, 0.6, 0))
    return (scene + grain * np.sqrt(300 + 5 * scene)).clip(0, 255).round()


def _raw_frame(size, chance):
    scene = _crop(data.coffee(), 160, 230, size)
    rows, columns = np.indices((size, size))
    return chance.normal(4 * chance.poisson(scene[rows, columns, rows % 2 + columns % 2] / 4), 4)


def _fluorescence(size, chance):
    stain = _crop(color.rgb2hed(data.immunohistochemistry())[..., 2], 40, 40, size)
    stain = gaussian_filter(stain, 1) ** 2
    return chance.normal(100 + 2 * chance.poisson(1 + 29 * stain / stain.max()), 2)


def _time_lapse(size, chance):
    beads = gaussian_filter(1.0 * (chance.random((size, size)) < 0.003), 2.5)
    frames = np.stack([shift(beads, 0.3 * time, order=1, mode="nearest") for time in range(8)])
    return chance.poisson(3 + 500 * frames)[:, None].astype(float)


def _multispectral(size, chance):
    scene = chance.normal(500 + 2000 * _fields(size, chance, 6), 200)
    return np.where(np.indices((size, size)).sum(0) < size // 3, MISSING, scene)


def _hyperspectral(size, chance):
    return chance.normal(_fields(size, chance, 60), chance.uniform(0.1, 0.2, (60, 1, 1)))


def _radar(size, chance):
    power = 10 ** (1.5 * _fields(size, chance, 1)[0] - 2)
    power[chance.random(power.shape) < 3e-4] = 10
    return power * chance.gamma(4, 1 / 4, power.shape)


def _infrared(size, chance):
    return chance.normal(_crop(data.camera(), 70, 160, size) + chance.normal(0, 14, size), 6)


def _astronomy(size, chance):
    sky = gaussian_filter(_crop(data.hubble_deep_field().mean(-1), 400, 380, size), 1)
    frame = chance.normal(chance.poisson(50 + sky), 4)
    frame[chance.random(frame.shape) < 0.002] += 1000
    for start in chance.integers(8, size - 8, (size // 16, 2)):
        frame[draw.line(*start, *(start + chance.integers(-7, 8, 2)))] += 1000
    return frame


def _mri(size, chance):
    head = transform.resize(data.shepp_logan_phantom(), (size, size)).clip(max=0.5)
    return np.hypot(chance.normal(head, 0.05), chance.normal(0, 0.05, head.shape))


SIMULATIONS = {
    "photograph": _photograph,
    "raw-frame": _raw_frame,
    "fluorescence": _fluorescence,
    "time-lapse": _time_lapse,
    "multispectral": _multispectral,
    "hyperspectral": _hyperspectral,
    "radar": _radar,
    "infrared": _infrared,
    "astronomy": _astronomy,
    "mri": _mri,
}


def before_and_after(name, size=SIZE):
    """A simulated capture, and what the page's call for the picture `name` makes of it."""
    calls = {picture: call for call, picture in _CALL_AND_PICTURE.findall(PAGE.read_text())}
    noisy = SIMULATIONS[name](size, np.random.default_rng(0)).astype(np.float32)
    names = {"ts": ts, "noisy": noisy}
    exec(calls[name], names)
    return noisy, names["clean"]


def main():
    """Write every picture."""
    for name in SIMULATIONS:
        print(name)
        pair = [np.ma.masked_equal(image, MISSING) for image in before_and_after(name)]
        if name == "radar":
            pair = [10 * np.log10(power) for power in pair]
        figure = plot.comparison(*pair, channel_axis=-1 if name == "photograph" else None)
        figure.set_size_inches(6.3, 2.4)
        path = PAGE.parent / "images" / "gallery" / f"{name}.jpg"
        figure.savefig(path, dpi=120, pil_kwargs={"quality": 80, "optimize": True})


if __name__ == "__main__":
    main()
