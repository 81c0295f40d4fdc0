"""Repeat the papers' tables: python -m benchmarks.papers [SECTION ...]"""

import numpy as np
import torch

import torchsure as ts
from benchmarks import published
from benchmarks.data import add_noise, load, psnr
from benchmarks.report import run_sections, table

DRAWS = 4


def mean_psnr(model, clean, sigma, draws=DRAWS):
    noisy = torch.from_numpy(np.stack([add_noise(clean, sigma, seed) for seed in range(draws)]))
    noise = ts.Noise.per_channel(np.broadcast_to(sigma, len(clean)))
    return float(np.mean([psnr(clean, image) for image in model(noisy, noise).numpy()]))


def compare(title, model, folder, printed, sigmas=published.SIGMAS, draws=DRAWS):
    def rows():
        for name, values in printed.items():
            clean = load(f"{folder}/{name}.png")
            ours = [mean_psnr(model, clean, sigma, draws) for sigma in sigmas]
            yield [name, *(f"{a:.2f} ({a - b:+.2f})" for a, b in zip(ours, values, strict=True))]

    table(f"{title}: PSNR (and ours less the paper's), {draws} draws", ["σ", *sigmas], rows())


def uwt_let():
    compare("uwt-let, Blu 2007 Table I", ts.UWTLET(), "gray", published.BLU_2007["uwt-let"])

    def variants(name):
        clean = load(f"gray/{name}.png")
        options = (
            {},
            {"solution": "in-band"},
            {"transform": ts.transforms.UWT("haar", 5, border="periodic")},
        )
        scores = [mean_psnr(ts.UWTLET(**option), clean, 25) for option in options]

        def oracle(noisy, noise):
            return ts.UWTLET().oracle(noisy, noise, clean=torch.from_numpy(clean).expand_as(noisy))

        return [name, *scores, mean_psnr(oracle, clean, 25)]

    header = ["image", "default", "in-band", "periodic", "oracle"]
    table("uwt-let's options at σ = 25", header, map(variants, ("house", "peppers")))


def interscale_let():
    model, title = ts.InterscaleLET(), "interscale-let, Luisier 2008 Table"
    compare(f"{title} I", model, "color", published.LUISIER_2008["interscale-let"])
    compare(f"{title} II", model, "color", published.LUISIER_2008_UNEQUAL, published.UNEQUAL_SIGMAS)


def probshrink():
    plain = {"transform": ts.transforms.DWT("sym8", 5)}
    for name, options in (("bayesshrink", {}), ("probshrink", {**plain, "context": "subband"})):
        printed, title = published.PIZURICA_2006[name], f"{name}, Pižurica 2006 Table I"
        compare(
            title, ts.make_denoiser(name, **options), "gray", printed, published.PIZURICA_SIGMAS
        )
    for label, options, value in (("orthonormal", plain, 28.4), ("undecimated", {}, 29.53)):
        model = ts.ProbShrink(**options)
        compare(
            f"spatial probshrink, {label}, its Fig. 5", model, "gray", {"barbara": (value,)}, (20,)
        )
        name = f"probshrink, {label}"
        compare(
            f"multiband {name}, Luisier 2008 Table I",
            model,
            "color",
            published.LUISIER_2008[name],
            draws=2,
        )


def redundant_classics():
    for name in ("probshrink", "bivariate", "bls-gsm"):
        compare(
            f"{name}, Blu 2007 Table I",
            ts.make_denoiser(name),
            "gray",
            published.BLU_2007[name],
            draws=2,
        )


if __name__ == "__main__":
    run_sections(__doc__, [uwt_let, interscale_let, probshrink, redundant_classics])
