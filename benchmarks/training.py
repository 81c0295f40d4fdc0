"""Training on noisy images alone: python -m benchmarks.training [SECTION ...]"""

from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchsure as ts
from benchmarks.data import ROOT, add_noise, load, suite
from benchmarks.measure import once
from benchmarks.quality import against_bm3d, ours
from benchmarks.report import run_sections, table

SIGMA = 25.0
STEPS = 9000
WEIGHTS = Path("out/learned_gate.pt")


def noisy_gray_images():
    """One fixed noisy copy of each training photograph."""
    for seed, path in enumerate(sorted((ROOT / "train").iterdir())):
        gray = np.tensordot([0.299, 0.587, 0.114], load(f"train/{path.name}"), 1)
        yield torch.from_numpy(add_noise(gray[None], SIGMA, seed + 1))


def adaptation():
    def row(case):
        layer, noisy = ts.layers.LearnedShrinkage(), torch.from_numpy(case.noisy())

        @torch.no_grad()
        def scores():
            return [case.score(ours(model)(case)) for model in (layer, ts.LearnedLET(prior=layer))]

        before = scores()
        time = once(partial(ts.train, layer, [noisy], case.sigma, progress=False))
        return [case.name, round(time), *np.subtract(scores(), before)]

    cases = [*suite("multispectral"), *(case for case in suite("gray") if case.name == "barbara")]
    header = ["image", "s", "the layer's gain, dB", "learned-let's with it"]
    table("train on one noisy image, with its defaults", header, map(row, cases))


def learned_gate():
    """It takes twenty minutes or more on one core."""
    torch.manual_seed(0)
    layer, images = ts.LearnedGate(), list(noisy_gray_images())

    @torch.no_grad()
    def score(model):
        return against_bm3d(ours(model), "gray")

    rows = [["context-let", "", score(ts.ContextLET())], ["LearnedGate", 0, score(layer)]]
    time = once(lambda: ts.train(layer, images, SIGMA, steps=STEPS))
    rows.append([f"after {STEPS} steps", time / 60, score(layer)])
    WEIGHTS.parent.mkdir(exist_ok=True)
    torch.save(layer.state_dict(), WEIGHTS)
    table("The gray suite (and less BM3D's score)", ["", "minutes of training", "PSNR"], rows)


if __name__ == "__main__":
    run_sections(__doc__, [adaptation, learned_gate])
