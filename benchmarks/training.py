"""Training on noisy images alone: python -m benchmarks.training [SECTION ...]"""

import warnings
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import nn

import torchsure as ts
from benchmarks import unet, unusual
from benchmarks.data import ROOT, add_noise, load, psnr, suite
from benchmarks.measure import once
from benchmarks.quality import against_bm3d, ours
from benchmarks.report import run_sections, table
from benchmarks.stacks import NAMES as STACKS

SIGMA = 25.0
STEPS = 9000
WEIGHTS = Path("out/learned_gate.pt")
ADAPTED = ["steps", "kept", "expected gain, dB", "the default's gain, dB"]
NOISES = {
    "white": lambda x, random: x + random.normal(0, SIGMA, x.shape),
    "photon": lambda x, random: 5 * random.poisson(x / 5) + random.normal(0, 5, x.shape),
    "correlated": lambda x, random: (
        x + gaussian_filter(random.normal(0, 50, x.shape), 0.7, axes=(-2, -1))
    ),
}


def gray_images():
    for path in sorted((ROOT / "train").iterdir()):
        yield np.tensordot([0.299, 0.587, 0.114], load(f"train/{path.name}"), 1)[None]


def tensor(array):
    return torch.from_numpy(np.asarray(array, dtype=np.float32))


def real_pairs():
    for path in sorted(ROOT.glob("realnoise/*_noisy.*")):
        names = (path.name, path.name.replace("noisy", "ref"))
        yield path.stem[:-6], *(load(f"realnoise/{name}") for name in names)


def quietly(model, noisy, sigma=None, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "train left the model")
        return ts.train(model, noisy, sigma, progress=False, **options)


def adapted(train_on, noisy, clean, sigma):
    """The `ADAPTED` columns."""
    layer = ts.layers.LearnedShrinkage()
    history = quietly(layer, tensor(train_on), sigma)
    with torch.no_grad():
        shipped, own = (ts.denoise(tensor(noisy), sigma, prior=prior) for prior in (None, layer))
    gain = psnr(clean, own) - psnr(clean, shipped)
    return [len(history), history.kept_step, history.expected_gain, gain]


def one_image(cases):
    """Of (name, noisy, clean, sigma), whole and in their top left corner."""
    for name, noisy, clean, sigma in cases:
        for side in sorted({max(clean.shape[1:]), 256}, reverse=True):
            own = noisy[None, :, :side, :side]
            yield [name, side, *adapted(own, own, clean[:, :side, :side], sigma)]


def adapt_gray():
    cases = ((case.name, case.noisy(), case.clean, case.sigma) for case in suite("gray"))
    table("Adapted to one image, given σ", ["image", "side", *ADAPTED], one_image(cases))


def adapt_real():
    cases = ((*pair, None) for pair in real_pairs())
    table("Adapted to one real frame, blind", ["frame", "side", *ADAPTED], one_image(cases))


def adapt_kinds():
    """Trained on half of the images, and scored on the others."""

    def row(name, clean, sigma, split):
        noisy, places = add_noise(clean, sigma)[:, None], np.arange(len(clean))
        seen = places < len(clean) // 2 if split == "first half" else places % 2 == 0
        return [name, split, *adapted(noisy[seen], noisy[~seen], clean[~seen, None], sigma)]

    stars = np.concatenate([unusual.stars(128, 40, seed) for seed in range(32)])
    stacks = {name: load(f"stacks/{name}.npy") for name in STACKS}
    kinds = [("star fields", stars, 0.05, "first half")]
    kinds += [(name, x, 0.35 * x.std(), "first half") for name, x in stacks.items()]
    kinds.append((*kinds[-1][:3], "every other"))  # The halves of the nuclei are not alike.
    table(
        "Adapted to a kind of image, given σ",
        ["kind", "trained on", *ADAPTED],
        (row(*k) for k in kinds),
    )


def own_network():
    """Sixteen gray frames with one noisy copy each. `train` is told nothing of the noise."""
    frames = np.stack([gray[:, :256, :256] for gray in islice(gray_images(), 16)])
    tests = [case.clean for case in suite("gray")]

    def row(name):
        generator = np.random.default_rng(0)
        noisy = tensor(NOISES[name](frames, generator))
        unseen = [tensor(NOISES[name](clean, generator))[None] for clean in tests]

        @torch.no_grad()
        def score(model):
            return np.mean([psnr(x, model(y)) for x, y in zip(tests, unseen, strict=True)])

        blind = unet.seeded()
        history = quietly(blind, noisy, steps=unet.STEPS, learning_rate=unet.RATE)
        others = unet.on_clean_targets(noisy, tensor(frames)), unet.with_blind_spots(noisy)
        loss = "SURE" if history.noise_fits else "the default's results"
        return [name, loss, *map(score, (nn.Identity(), blind, *others))]

    header = ["noise", "train learnt from", "noisy", "train", "clean targets", "blind spot"]
    table("A small U-Net from scratch: PSNR on the gray suite", header, map(row, NOISES))


def real_frames():
    """The U-Net on each gray real frame, which is all that it sees."""

    def row(name, noisy, reference):
        frame, blind = tensor(noisy)[None], unet.seeded()
        quietly(blind, frame, steps=unet.STEPS, learning_rate=unet.RATE)
        models = blind, unet.with_blind_spots(frame), ts.denoise
        with torch.no_grad():
            return [name, *(psnr(reference, m(frame)) - psnr(reference, noisy) for m in models)]

    rows = (row(*pair) for pair in real_pairs() if len(pair[1]) == 1)
    table("Gain in dB", ["frame", "train", "blind spot", "the default method"], rows)


def learned_gate():
    """It takes ten minutes or more on one core."""
    torch.manual_seed(0)
    layer = ts.LearnedGate()
    images = [tensor(add_noise(x, SIGMA, seed)) for seed, x in enumerate(gray_images(), 1)]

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
    run_sections(
        __doc__, [adapt_gray, adapt_real, adapt_kinds, own_network, real_frames, learned_gate]
    )
