"""Stacks beside BM4D: python -m benchmarks.stacks [SECTION ...]"""

from functools import partial

import numpy as np
import torch

import torchsure as ts
from benchmarks import rivals
from benchmarks.data import add_noise, load, suite
from benchmarks.measure import once, remembered, seconds
from benchmarks.report import run_sections, table

NAMES = ("mri_t1", "video_carphone", "fluo_nuclei_zstack")


def case(name):
    """The clean and the noisy stack, (Z, 1, H, W), and its σ."""
    if name == "unrelated photographs":
        images = [each.clean[:1, 64:192, 64:192] for each in suite("gray") + suite("kodak")]
        clean = np.concatenate(images)
    else:
        clean = load(f"stacks/{name}.npy")[:32, :128, :128]
    sigma = 0.35 * clean.std()
    return clean[:, None], add_noise(clean, sigma)[:, None], sigma


def score(clean, denoised):
    return float(10 * np.log10(clean.var() / np.mean((np.asarray(denoised) - clean) ** 2)))


def quality():
    def row(name, method):
        clean, noisy, sigma = case(name)
        model, noisy = ts.make_denoiser(method), torch.from_numpy(noisy)
        result = model.solve(noisy, sigma, stack_axis=0)
        rival = ""
        if name in NAMES:
            rival = remembered(f"bm4d {name}", lambda: score(clean, rivals.bm4d(noisy, sigma)))
        error = np.mean((result.image.numpy() - clean) ** 2)
        return [
            name,
            method,
            rival,
            score(clean, model(noisy, sigma)),
            score(clean, result.image),
            ", ".join(f"{weight:.2f}" for weight in result.parameters["members"]),
            float(10 * np.log10(float(result.mse) / error)),
        ]

    header = ["stack", "method", "BM4D", "frame by frame", "together", "weights", "mse, dB off"]
    names = (*NAMES, "unrelated photographs")
    rows = (row(name, method) for method in ("learned-let", "context-let") for name in names)
    table("SNR in dB", header, rows)


def speed():
    def row(name):
        _, noisy, sigma = case(name)
        ours = partial(ts.denoise, noisy, sigma, stack_axis=0)
        (before,), rival = seconds(ours, repeats=3), once(partial(rivals.bm4d, noisy, sigma))
        time = (before + seconds(ours, repeats=3)[0]) / 2
        return [name, time, rival, rival / time]

    table("32×128×128", ["", "s", "BM4D, s", "times faster"], map(row, NAMES))


if __name__ == "__main__":
    run_sections(__doc__, [quality, speed])
