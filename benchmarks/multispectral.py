"""The experiments of Chaux et al. (2008) on public scenes: python -m benchmarks.multispectral"""

import numpy as np
import torch

import torchsure as ts
from benchmarks.data import band_snr, suite
from benchmarks.report import run_sections, table
from torchsure.transforms import DWT, DualTree

SIGMA = 16.0
TRANSFORMS = {"DWT": DWT("sym8"), "dual tree": DualTree("sym8")}


def scenes():
    """Each scene's top-left crop whose sides are multiples of 32."""
    for case in suite("multispectral"):
        height, width = (side // 32 * 32 for side in case.clean.shape[1:])
        yield case.name, case.clean[:, :height, :width]


def white(channels):
    return SIGMA**2 * np.eye(channels)


def scores(model, covariance_for=white):
    """The mean band SNR on each scene, and their mean."""
    results = []
    for _, clean in scenes():
        covariance = covariance_for(len(clean))
        unit = np.random.default_rng(0).standard_normal(clean.shape)
        noisy = clean + np.einsum("kc,chw->khw", np.linalg.cholesky(covariance), unit)
        denoised = model(torch.from_numpy(noisy).float(), ts.Noise.from_covariance(covariance))
        results.append(band_snr(clean, denoised.numpy()))
    return [*results, float(np.mean(results))]


def compare(title, models, covariance_for=white):
    rows = ([name, *scores(model, covariance_for)] for name, model in models.items())
    table(f"{title}: mean band SNR", ["", *(name for name, _ in scenes()), "mean"], rows)


def rivals():
    models = {"bayesshrink": ts.BayesShrink(transform=DWT("sym8")), "bg-map": ts.BGMAP()}
    for label, transform in TRANSFORMS.items():
        models[f"esure, {label}"] = ts.ESURE(transform=transform)
        models[f"stein-block, {label}"] = ts.SteinBlock(transform=transform)
    return models | {"bls-gsm": ts.BLSGSM(), "context-let": ts.ContextLET()}


def methods():
    compare("Table VII, white noise of σ = 16", rivals())


def linear_part():
    variants = {
        "no linear part": {"linear": "none"},
        "decorrelated": {"linear": "none", "decorrelate": True},
        "linear only": {"linear": "centre", "thresholded": False},
        "optimised": {},
    }
    models = {
        f"{name}, {label}": ts.SteinBlock(transform=transform, **options)
        for label, transform in TRANSFORMS.items()
        for name, options in variants.items()
    }
    compare("Table IV, the linear part", models)


def neighbourhoods():
    with_parent = ts.Neighbourhood(channels=True, window=3, other_tree=None, parent=True)
    models = {
        f"{kind.__name__} {wavelet}, {label}": ts.SteinBlock(
            transform=kind(wavelet), neighbourhood=reference
        )
        for wavelet in ("sym8", "alkin-caglar")
        for kind in (DWT, DualTree)
        for label, reference in (
            ("ROV1", "rov1"),
            ("ROV2", "rov2"),
            ("ROV2 and parent", with_parent),
        )
    }
    compare("Table V, the reference vector", models)


def unequal_noise():
    def unequal(channels):
        return np.diag(np.linspace(0.3 * SIGMA, 1.5 * SIGMA, channels) ** 2)

    compare("Table VI, σ rising from 4.8 to 24 over the bands", rivals(), unequal)


def correlated_noise():
    def correlated(channels):
        return SIGMA**2 * (0.9 + 0.1 * np.eye(channels))

    compare("Benazza-Benyahia 2004 (13), a correlation of 0.9", rivals(), correlated)


if __name__ == "__main__":
    run_sections(__doc__, [methods, linear_part, neighbourhoods, unequal_noise, correlated_noise])
