"""Repeat the papers' tables: python -m benchmarks.papers [SECTION ...]"""

from functools import partial

import numpy as np
import torch

import torchsure as ts
from benchmarks import published
from benchmarks.data import add_noise, load, psnr
from benchmarks.report import run_sections, table
from torchsure.transforms import DWT, UWT

DRAWS = 4
FORMS = {"default": False, "published": True}


def mean_psnr(model, clean, sigma, draws=DRAWS):
    noisy = torch.from_numpy(np.stack([add_noise(clean, sigma, seed) for seed in range(draws)]))
    noise = ts.Noise.per_channel(np.broadcast_to(sigma, len(clean)))
    return float(np.mean([psnr(clean, image) for image in model(noisy, noise).numpy()]))


def compare(title, model, folder, printed, sigmas=published.SIGMAS, draws=DRAWS):
    gaps = []

    def rows():
        for name, values in printed.items():
            clean = load(f"{folder}/{name}.png")
            ours = np.array([mean_psnr(model, clean, sigma, draws) for sigma in sigmas])
            gaps.append(ours - values)
            yield [name, *(f"{a:.2f} ({b:+.2f})" for a, b in zip(ours, gaps[-1], strict=True))]

    table(f"{title}: PSNR (and ours less the paper's); draws: {draws}", ["σ", *sigmas], rows())
    print(
        f"\nThe paper's mean is {np.mean(list(printed.values())):.2f}. Ours less the paper's: "
        f"{np.mean(gaps):+.2f} on average, from {np.min(gaps):+.2f} to {np.max(gaps):+.2f}."
    )


def compare_forms(title, make, *entries, draws=DRAWS):
    compare(f"{title}, default", make(), *entries, draws=draws)
    compare(f"{title}, published", make(published=True), *entries, draws=1)


def uwt_let():
    compare_forms("uwt-let, Blu 2007 Table I", ts.UWTLET, "gray", published.BLU_2007["uwt-let"])

    def variants(name):
        clean = load(f"gray/{name}.png")
        options = (
            {},
            {"solution": "in-band"},
            {"transform": UWT("haar", 5, border="periodic")},
        )
        scores = [mean_psnr(ts.UWTLET(**option), clean, 25) for option in options]

        def oracle(noisy, noise):
            return ts.UWTLET().oracle(noisy, noise, clean=torch.from_numpy(clean).expand_as(noisy))

        return [name, *scores, mean_psnr(oracle, clean, 25)]

    header = ["image", "default", "in-band", "periodic", "oracle"]
    table("uwt-let's options at σ = 25", header, map(variants, ("house", "peppers")))


def interscale_let():
    make, title = ts.InterscaleLET, "interscale-let, Luisier 2008 Table"
    compare_forms(f"{title} I", make, "color", published.LUISIER_2008["interscale-let"])
    unequal = published.LUISIER_2008_UNEQUAL, published.UNEQUAL_SIGMAS
    compare_forms(f"{title} II", make, "color", *unequal)

    images = [load(f"color/{name}.png") for name in published.LUISIER_2008_UNEQUAL]
    variants = {name: {"transform": DWT(name)} for name in ("haar", "db4", "db8", "coif2", "sym8")}
    variants["sym8, 4 C zones"] = {"transform": DWT("sym8"), "zones": "per-channel"}

    def score(model):
        return float(np.mean([mean_psnr(model, clean, 25, draws=1) for clean in images]))

    rows = (
        [name, *(score(make(**options, published=flag)) for flag in FORMS.values())]
        for name, options in variants.items()
    )
    table("interscale-let at σ = 25 with 4 levels: the mean of those images", ["", *FORMS], rows)


def probshrink():
    """The gray experiments."""
    sigmas, title = published.PIZURICA_SIGMAS, "Pižurica 2006"
    printed, decimated = published.PIZURICA_2006, partial(ts.ProbShrink, transform=DWT("sym8", 5))
    compare(
        f"bayesshrink, {title} Table I", ts.BayesShrink(), "gray", printed["bayesshrink"], sigmas
    )
    subband = partial(decimated, context="subband")
    compare_forms(f"subband, {title} Table I", subband, "gray", printed["probshrink"], sigmas)
    for label, make, value in (("DWT", decimated, 28.4), ("UWT", ts.ProbShrink, 29.53)):
        compare_forms(
            f"spatial, {label}, {title} Fig. 5", make, "gray", {"barbara": (value,)}, (20,)
        )
    printed = published.BLU_2007["probshrink"]
    compare_forms("spatial, UWT, Blu 2007 Table I", ts.ProbShrink, "gray", printed, draws=2)


def probshrink_colour():
    entries = "color", published.LUISIER_2008_YUV, published.UNEQUAL_SIGMAS
    yuv, title = partial(ts.ProbShrink, yuv=True), "Luisier 2008 Table"
    compare_forms(f"YUV, UWT, {title} II", yuv, *entries, draws=1)
    model = yuv(transform=UWT("db2"), published=True)
    compare(f"YUV, UWT db2, {title} II, published", model, *entries, draws=1)

    entries = "color", published.PIZURICA_2006_COLOUR, published.PIZURICA_SIGMAS
    compare_forms("multiband, UWT, Pižurica 2006 Table II", ts.ProbShrink, *entries, draws=1)

    entries = "color", published.LUISIER_2008["probshrink, orthonormal"]
    decimated = partial(ts.ProbShrink, transform=DWT("sym8", 5))
    compare_forms(f"multiband, DWT, {title} I", decimated, *entries, draws=2)
    compare_forms(f"multiband 3×3, DWT, {title} I", partial(decimated, window=3), *entries, draws=1)
    entries = "color", published.LUISIER_2008["probshrink, undecimated"]
    compare_forms(f"multiband, UWT, {title} I", ts.ProbShrink, *entries, draws=2)


def redundant_classics():
    for name in ("bivariate", "bls-gsm"):
        model, printed = ts.make_denoiser(name), published.BLU_2007[name]
        compare(f"{name}, Blu 2007 Table I", model, "gray", printed, draws=2)


if __name__ == "__main__":
    run_sections(
        __doc__, [uwt_let, interscale_let, probshrink, probshrink_colour, redundant_classics]
    )
