"""Quality beside the rivals: python -m benchmarks.quality [SECTION ...]

BM3D takes a quarter of an hour, so its scores are kept in out/bm3d.json; delete that to rerun it.
"""

import json
from pathlib import Path

import numpy as np
import torch

import torchsure as ts
from benchmarks import rivals
from benchmarks.data import SUITES, load, psnr, suite
from benchmarks.report import run_sections, table
from torchsure.transforms import UWT, BlockDCT, DualTree

CACHE = Path("out/bm3d.json")


def ours(model, given=lambda case: case.sigma):
    return lambda case: model(torch.from_numpy(case.noisy()), given(case)).numpy()


def mean_score(denoise, name, sigma=25.0):
    return float(np.mean([case.score(denoise(case)) for case in suite(name, sigma)]))


def bm3d_score(name, sigma=25.0):
    known, key = json.loads(CACHE.read_text()) if CACHE.exists() else {}, f"{name} {sigma:g}"
    if key not in known:
        known[key] = mean_score(lambda case: rivals.bm3d(case.noisy(), case.sigma), name, sigma)
        CACHE.parent.mkdir(exist_ok=True)
        CACHE.write_text(json.dumps(known, indent=1))
    return known[key]


def against_bm3d(denoise, name, sigma=25.0):
    score = mean_score(denoise, name, sigma)
    return f"{score:.2f} ({score - bm3d_score(name, sigma):+.2f})"


def methods():
    def rows():
        yield ["BM3D", *map(bm3d_score, SUITES)]
        contenders = {"scikit-image": lambda case: rivals.scikit_image(case.noisy(), case.sigma)}
        contenders |= {name: ours(ts.make_denoiser(name)) for name in ts.methods()}
        for label, denoise in contenders.items():
            yield [label, *(against_bm3d(denoise, name) for name in SUITES)]

    table("Scores in dB (and less BM3D's), with the true σ", ["", *SUITES], rows())


def nonlocal_let():
    denoise = ours(ts.NonlocalLET())
    rows = (
        [sigma, *(against_bm3d(denoise, name, sigma) for name in SUITES[:2])] for sigma in (15, 50)
    )
    table("nonlocal-let at other levels (and less BM3D's score)", ["σ", *SUITES[:2]], rows)


def mixtures():
    barbara = next(case for case in suite("gray") if case.name == "barbara")
    frames = {
        "Haar": [UWT()],
        "Haar and DCT": [UWT(), BlockDCT(8, 2)],
        "Haar and dual tree": [UWT(), DualTree()],
    }
    rows = (
        [name, barbara.score(ours(ts.ContextLET(transform=each))(barbara))]
        for name, each in frames.items()
    )
    table("context-let on several frames", ["", "barbara"], rows)

    def row(members):
        blend, singles = ours(ts.Blend(members)), [ours(ts.make_denoiser(name)) for name in members]
        cases = [case for name in SUITES for case in suite(name)]
        leads = [
            case.score(blend(case)) - max(case.score(f(case)) for f in singles) for case in cases
        ]
        return [", ".join(members), float(np.mean(leads)), min(leads)]

    teams = (["context-let", "bivariate", "bg-map"], ["bayesshrink", "wiener", "esure"])
    table(
        "Blend less its best member, over all images", ["members", "mean", "worst"], map(row, teams)
    )


def blind():
    sources = {"true σ": lambda case: case.sigma, "white": lambda _: None, "auto": lambda _: "auto"}
    rows = (
        [label, *(mean_score(ours(ts.ContextLET(), given), name) for name in SUITES)]
        for label, given in sources.items()
    )
    table("context-let with the noise estimated", ["", *SUITES], rows)


def error_estimate():
    def gap(model, case):
        result = model.solve(torch.from_numpy(case.noisy()), case.sigma)
        return 10 * np.log10(float(result.mse) / np.mean((result.image.numpy() - case.clean) ** 2))

    main = ts.methods()[: ts.methods().index("probshrink") + 1]
    models = {name: ts.make_denoiser(name) for name in main}
    rows = (
        [label, *(float(np.mean([gap(model, case) for case in suite(name)])) for name in SUITES)]
        for label, model in models.items()
        if model.has_mse
    )
    table("result.mse over the true error, in dB, with the true σ", ["", *SUITES], rows)


def real_noise():
    def row(pattern):
        noisy, reference = (load(f"realnoise/{pattern.format(part)}") for part in ("noisy", "ref"))
        noise = ts.estimate_noise(noisy, kind="auto")
        scores = (psnr(reference, ts.denoise(noisy, sigma)) for sigma in (None, noise))
        untouched = psnr(reference, ts.denoise(reference, "auto"))
        return [pattern.split("_{")[0], noise.kind, psnr(reference, noisy), *scores, untouched]

    pairs = (
        "fmd_confocal_mice_{}.tif",
        "fmd_confocal_BPAE_G_{}.tif",
        "cc15_d800_iso6400_1_{}.png",
        "cc15_5dmark3_iso3200_1_{}.png",
    )
    header = ["pair", "chosen", "input", "as white", "auto", "reference against itself denoised"]
    table("Real noise, blind: PSNR", header, map(row, pairs))


def scikit_image_parity():
    def row(method):
        def theirs(case):
            return rivals.scikit_image(case.noisy(), case.sigma, method, ycbcr=False)

        both = (ours(ts.make_denoiser(method.lower())), theirs)
        return [method, *(mean_score(denoise, name) for name in SUITES[:2] for denoise in both)]

    header = ["", "gray", "scikit-image", "kodak", "scikit-image"]
    table("The same settings as scikit-image", header, map(row, ("BayesShrink", "VisuShrink")))


if __name__ == "__main__":
    run_sections(
        __doc__,
        [methods, nonlocal_let, mixtures, blind, error_estimate, real_noise, scikit_image_parity],
    )
