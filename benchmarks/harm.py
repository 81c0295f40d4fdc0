"""Does a blind call do harm, and does it say so? python -m benchmarks.harm [SECTION ...]"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage
from skimage import data

import torchsure as ts
from benchmarks.data import ROOT, add_noise, load, psnr, suite
from benchmarks.report import run_sections, table

SIDE = 192
SHARES = (0.1, 0.25, 0.6)
"""Of each channel's standard deviation, which the noise has."""


class Outcome(NamedTuple):
    name: str
    share: float
    gain: float  # in dB
    understated: float  # by how many dB `mse` is below the true error
    reliable: bool

    @property
    def harmed(self) -> bool:
        return self.gain < -0.5

    @property
    def idle(self) -> bool:
        return self.share == max(SHARES) and abs(self.gain) < 0.5

    @property
    def misreported(self) -> bool:
        return self.reliable and abs(self.understated) > 3


def halved(image):
    """Binning lowers a scene's own noise, whose removal would count as harm."""
    image = np.array(image, float, ndmin=3)
    channels, height, width = (n // step for n, step in zip(image.shape, (1, 2, 2), strict=True))
    return image[:, : 2 * height, : 2 * width].reshape(channels, height, 2, width, 2).mean((2, 4))


def raw_frame(rgb):
    """(1, H, W): linear light behind a Bayer filter, with no white balance."""
    red, green, blue = 255 * (rgb / 255) ** 2.2
    frame = green.copy()
    frame[::2, ::2], frame[1::2, 1::2] = 0.5 * red[::2, ::2], 0.6 * blue[1::2, 1::2]
    return frame[None]


def star_field(side=SIDE, count=400):
    chance, sky = np.random.default_rng(0), np.zeros(side * side)
    sky[chance.choice(sky.size, count)] = 30 / chance.uniform(0.005, 1, count)
    return 20 + ndimage.gaussian_filter(sky.reshape(1, side, side), (0, 1.2, 1.2))


def grid_scenes():
    photographs = ("gray/boat", "gray/goldhill", "kodak/kodim13", "kodak/kodim23")
    scenes = {name.split("/")[1]: halved(load(f"{name}.png")) for name in photographs}
    for name in ("kodim01", "kodim21"):
        scenes[f"{name} raw"] = raw_frame(load(f"kodak/{name}.png"))
    for name in ("landsat7_nc", "landsat7_olinda"):
        scenes[name] = halved(load(f"multispectral/{name}.npy"))
    scenes["jasper"] = load("hyperspectral/jasper_ridge.npy")[::4]
    return scenes | {
        "gravel": halved(data.gravel()),
        "text": halved(data.text()),
        "stars": star_field(),
    }


def captures(scene, share, chance):
    """Pairs of truth and capture, by the name of their noise."""
    level, unit = share * scene.std((1, 2), keepdims=True), chance.standard_normal(scene.shape)
    light = scene - scene.min((1, 2), keepdims=True)
    photon = level**2 / light.mean((1, 2), keepdims=True)
    smooth = ndimage.gaussian_filter(unit, 0.8, axes=(1, 2))
    pair = np.stack([scene, scene + level * unit])
    corner = pair[..., : scene.shape[1] // 3, : scene.shape[2] // 3]
    return {
        "white": pair,
        "photon": (light, photon * chance.poisson(light / photon) + 0.3 * level * unit),
        "blurred": (scene, scene + level / smooth.std() * smooth),
        "enlarged": [ndimage.zoom(each, (1, 3, 3), mode="reflect") for each in corner],
    }


@torch.no_grad()
def outcomes(scenes, shares=SHARES) -> Iterator[Outcome]:
    chance, model = np.random.default_rng(0), ts.make_denoiser()
    for name, whole in scenes.items():
        top, left = (max(side - SIDE, 0) // 2 for side in whole.shape[1:])
        scene = whole[:, top : top + SIDE, left : left + SIDE].astype(np.float32)
        for share in shares:
            for noise, (truth, noisy) in captures(scene, share, chance).items():
                if noise == "enlarged" and name.endswith("raw"):
                    continue
                result = model.solve(torch.from_numpy(noisy).float())
                before, after = (np.square(x - truth).mean() for x in (noisy, result.image.numpy()))
                ratios = before / after, after / max(float(result.mse), 1e-9 * after)
                yield Outcome(
                    f"{name}, {noise}", share, *10 * np.log10(ratios), bool(result.reliable)
                )


def grid():
    found = list(outcomes(grid_scenes()))
    faults = [each for each in found if each.harmed or each.idle or each.misreported]
    table("Cases with a fault", ["case", "share", "gain", "mse too low by", "reliable"], faults)
    counts = {
        "cases": len(found),
        "harmed": sum(each.harmed for each in found),
        "harmed, yet reliable": sum(each.harmed and each.reliable for each in found),
        "idle": sum(each.idle for each in found),
        "misreported": sum(each.misreported for each in found),
        "reliable": sum(each.reliable for each in found),
        "mean gain": float(np.mean([each.gain for each in found])),
    }
    table("The grid", list(counts), [list(counts.values())])


def regression_levels(cube):
    """(C, 1, 1): what a regression on all other bands leaves of each, as in HySime."""
    scatter = np.cov(cube.reshape(len(cube), -1), ddof=len(cube))
    return np.diag(np.linalg.inv(scatter))[:, None, None] ** -0.5


def minimum_noise_fraction(cube):
    """The field's usual filter: it keeps the whitened components that stand above the noise."""
    level, mean = regression_levels(cube), cube.mean((1, 2), keepdims=True)
    rows = ((cube - mean) / level).reshape(len(cube), -1)
    axes, sizes, _ = np.linalg.svd(rows / rows.shape[1] ** 0.5, full_matrices=False)
    kept = axes[:, sizes > max(2**0.5, 1 + (len(rows) / rows.shape[1]) ** 0.5)]
    return mean + level * (kept @ kept.T @ rows).reshape(cube.shape)


def cubes():
    """A real cube is the reference for itself with more noise, at twice each band's own level."""

    def row(path):
        cube = load(f"sensors/{path.name}")
        level = regression_levels(cube)
        noise = 2 * level * np.random.default_rng(0).standard_normal(cube.shape)

        def energy(error):
            return np.square(error / level).mean()

        def gain(denoise):
            return 10 * np.log10(energy(noise) / energy(denoise(cube + noise) - cube))

        removed = energy(cube - ts.denoise(cube))
        return [path.stem, gain(ts.denoise), gain(minimum_noise_fraction), removed]

    header = ["cube", "gain", "MNF's gain", "removed from the cube, over its noise"]
    table("Hyperspectral cubes", header, map(row, sorted(ROOT.glob("sensors/hsi_*.npy"))))


def enlarged():
    """Gray photographs with white noise of 15, enlarged after that."""

    def zero_filled(image, factor):
        spectrum, size = fft.dctn(image, axes=(1, 2)), [round(factor * n) for n in image.shape[1:]]
        return fft.idctn(spectrum, s=size, axes=(1, 2)) * factor**2

    ways = {
        "linear": lambda x, factor: ndimage.zoom(x, (1, factor, factor), order=1),
        "spline": lambda x, factor: ndimage.zoom(x, (1, factor, factor)),
        "zero-filled": zero_filled,
    }
    crops = [case.clean[:, 64:192, 64:192] for case in suite("gray")[::2]]

    def gain(enlarge, factor, clean):
        truth, noisy = (enlarge(x, factor) for x in (clean, add_noise(clean, 15)))
        return psnr(truth, ts.denoise(noisy.astype(np.float32))) - psnr(truth, noisy)

    factors = (1.5, 2, 2.6, 4)
    rows = (
        [name, *(float(np.mean([gain(way, n, x) for x in crops])) for n in factors)]
        for name, way in ways.items()
    )
    table("The gain in dB, by factor", ["", *factors], rows)


if __name__ == "__main__":
    run_sections(__doc__, [grid, cubes, enlarged])
