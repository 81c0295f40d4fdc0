"""The public test images, the noise that is added to them, and the scores."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

ROOT = Path(os.environ.get("TORCHSURE_DATA", Path(__file__).parents[2] / "shared" / "data"))
SUITES = ("gray", "kodak", "multispectral", "hyperspectral")


class Case(NamedTuple):
    name: str
    clean: np.ndarray
    sigma: float
    spectral: bool = False

    def noisy(self, seed: int = 0) -> np.ndarray:
        return add_noise(self.clean, self.sigma, seed)

    def score(self, denoised: np.ndarray) -> float:
        return band_snr(self.clean, denoised) if self.spectral else psnr(self.clean, denoised)


def load(name: str) -> np.ndarray:
    """(C, H, W) in float64."""
    path = ROOT / name
    if not path.exists():
        raise SystemExit(f"{path} is missing; set TORCHSURE_DATA (see docs/benchmarks.md)")
    if path.suffix == ".npy":
        return np.load(path).astype(np.float64)
    with Image.open(path) as picture:
        return np.atleast_3d(np.asarray(picture, dtype=np.float64)).transpose(2, 0, 1).copy()


def suite(name: str, sigma: float = 25.0) -> list[Case]:
    """Photographs get `sigma`; spectral data gets the σ of an input SNR of 9.1 dB."""
    cases = []
    for path in sorted([*(ROOT / name).glob("*.png"), *(ROOT / name).glob("*.npy")]):
        clean, spectral = load(f"{name}/{path.name}"), path.suffix == ".npy"
        level = 0.35 * np.exp(np.log(clean.std((1, 2))).mean()) if spectral else sigma
        cases.append(Case(path.stem, clean, float(level), spectral))
    if not cases:
        raise SystemExit(f"no images in {ROOT / name}; set TORCHSURE_DATA (see docs/benchmarks.md)")
    return cases


def add_noise(clean: np.ndarray, sigma, seed: int = 0) -> np.ndarray:
    """`sigma` is one number, or one for each channel. The result is float32, and not clipped."""
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    return (clean + np.reshape(sigma, (-1, 1, 1)) * noise).astype(np.float32)


def psnr(clean: np.ndarray, denoised: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((np.asarray(denoised) - clean) ** 2)))


def band_snr(clean: np.ndarray, denoised: np.ndarray) -> float:
    """The mean over bands of (52) in Chaux et al. (2008)."""
    errors = np.mean((np.asarray(denoised) - clean) ** 2, axis=(1, 2))
    return float(np.mean(10 * np.log10(clean.var((1, 2)) / errors)))
