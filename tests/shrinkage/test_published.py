"""Each `published=True` form beside its paper's equations, written out on PyWavelets' bands."""

import numpy as np
import pytest
import pywt
import torch
from scipy import ndimage, optimize, stats

import torchsure as ts
from tests.helpers import normal, photo, rms, with_noise
from torchsure.risk.normal_equations import NormalEquations
from torchsure.transforms import DWT, UWT

SIGMA = 10.0
FACTOR = torch.tensor([[12.0, 0, 0], [4, 6, 0], [1, -2, 3]], dtype=torch.float64)
COVARIANCE = (FACTOR @ FACTOR.T).numpy()
NOISE = ts.Noise.from_covariance(COVARIANCE)


def noisy_photo(channels, sigma):
    return with_noise(photo(channels, 64, 64, dtype=torch.float64), sigma)


def by_band(noisy, rule, wavelet="db2"):
    """One level of the periodic DWT, with rule(index, band, lowpass) on bands (C, h, w)."""
    lowpass, bands = pywt.dwt2(noisy.numpy(), wavelet, "periodization")
    shrunk = [rule(index, band, lowpass) for index, band in enumerate(bands)]
    return torch.from_numpy(pywt.idwt2((lowpass, shrunk), wavelet, "periodization"))


def slopes(function, vectors):
    """[i, j]: ∂function[i] / ∂vectors[j] summed over the columns, by central differences."""
    steps = 1e-5 * np.eye(len(vectors))[:, :, None]
    return np.stack(
        [(function(vectors + h) - function(vectors - h)).sum(1) / 2e-5 for h in steps], 1
    )


def test_a_singular_system_is_solved_by_the_pseudo_inverse():
    terms, target = normal(3, 50), normal(50, 2, seed=1)
    terms = torch.cat([terms, terms[:1], 0 * terms[:1]])
    weights, degrees_of_freedom = NormalEquations.of(terms, terms @ target).solve_exactly()
    np.testing.assert_allclose(weights, np.linalg.lstsq(terms.T, target)[0], atol=1e-10)
    np.testing.assert_allclose(degrees_of_freedom, 3)


def test_uwt_let_solves_5_of_blu_2007():
    noisy = noisy_photo(1, SIGMA)[0]
    lowpass, *levels = pywt.swt2(noisy.numpy(), "haar", 2, trim_approx=True)
    terms, divergences = [], []
    for level, share in enumerate((1 / 16, 1 / 4)):
        for index, band in enumerate(levels[level]):
            for t in (lambda w: w, lambda w: w * (1 - np.exp(-((w / (3 * SIGMA)) ** 8)))):
                alone = np.zeros((2, 3, 64, 64))
                alone[level, index] = t(band)
                terms.append(pywt.iswt2([0 * lowpass, *map(tuple, alone)], "haar").ravel())
                divergences.append(share * slopes(t, band.reshape(1, -1)).item())
    terms, coarse = np.array(terms), noisy.numpy().ravel() - sum(terms[::2])
    target = terms @ (noisy.numpy().ravel() - coarse) - SIGMA**2 * np.array(divergences)
    expected = coarse + np.linalg.solve(terms @ terms.T, target) @ terms
    ours = ts.UWTLET(transform=UWT("haar", 2, border="periodic"), published=True)(noisy, SIGMA)
    np.testing.assert_allclose(ours.flatten(), expected, atol=1e-4)


def test_interscale_let_solves_9_of_luisier_2008():
    noisy, precision = noisy_photo(3, FACTOR), np.linalg.inv(COVARIANCE)
    whitening = np.linalg.inv(FACTOR.numpy())

    def trigger(energy):
        return np.exp(-energy / (12 * 3))

    def rule(index, band, lowpass):
        parents = np.tensordot(whitening, lowpass, 1)
        for axis in [(1,), (2,), (1, 2)][index]:
            parents = (parents - np.roll(parents, 1, axis)) / 2**0.5
        parents = ndimage.gaussian_filter(np.abs(parents), (0, 1, 1), mode="wrap", truncate=3)
        quiet, y = trigger((parents**2).sum(0).ravel()), band.reshape(3, -1)

        def theta(y):
            small = trigger((y * (precision @ y)).sum(0))
            return np.concatenate(
                [p * s * y for s in (small, 1 - small) for p in (quiet, 1 - quiet)]
            )

        target = theta(y) @ y.T - slopes(theta, y) @ COVARIANCE
        return (np.linalg.solve(theta(y) @ theta(y).T, target).T @ theta(y)).reshape(band.shape)

    ours = ts.InterscaleLET(levels=1, published=True)(noisy, NOISE)
    torch.testing.assert_close(ours, by_band(noisy, rule, "sym8"), atol=1e-3, rtol=0)


def test_stein_block_is_20_and_31_of_chaux_2008_in_the_units_of_the_image():
    noisy = noisy_photo(3, FACTOR)
    result = ts.SteinBlock(transform=DWT("db2", 1), published=True).solve(noisy, NOISE)
    thresholds = result.parameters["threshold"][0].numpy() * np.sqrt(COVARIANCE.trace() / 3)
    exponents = result.parameters["exponent"][0].numpy()
    cross = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]

    def rule(index, band, lowpass):
        r = np.concatenate([np.roll(band, at, (1, 2)).reshape(3, -1) for at in cross + corners])
        norm, linear, estimates = np.linalg.norm(r, axis=0), r[:15], []
        for b, (threshold, beta) in enumerate(
            zip(thresholds[index], exponents[index], strict=True)
        ):
            eta = np.maximum(1 - (threshold / norm) ** beta, 0)
            gamma = np.pad(COVARIANCE[b], (0, 24))
            xi = (eta > 0) * beta * linear / norm ** (beta + 2)
            target = linear @ (eta * r[b]) - eta.sum() * gamma[:15]
            target -= threshold**beta * xi @ (gamma @ r)
            estimates.append(eta * (np.linalg.solve(eta**2 * linear @ linear.T, target) @ linear))
        return np.reshape(estimates, band.shape)

    torch.testing.assert_close(result.image, by_band(noisy, rule), atol=1e-3, rtol=0)


def test_esure_has_the_matrix_of_benazza_2004():
    noisy = noisy_photo(3, 2.0) / 2
    result = ts.ESURE(transform=DWT("db2", 1), published=True).solve(noisy, 1.0)
    biases, evidence = (result.parameters[name][0].numpy() for name in ("bias", "evidence"))

    def rule(index, band, lowpass):
        def term(r):
            return r / (1 + np.exp(-biases[index] - ((evidence[index] @ r) ** 2).sum(0) / 2))

        r = band.reshape(3, -1)
        q = np.linalg.solve(term(r) @ term(r).T, term(r) @ r.T - slopes(term, r)).T
        return (q @ term(r)).reshape(band.shape)

    torch.testing.assert_close(result.image, by_band(noisy, rule), atol=1e-3, rtol=0)


def probability_of_signal(y, z, count):
    """(11) of Pižurica 2006 at unit noise, with the density of z by `count` convolutions."""
    variance = np.mean(y**2) - 1
    kurtosis = (np.mean(y**4) - 6 * variance - 3) / variance**2
    shape = optimize.brentq(lambda v: stats.gennorm.stats(v, moments="k") + 3 - kurtosis, 0.2, 2)
    prior = stats.gennorm(shape, scale=np.sqrt(variance / stats.gennorm.var(shape)))
    step = 1 / 16
    edges, grid = np.linspace(-30, 30, 1201), (np.arange(320) + 0.5) * step
    signal, masses = (edges[1:] + edges[:-1]) / 2, np.diff(prior.cdf(edges))
    logs, blur = [], np.exp(-((grid[:, None] - signal) ** 2) / 2) / np.sqrt(2 * np.pi)
    for part in (masses * (np.abs(signal) <= 1), masses * (np.abs(signal) > 1)):
        joint = blur @ part
        total = np.ones(1)
        for _ in range(count):
            total = np.convolve(total, 2 * step * joint / part.sum())
        means = (np.arange(len(total)) / count + 0.5) * step
        logs.append(np.interp(np.abs(y), grid, np.log(joint)))
        logs[-1] += np.interp(z, means, np.log(total + 1e-300))
    return 1 / (1 + np.exp(logs[0] - logs[1]))


@pytest.mark.parametrize(("context", "window"), [("spatial", 3), ("multiband", 1), (None, 3)])
def test_probshrink_is_11_to_14_of_pizurica_2006(context, window):
    noisy = noisy_photo(3, 5.0) / 5

    def rule(index, band, lowpass):
        z = ndimage.uniform_filter(np.abs(band), (1, window, window), mode="wrap")
        z, channels = (z, 1) if context == "spatial" else ([z.mean(0)] * 3, 3)
        pairs = zip(band, z, strict=True)
        return band * [probability_of_signal(*pair, channels * window**2) for pair in pairs]

    model = ts.ProbShrink(transform=DWT("db2", 1), context=context, window=window, published=True)
    assert rms(model(noisy, 1.0) - by_band(noisy, rule)) < 0.01
