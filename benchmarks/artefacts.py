"""Stripes and spikes beside their rivals: python -m benchmarks.artefacts [SECTION ...]"""

import time
from functools import partial

import astroscrappy
import numpy as np
import torch
from algotom.prep import removal as algotom
from scipy import ndimage

import torchsure as ts
from benchmarks.data import add_noise, load, psnr, suite
from benchmarks.measure import seconds
from benchmarks.report import run_sections, table
from torchsure.artefacts.spikes import plain_spikes
from torchsure.artefacts.stripes import has_plain_stripes

STRIPED = ("ir_street", "crism_pushbroom", "neutron_sinogram")
SKY, READ_NOISE = 100, 5


def on_plane(module):
    return lambda plane: module(torch.from_numpy(plane)).numpy()


def lacosmic(plane, gain=1.0, read_noise=READ_NOISE):
    return astroscrappy.detect_cosmics(plane, gain=gain, readnoise=read_noise, satlevel=np.inf)[1]


# Each takes and gives (H, W) in float32. The rivals have their default settings.
DESTRIPERS = {
    "nothing": lambda plane: plane,
    "algotom, all stripes": algotom.remove_all_stripe,
    "algotom, normalisation": algotom.remove_stripe_based_normalization,
    "algotom, wavelet and FFT": algotom.remove_stripe_based_wavelet_fft,
    "torchsure": on_plane(ts.Destripe()),
}
DESPIKERS = {
    "nothing": lambda plane: plane,
    "astroscrappy": lacosmic,
    "torchsure": on_plane(ts.Despike()),
}


def photographs():
    """The middle 256×256 pixels of each."""
    planes = [case.clean[0] for case in suite("gray")]
    return [plane if len(plane) == 256 else plane[128:384, 128:384] for plane in planes]


def noisy(clean, sigma):
    return add_noise(clean[None], sigma)[0]


def capture(name):
    return load(f"sensors/{name}.npy")[0].astype(np.float32)


def stripe_strength(plane):
    """Of the median steps from column to column, without their trend."""
    steps = np.median(np.diff(plane), axis=0)
    return np.sqrt(np.mean((steps - ndimage.gaussian_filter1d(steps, 3)) ** 2))


def stripes():
    patterns = {
        "no stripes": lambda plane, unit: plane,
        "offsets of 10": lambda plane, unit: plane + 10 * unit,
        "gains of 8%": lambda plane, unit: plane * (1 + 0.08 * unit),
        "dead lines": lambda plane, unit: plane * (unit < 2.3),
    }

    def score(method, pattern, clean, seed):
        unit = np.random.default_rng(seed).standard_normal(clean.shape[1], np.float32)
        return psnr(clean, ts.denoise(method(pattern(noisy(clean, 5), unit)).astype(np.float32)))

    def simulated(name, method):
        scores = (
            [score(method, pattern, clean, seed) for seed, clean in enumerate(photographs(), 1)]
            for pattern in patterns.values()
        )
        return [name, *map(np.mean, scores)]

    def real(name, method):
        planes = (capture(f"stripes_{own}") for own in STRIPED)
        left = (stripe_strength(ts.denoise(method(x.copy()))) / stripe_strength(x) for x in planes)
        return [name, *(f"{share:.1%}" for share in left)]

    rows = (real(*pair) for pair in DESTRIPERS.items())
    table("Stripes left in real captures, after blind denoising", ["", *STRIPED], rows)
    rows = (simulated(*pair) for pair in DESTRIPERS.items())
    table("PSNR of the gray suite with σ = 5, after blind denoising", ["", *patterns], rows)


def star_field(rng, width, size=512, count=300):
    """Electrons of stars that lie anywhere between pixels; `width` is at half their height."""
    centres, fluxes = rng.uniform(0, size, (2, count, 1)), 1000 / rng.uniform(0.01, 1, count)
    profiles = np.exp(-4 * np.log(2) * ((np.arange(size) - centres) / width) ** 2)
    rows, columns = profiles / profiles.sum(-1, keepdims=True)
    return rows.T * fluxes @ columns


def cosmic_rays(rng, size=512, count=150):
    """Straight tracks of up to 12 pixels, whose charge spreads a little."""
    rays = np.zeros((size, size))
    for _ in range(count):
        start, angle = rng.uniform(15, size - 15, 2), rng.uniform(0, np.pi)
        along = np.arange(0, rng.uniform(1, 12), 0.1)[:, None] * [np.sin(angle), np.cos(angle)]
        np.add.at(rays, tuple((start + along).astype(int).T), rng.uniform(20, 200))
    return ndimage.gaussian_filter(rays, 0.35)


def exposure(rng, stars):
    return (rng.poisson(SKY + stars) + rng.normal(0, READ_NOISE, stars.shape)).astype(np.float32)


def spikes():
    widths, ccd = (2, 2.5, 4), capture("spikes_ccd_saao")
    height = ccd - ndimage.median_filter(ccd, 5)
    level = 1.4826 * np.median(abs(height))
    structure = abs(ccd - height - ndimage.median_filter(ccd, 11))
    hit = (height > 6 * level) & (height > 2 * structure)

    def row(name, method):
        left, kept = [], []
        for width in widths:
            rng = np.random.default_rng(0)
            stars, rays = star_field(rng, width), cosmic_rays(rng).astype(np.float32)
            frame = exposure(rng, stars)
            calm = method(frame.copy())
            left.append((method(frame + rays) - calm)[rays > 1].sum() / rays.sum())
            kept.append(1 + (calm - frame)[stars > 10].sum() / stars.sum())
        if method is lacosmic:  # Its gain is the one that explains the frame's noise.
            method = partial(lacosmic, gain=np.median(ccd) / level**2, read_noise=0)
        real = 1 + (method(ccd.copy()) - ccd)[hit].sum() / height[hit].sum()
        return [name, *(f"{share:.1%}" for share in (real, np.mean(left), *kept))]

    header = ["", "real spikes left", "tracks left", *(f"light at {w} px" for w in widths)]
    table("Without denoising", header, (row(*pair) for pair in DESPIKERS.items()))

    def scores(clean):
        rng, even = np.random.default_rng(1), noisy(clean, 10)
        hot = even + (rng.random(even.shape) < 0.005) * rng.uniform(80, 1000, even.shape)
        salted = np.where(rng.random(even.shape) < 0.05, rng.choice([0, 255], even.shape), even)
        inputs = [x.astype(np.float32) for x in (even, hot, salted)]
        return [[psnr(clean, ts.denoise(x, remove=r)) for x in inputs] for r in (None, "spikes")]

    means = np.mean([scores(clean) for clean in photographs()], 0)
    header = ["", "no spikes", "0.5% hot pixels", "5% salt and pepper"]
    rows = ([name, *own] for name, own in zip(("blind", 'remove="spikes"'), means, strict=True))
    table("PSNR of the gray suite with σ = 10", header, rows)


def speed():
    torch.set_num_threads(1)
    # At this level the blind call takes its quickest path.
    rng, even = np.random.default_rng(0), noisy(load("gray/boat.png")[0], 25)
    striped = even + 20 * rng.standard_normal(512, np.float32)
    spiked = even + np.float32(500) * (rng.random(even.shape) < 0.005)

    def rows(kind, plane, methods):
        calls = {f'`denoise(remove="{kind}")`': partial(ts.denoise, remove=kind)}
        calls |= {f"{kind} alone: {name}": f for name, f in methods.items() if name != "nothing"}
        functions = [
            partial(ts.denoise, even),
            *(lambda f=f: f(plane.copy()) for f in calls.values()),
        ]
        plain, *times = seconds(*functions, repeats=5, clock=time.process_time)
        return [[name, own / plain] for name, own in zip(calls, times, strict=True)]

    title = "Process CPU time on one thread, over a blind call's on the 512×512 image without them"
    both = rows("stripes", striped, DESTRIPERS) + rows("spikes", spiked, DESPIKERS)
    image, valid = torch.from_numpy(even)[None, None], torch.ones(1, 1, 512, 512, dtype=torch.bool)
    plain, look = seconds(
        partial(ts.denoise, even),
        lambda: (plain_spikes(image, valid), has_plain_stripes(image, valid)),
        repeats=5,
        clock=time.process_time,
    )
    table(title, ["", "ratio"], [*both, ["the look for both, in every blind call", look / plain]])


if __name__ == "__main__":
    run_sections(__doc__, [stripes, spikes, speed])
