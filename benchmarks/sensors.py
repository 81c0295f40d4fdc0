"""Radar and MRI, beside those fields' own tools: python -m benchmarks.sensors [SECTION ...]"""

from functools import partial

import numpy as np
from scipy import ndimage

import torchsure as ts
from benchmarks.data import ROOT, load, psnr, suite
from benchmarks.measure import seconds
from benchmarks.report import run_sections, table

_BLOCK = 16


def lee_filter(power, looks):
    """Lee (1980), in windows of 7×7 pixels."""
    mean, square = (ndimage.uniform_filter(x, 7, axes=(1, 2)) for x in (power, power**2))
    signal_share = (1 - mean**2 / (looks * (square - mean**2))) * looks / (looks + 1)
    return mean + signal_share.clip(0, 1) * (power - mean)


def speckled(amplitude, looks):
    return amplitude**2 * np.random.default_rng(0).gamma(looks, 1 / looks, amplitude.shape)


def gray_crops():
    return [case.clean[:, :256, :256] for case in suite("gray")]


def simulated_radar():
    def scores(looks, amplitude):
        power = speckled(amplitude, looks).astype(np.float32)
        results = lee_filter(power, looks), ts.denoise(power)
        found = float(ts.estimate_noise(power, kind="speckle").looks)
        return [*(psnr(amplitude, x**0.5) for x in results), found]

    rows = ([n, *np.mean([scores(n, x + 5) for x in gray_crops()], 0)] for n in (1, 4, 10))
    table("PSNR of the amplitude", ["looks", "Lee", "torchsure, blind", "looks found"], rows)


def real_radar():
    """In the flattest tenth of the blocks. The equivalent number of looks is mean² / variance."""
    captures = {
        "Sentinel-1": 10 ** (load("sensors/sar_s1_grd_db.npy") / 10),
        "UAVSAR": np.abs(np.load(ROOT / "sensors/sar_uavsar_slc.npy")).astype(float) ** 2,
    }

    def blocks(image):
        windows = np.lib.stride_tricks.sliding_window_view(image[0], (_BLOCK, _BLOCK))
        return windows[::_BLOCK, ::_BLOCK].reshape(-1, _BLOCK**2)

    def row(name, power):
        logs = np.log(power + 1e-6 * power[0].mean())
        relief = blocks(ndimage.uniform_filter(logs, 7, axes=(1, 2))).std(1)
        flat = relief <= np.quantile(relief, 0.1)

        def looks(image):
            return float(np.median(blocks(image)[flat].mean(1) ** 2 / blocks(image)[flat].var(1)))

        result = ts.denoise(power)
        bias = np.median(blocks(result)[flat].mean(1) / blocks(power)[flat].mean(1))
        rival = lee_filter(power, looks(power))
        return [name, looks(power), looks(rival), looks(result), 10 * np.log10(bias)]

    header = ["", "looks of the input", "after Lee", "after torchsure", "its bias in dB"]
    table("Real radar", header, (row(*each) for each in captures.items()))


def mri():
    """A T1 volume, with Rician noise of 8% of its brightest value."""
    from dipy.denoise.nlmeans import nlmeans

    slices = load("stacks/mri_t1.npy")[:, None]
    sigma, chance = 0.08 * slices.max(), np.random.default_rng(0)
    real, imaginary = sigma * chance.standard_normal((2, *slices.shape))
    noisy = np.hypot(slices + real, imaginary).astype(np.float32)
    # DIPY gets the whole volume: on a single slice, its results vary from run to run.
    rival = nlmeans(noisy[:, 0], sigma, num_threads=1)[:, None]
    results = {
        "the input": noisy,
        "DIPY's non-local means in 3-D, given σ": rival,
        "torchsure, blind": ts.denoise(noisy),
        'torchsure, "rician"': ts.denoise(noisy, "rician"),
        'torchsure, "rician", as a stack': ts.denoise(noisy, "rician", stack_axis=0),
    }
    rows = (
        [name, psnr(slices, x), float(x[slices == 0].mean() / sigma)] for name, x in results.items()
    )
    table("MRI", ["", "PSNR", "the air's mean, in σ"], rows)


def speed():
    amplitude = suite("gray")[0].clean + 5
    white = amplitude + 25 * np.random.default_rng(0).standard_normal(amplitude.shape)
    calls = (partial(ts.denoise, x.astype(np.float32)) for x in (speckled(amplitude, 1), white))
    radar, plain = seconds(*calls)
    table(
        "Blind, 1×512×512",
        ["speckle, ms", "white, ms", "ratio"],
        [[1e3 * radar, 1e3 * plain, radar / plain]],
    )


if __name__ == "__main__":
    run_sections(__doc__, [simulated_radar, real_radar, mri, speed])
