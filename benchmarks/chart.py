"""Draw quality against time for the README: python -m benchmarks.chart"""

from functools import partial

from matplotlib.figure import Figure

import torchsure as ts
from benchmarks import rivals
from benchmarks.data import suite
from benchmarks.measure import once, seconds
from benchmarks.quality import bm3d_score, mean_score, ours

PICTURE = "docs/images/quality-against-time.png"
METHODS = (
    "nonlocal-let",
    "learned-let",
    "context-let",
    "interscale-let",
    "stein-block",
    "probshrink",
    "bls-gsm",
    "bayesshrink",
)


def points():
    """Name, seconds for the first Kodak image, and the suite's score."""
    case = suite("kodak")[0]
    noisy = case.noisy()
    yield "BM3D", once(partial(rivals.bm3d, noisy, case.sigma)), bm3d_score("kodak")
    score = mean_score(lambda each: rivals.scikit_image(each.noisy(), each.sigma), "kodak")
    yield "scikit-image", *seconds(partial(rivals.scikit_image, noisy, case.sigma)), score
    for name in METHODS:
        time = seconds(partial(ts.denoise, noisy, case.sigma, name), repeats=3)[0]
        yield name, time, mean_score(ours(ts.make_denoiser(name)), "kodak")


def main():
    figure = Figure((7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, time, score in points():
        colour, marker = ("tab:blue", "o") if name in METHODS else ("tab:red", "s")
        axes.plot(time, score, marker, color=colour)
        axes.annotate(name, (time, score), (6, -3), textcoords="offset points", color=colour)
    axes.set(xscale="log", xlabel="seconds for a 768×512 colour image, on two CPU cores")
    axes.set_ylabel("PSNR in dB, Kodak, σ = 25")
    axes.margins(0.12)
    axes.grid(alpha=0.3)
    figure.savefig(PICTURE, dpi=120)


if __name__ == "__main__":
    main()
