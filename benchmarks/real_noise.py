"""Blind calls on real and simulated captures: python -m benchmarks.real_noise [SECTION ...]"""

from functools import cache, partial

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

import torchsure as ts
from benchmarks import rivals
from benchmarks.data import ROOT, add_noise, load, psnr, suite
from benchmarks.measure import remembered, seconds
from benchmarks.report import run_sections, table


def best_bm3d(noisy, reference):
    """Its PSNR at the best σ among the powers of 1.5, which it climbs to from the true level."""
    level = 255 * 10 ** (-psnr(reference, noisy) / 20)
    score = cache(lambda power: psnr(reference, rivals.bm3d(noisy, level * 1.5**power)))
    power, step = 1, 1 if score(2) > score(1) else -1
    while score(power + step) > score(power):
        power += step
    return score(power)


def pairs():
    def row(path):
        noisy = load(f"realnoise/{path.name}").astype(np.float32)
        reference = load(f"realnoise/{path.name.replace('noisy', 'ref')}")
        result = ts.make_denoiser().solve(torch.from_numpy(noisy))
        name, before, after = path.stem[:-6], psnr(reference, noisy), psnr(reference, result.image)
        rival = remembered(f"bm3d {name}", partial(best_bm3d, noisy, reference))
        over = (
            float(10 * (255**2 / result.mse).log10()) - after if result.reliable else "not reliable"
        )
        model = result.noise.kind + ", with a map" * (result.noise.map is not None)
        return [name, model, before, after - before, rival - before, over]

    rows = list(map(row, sorted(ROOT.glob("realnoise/*_noisy.*"))))
    rows.append(["mean", "", *np.mean([each[2:5] for each in rows], 0), ""])
    header = ["pair", "noise found", "input", "gain", "BM3D's gain", "estimated less measured PSNR"]
    table("PSNR in dB against the reference", header, rows)


def simulated():
    """A level that rises fourfold across the image, under three spectra."""

    def measure(case, width):
        noise = gaussian_filter(add_noise(0 * case.clean, 1), width, axes=(1, 2))
        noisy = case.clean + np.linspace(8, 32, noise.shape[-1]) * noise / noise.std()
        result = ts.make_denoiser().solve(torch.from_numpy(noisy).float())
        after = psnr(case.clean, result.image)
        off = after - float(10 * (255**2 / result.mse).log10())
        return after - psnr(case.clean, noisy), off, abs(off), float(result.reliable)

    rows = (
        [name, width, *np.mean([measure(case, width) for case in suite(name)], 0)]
        for name in ("gray", "kodak")
        for width in (0, 0.6, 1.0)
    )
    header = ["", "blur of the noise", "gain", "mse over the truth", "in size", "share reliable"]
    table("Simulated noise with a map, in dB", header, rows)


def clean():
    shipped = [
        getattr(data, name)() for name in ("astronaut", "camera", "coffee", "chelsea", "rocket")
    ]
    groups = {
        name: [case.clean for case in suite(name)] for name in ("gray", "color", "kodak", "train")
    }
    groups["scikit-image"] = [np.atleast_3d(image).transpose(2, 0, 1) for image in shipped]

    def row(name):
        # An image that comes back exactly would make the mean infinite.
        scores = [min(psnr(x, ts.denoise(x.astype(np.float32)) + 1e-6), 60) for x in groups[name]]
        return [name, len(scores), float(np.mean(scores)), float(min(scores))]

    table(
        "Clean photographs against themselves denoised",
        ["", "images", "mean", "least"],
        map(row, groups),
    )


def speed():
    clean = data.astronaut().transpose(2, 0, 1).astype(float)
    noises = {
        "white": add_noise(0 * clean, 25),
        "poisson-gaussian": 4 * np.random.default_rng(0).poisson(clean / 4 + 1) - clean,
        "correlated": gaussian_filter(add_noise(0 * clean, 50), 0.7, axes=(1, 2)),
    }
    given = partial(ts.denoise, add_noise(clean, 25), 25)

    def row(name):
        noisy = (clean + noises[name]).astype(np.float32)
        blind, known = seconds(partial(ts.denoise, noisy), given, repeats=25)
        return [name, round(1e3 * blind), round(1e3 * known), blind / known]

    table("3×512×512", ["noise", "blind, ms", "white, σ given, ms", "ratio"], map(row, noises))


if __name__ == "__main__":
    run_sections(__doc__, [pairs, simulated, clean, speed])
