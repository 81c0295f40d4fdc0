"""Train LearnedGate on noisy images alone: python -m benchmarks.training

It takes under twenty minutes on one core. The weights go to out/learned_gate.pt.
"""

from pathlib import Path

import numpy as np
import torch

import torchsure as ts
from benchmarks.data import ROOT, add_noise, load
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


def learned_gate():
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
    run_sections(__doc__, [learned_gate])
