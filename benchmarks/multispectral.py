"""The experiments of Chaux et al. (2008) on public scenes: python -m benchmarks.multispectral"""

import inspect
from functools import partial

import numpy as np
import scipy.signal
import torch

import torchsure as ts
from benchmarks.data import band_snr, suite
from benchmarks.report import run_sections, table
from torchsure.transforms import DWT, UWT, Curvelet, DualTree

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
        results.append(band_snr(clean, np.asarray(denoised)))
    return [*results, float(np.mean(results))]


def compare(title, makers, covariance_for=white):
    """A row for each of the functions that make a model, with its published form if it has one."""

    def row(name, make):
        has_form = "published" in inspect.signature(make).parameters
        published = scores(make(published=True), covariance_for)[-1] if has_form else ""
        return [name, *scores(make(), covariance_for), published]

    header = ["", *(name for name, _ in scenes()), "mean", "published, mean"]
    table(f"{title}: mean band SNR", header, (row(*entry) for entry in makers.items()))


def spatial_wiener(noisy, noise):
    """In the image domain: each band from its mean and variance in 3×3 windows."""
    bands, variances = noisy.double().numpy(), noise.covariance.diagonal().tolist()
    # SciPy pads with zeros, which would darken the rim.
    mirrored = np.pad(bands, ((0, 0), (1, 1), (1, 1)), "symmetric")
    filtered = [scipy.signal.wiener(x, 3, v) for x, v in zip(mirrored, variances, strict=True)]
    return np.stack(filtered)[:, 1:-1, 1:-1]


def spectral_wiener(noisy, noise):
    """In the image domain: each pixel's spectrum times Γs (Γs + Γn)⁻¹, about the mean."""
    spectra = noisy.double().flatten(1)
    centred = spectra - spectra.mean(1, keepdim=True)
    removed = noise.covariance @ torch.linalg.solve(spectra.cov(), centred)
    return (spectra - removed).view_as(noisy)


def rivals():
    makers = {
        "spatial Wiener filter": lambda: spatial_wiener,
        "spectral Wiener filter": lambda: spectral_wiener,
        "bayesshrink": partial(ts.BayesShrink, transform=DWT("sym8")),
        "bg-map": ts.BGMAP,
    }
    for label, transform in TRANSFORMS.items():
        makers[f"esure, {label}"] = partial(ts.ESURE, transform=transform)
        makers[f"stein-block, {label}"] = partial(ts.SteinBlock, transform=transform)
    return makers | {"bls-gsm": ts.BLSGSM, "context-let": ts.ContextLET}


def methods():
    compare("Table VII, white noise of σ = 16", rivals())


def redundant():
    block = ts.Neighbourhood(window=3, other_tree=None)
    makers = {
        "curvelets, a block threshold": partial(
            ts.SteinBlock, transform=Curvelet(), neighbourhood=block, linear="none"
        ),
        "bls-gsm": ts.BLSGSM,
        "probshrink 3×3": partial(ts.ProbShrink, transform=UWT("db4"), window=3),
        "probshrink 1×1": partial(ts.ProbShrink, transform=UWT("db4")),
        "esure, dual tree": partial(ts.ESURE, transform=DualTree("db4")),
        "stein-block, dual tree": partial(ts.SteinBlock, transform=DualTree("db4")),
        "stein-block, curvelets": lambda: ts.SteinBlock(transform=Curvelet()),
    }
    compare("Table III, redundant transforms, with db4", makers)


def linear_part():
    variants = {
        "no linear part": {"linear": "none"},
        "ICA": {"linear": "none", "ica": True},
        "decorrelated": {"linear": "none", "decorrelate": True},
        "linear only": {"linear": "centre", "thresholded": False},
        "optimised": {},
    }
    makers = {
        f"{name}, {label}": partial(ts.SteinBlock, transform=transform, **options)
        for label, transform in TRANSFORMS.items()
        for name, options in variants.items()
    }
    compare("Table IV, the linear part", makers)


def neighbourhoods():
    with_parent = ts.Neighbourhood(channels=True, window=3, other_tree=None, parent=True)
    makers = {
        f"{kind.__name__} {wavelet}, {label}": partial(
            ts.SteinBlock, transform=kind(wavelet), neighbourhood=reference
        )
        for wavelet in ("sym8", "alkin-caglar")
        for kind in (DWT, DualTree)
        for label, reference in (
            ("ROV1", "rov1"),
            ("ROV2", "rov2"),
            ("ROV2 and parent", with_parent),
        )
    }
    compare("Table V, the reference vector", makers)


def unequal_noise():
    def unequal(channels):
        return np.diag(np.linspace(0.3 * SIGMA, 1.5 * SIGMA, channels) ** 2)

    compare("Table VI, σ rising from 4.8 to 24 over the bands", rivals(), unequal)


def correlated_noise():
    def correlated(channels):
        return SIGMA**2 * (0.9 + 0.1 * np.eye(channels))

    compare("Benazza-Benyahia 2004 (13), a correlation of 0.9", rivals(), correlated)


if __name__ == "__main__":
    sections = [methods, redundant, linear_part, neighbourhoods, unequal_noise, correlated_noise]
    run_sections(__doc__, sections)
