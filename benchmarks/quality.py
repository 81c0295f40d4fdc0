"""Quality beside the rivals: python -m benchmarks.quality [SECTION ...]

BM3D takes a quarter of an hour or more, so its scores are kept; see `measure.remembered`.
"""

from itertools import product, starmap

import numpy as np
import torch

import torchsure as ts
from benchmarks import rivals, unusual
from benchmarks.data import SUITES, add_noise, suite
from benchmarks.measure import remembered
from benchmarks.report import run_sections, table
from torchsure.transforms import UWT, BlockDCT, DualTree


def ours(model, given=lambda case: case.sigma):
    return lambda case: model(torch.from_numpy(case.noisy()), given(case)).detach().numpy()


def mean_score(denoise, name, sigma=25.0):
    return float(np.mean([case.score(denoise(case)) for case in suite(name, sigma)]))


def bm3d_score(name, sigma=25.0):
    def score():
        return mean_score(lambda case: rivals.bm3d(case.noisy(), case.sigma), name, sigma)

    return remembered(f"bm3d {name} {sigma:g}", score)


def against_bm3d(denoise, name, sigma=25.0):
    score = mean_score(denoise, name, sigma)
    return f"{score:.2f} ({score - bm3d_score(name, sigma):+.2f})"


def methods():
    def rows():
        yield ["BM3D", *map(bm3d_score, SUITES)]
        contenders = {"scikit-image": lambda case: rivals.scikit_image(case.noisy(), case.sigma)}
        contenders |= {name: ours(ts.make_denoiser(name)) for name in ts.methods()}
        contenders["the network alone"] = ours(ts.layers.LearnedShrinkage().requires_grad_(False))
        for label, denoise in contenders.items():
            yield [label, *(against_bm3d(denoise, name) for name in SUITES)]

    table("Scores in dB (and less BM3D's), with the true σ", ["", *SUITES], rows())


def levels():
    def row(sigma, name):
        models = (ts.ContextLET(), ts.LearnedLET(), ts.NonlocalLET())
        rival = bm3d_score(name, sigma) if sigma in (15, 50) else ""
        return [sigma, name, rival, *(mean_score(ours(model), name, sigma) for model in models)]

    rows = (row(sigma, name) for name in SUITES[:2] for sigma in (5, 15, 50, 100))
    table("Other levels", ["σ", "", "BM3D", "context-let", "learned-let", "nonlocal-let"], rows)


@torch.no_grad()
def safety():
    models = (ts.ContextLET(), ts.LearnedLET(), ts.layers.LearnedShrinkage())

    def leads(clean, share):
        sigma = share * np.ptp(clean)
        noisy = torch.from_numpy(add_noise(clean, sigma))
        images = [noisy, *(model(noisy, sigma) for model in models)]
        before, untrained, default, alone = (
            -10 * np.log10(np.mean((image.numpy() - clean) ** 2)) for image in images
        )
        return default - before, default - untrained, alone - untrained

    def row(name):
        clean = unusual.IMAGES[name]().astype(float)
        return [name, *np.min([leads(clean, share) for share in unusual.SHARES], 0)]

    header = ["", "default, on its input", "default, on context-let", "network, on context-let"]
    table(
        "The least lead in dB, for σ from 10⁻⁶ to 1 of the range", header, map(row, unusual.IMAGES)
    )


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
    sources = {
        "true σ": lambda case: case.sigma,
        "white": lambda _: "white",
        "blind": lambda _: None,
    }
    rows = (
        [label, *(mean_score(ours(ts.make_denoiser(), given), name) for name in SUITES)]
        for label, given in sources.items()
    )
    table("The default with the noise estimated", ["", *SUITES], rows)


def autocast():
    """It shows nothing on a CPU without bfloat16, where the network stays in float32."""
    plain = ours(ts.make_denoiser())
    reduced = torch.autocast("cpu", torch.bfloat16)(plain)

    def row(name, sigma):
        loss = mean_score(plain, name, sigma) - mean_score(reduced, name, sigma)
        return [name, sigma if name in SUITES[:2] else "", f"{loss:.3f}"]

    cases = [*product(SUITES[:2], (5, 25, 100)), *product(SUITES[2:], [25])]
    table("What the default loses under autocast", ["", "σ", "dB"], starmap(row, cases))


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
        [methods, levels, safety, mixtures, blind, autocast, error_estimate, scikit_image_parity],
    )
