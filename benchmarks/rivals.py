"""The rivals, as functions of a noisy (C, H, W) array and its σ."""

import numpy as np
from skimage.restoration import denoise_wavelet

PRINCIPAL_COMPONENTS = 8


def bm3d(noisy, sigma):
    """Gray and colour as published; spectral data jointly, on its first principal components."""
    import bm3d as package  # Its licence is non-commercial, so only the benchmarks install it.

    pixels = np.moveaxis(noisy, 0, -1).astype(np.float64)
    if len(noisy) == 1:
        return package.bm3d(noisy[0], sigma)[None]
    if len(noisy) == 3:
        return np.moveaxis(package.bm3d_rgb(pixels, sigma), -1, 0)
    mean = pixels.mean((0, 1))
    axes = np.linalg.eigh(np.cov(noisy.reshape(len(noisy), -1)))[1][:, ::-1][
        :, :PRINCIPAL_COMPONENTS
    ]
    return np.moveaxis(package.bm3d((pixels - mean) @ axes, sigma) @ axes.T + mean, -1, 0)


def bm4d(noisy, sigma):
    """A stack (Z, 1, H, W), with the default profile."""
    import bm4d as package

    volume = np.moveaxis(np.asarray(noisy, np.float64)[:, 0], 0, -1)
    return np.moveaxis(package.bm4d(volume, sigma), -1, 0)[:, None]


def scikit_image(noisy, sigma, method="BayesShrink", ycbcr=True):
    """sym8 to 4 levels, in YCbCr for colour."""
    return denoise_wavelet(
        noisy, sigma, "sym8", wavelet_levels=4, method=method, channel_axis=0,
        convert2ycbcr=ycbcr and len(noisy) == 3,
    )  # fmt: skip
