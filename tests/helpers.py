"""Images, models and references that several test files share."""

from functools import partial

import numpy as np
import pytest
import torch
from skimage import data

import torchsure as ts
from benchmarks.data import ROOT

DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available()]

TRANSFORMS = {
    "dwt-haar": partial(ts.transforms.DWT, "haar"),
    "dwt-sym8": partial(ts.transforms.DWT, "sym8"),
    "dwt-symmetric": partial(ts.transforms.DWT, "db2", border="symmetric"),
    "dwt-4-band": partial(ts.transforms.DWT, "alkin-caglar"),
    "dwt-1d": partial(ts.transforms.DWT, "bior2.2", border="symmetric", dims=1),
    "dwt-3d": partial(ts.transforms.DWT, "db2", dims=3),
    "uwt-1d": partial(ts.transforms.UWT, "bior2.2", border="periodic", dims=1),
    "uwt-3d": partial(ts.transforms.UWT, "haar", dims=3),
    "uwt-symmetric": partial(ts.transforms.UWT, "db2"),
    "uwt-periodic": partial(ts.transforms.UWT, "db2", border="periodic"),
    "dual-tree": partial(ts.transforms.DualTree, "sym8"),
    "dual-tree-4-band": partial(ts.transforms.DualTree, "alkin-caglar"),
    "dtcwt": ts.transforms.DTCWT,
    "steerable": partial(ts.transforms.SteerablePyramid, 4),
    "curvelet": partial(ts.transforms.Curvelet, 8),
    "block-dct": lambda levels=None: ts.transforms.BlockDCT(4, 2),
}

needs_data = pytest.mark.skipif(not ROOT.exists(), reason="TORCHSURE_DATA names no test images")


def photo(channels=3, height=48, width=64, dtype=torch.float32):
    """A crop of the astronaut, 0 to 255; further channels are mixtures of the three."""
    rgb = np.pad(data.astronaut(), ((0, 1024), (0, 1024), (0, 0)), "symmetric")
    rgb = torch.from_numpy(rgb[90 : 90 + height, 170 : 170 + width]).permute(2, 0, 1).to(dtype)
    mixing = torch.rand(channels, 3, generator=seeded(1), dtype=dtype)
    mixing[:3] = torch.eye(3)[:channels]
    return torch.einsum("kc,chw->khw", mixing / mixing.sum(1, keepdim=True), rgb).contiguous()


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=seeded(seed), dtype=dtype)


def with_noise(clean, sigma=20.0, seed=0):
    """`sigma` is a number, or a matrix L for noise of covariance L Lᵀ."""
    unit = normal(*clean.shape, seed=seed, dtype=clean.dtype)
    if isinstance(sigma, torch.Tensor):
        return clean + torch.einsum("kc,...chw->...khw", sigma.to(clean), unit)
    return clean + sigma * unit


def rms(difference):
    return float(difference.detach().double().square().mean().sqrt())


def assert_mean_is_zero(samples, standard_errors=3.0):
    error = samples.std() / len(samples) ** 0.5
    assert abs(samples.mean()) < standard_errors * error, f"{samples.mean():.4g} ± {error:.2g}"


def jacobian_blocks(function, image):
    """(C, C): ∂function[k] / ∂image[l] summed over the pixels, from the full Jacobian."""
    channels = image.shape[-3]
    jacobian = torch.func.jacrev(function, chunk_size=256)(image)
    return torch.einsum(
        "kplp->kl", jacobian.reshape(channels, -1, channels, image.numel() // channels)
    )
