"""Each transform beside an independent implementation."""

import numpy as np
import pyrtools
import pytest
import pytorch_wavelets
import pywt
import scipy.fft
import torch

from tests.helpers import normal
from torchsure.transforms import DTCWT, DWT, UWT, BlockDCT, SteerablePyramid

MODES = [("periodic", "periodization"), ("symmetric",) * 2]


def assert_equals_pywavelets(coefficients, reference):
    np.testing.assert_allclose(coefficients.lowpass, reference[0], atol=1e-12)
    for ours, theirs in zip(coefficients.details, reference[:0:-1], strict=True):
        np.testing.assert_allclose(ours, np.stack(theirs), atol=1e-12)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(("border", "mode"), MODES)
def test_dwt_equals_pywavelets_and_inverts_for_every_wavelet(border, mode):
    image = normal(37, 52)
    for name in pywt.wavelist(kind="discrete"):
        transform = DWT(name, 2, border=border)
        coefficients = transform(image)
        assert_equals_pywavelets(coefficients, pywt.wavedec2(image.numpy(), name, mode, 2))
        torch.testing.assert_close(transform.inverse(coefficients), image, atol=1e-12, rtol=0)


@pytest.mark.parametrize("name", ["haar", "db3", "sym8", "bior4.4", "rbio3.1"])
def test_periodic_uwt_equals_pywavelets(name):
    image = normal(32, 40)
    reference = pywt.swt2(image.numpy(), name, 3, trim_approx=True)
    assert_equals_pywavelets(UWT(name, 3, border="periodic")(image), reference)


def by_band(level):
    """The bands of one of PyWavelets' n-dimensional levels, the first axis changing fastest."""
    return [level[key] for key in sorted(level, key=lambda key: key[::-1])]


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(("border", "mode"), MODES)
@pytest.mark.parametrize("name", ["haar", "db4", "bior3.5"])
@pytest.mark.parametrize("size", [(101,), (2501,), (7, 12, 9), (1201, 4, 5)])
def test_dwt_of_signals_and_volumes_equals_pywavelets(size, name, border, mode):
    signal = normal(*size)
    lowpass, *levels = pywt.wavedecn(signal.numpy(), name, mode, 2)
    transform = DWT(name, 2, border=border, dims=len(size))
    assert_equals_pywavelets(transform(signal), [lowpass, *map(by_band, levels)])
    torch.testing.assert_close(transform.inverse(transform(signal)), signal, atol=1e-12, rtol=0)


@pytest.mark.parametrize("name", ["haar", "db4", "bior3.5"])
@pytest.mark.parametrize("size", [(100,), (4, 12, 8)])
def test_periodic_uwt_of_signals_and_volumes_equals_pywavelets(size, name):
    signal = normal(*size)
    lowpass, *levels = pywt.swtn(signal.numpy(), name, 2, trim_approx=True)
    ours = UWT(name, 2, border="periodic", dims=len(size))(signal)
    assert_equals_pywavelets(ours, [lowpass, *map(by_band, levels)])


@pytest.mark.parametrize(("border", "mode"), MODES)
@pytest.mark.parametrize("name", ["haar", "db2"])
def test_a_short_axis_stops_while_the_others_go_on(name, border, mode):
    lowpass, levels = normal(5, 40, 33).numpy(), []
    ours = DWT(name, border=border, dims=3)(torch.from_numpy(lowpass))
    for axes in [(0, 1, 2), (0, 1, 2), (1, 2), (1, 2)]:
        lowpass, *bands = by_band(pywt.dwtn(lowpass, name, mode, axes))
        levels.insert(0, bands)
    assert_equals_pywavelets(ours, [lowpass, *levels])


@pytest.mark.parametrize("size", [(64, 64), (37, 54), (44, 50), (1200, 16)])
@pytest.mark.parametrize(
    ("biort", "qshift"),
    [("near_sym_a", "qshift_a"), ("near_sym_b", "qshift_b"), ("antonini", "qshift_c")],
)
def test_dtcwt_equals_pytorch_wavelets_both_ways(size, biort, qshift):
    image = normal(2, 1, *size, dtype=torch.float32)
    transform = DTCWT(3, biort=biort, qshift=qshift)
    lowpass, highpasses = pytorch_wavelets.DTCWTForward(J=3, biort=biort, qshift=qshift)(image)
    torch.testing.assert_close(DTCWT.to_pytorch_wavelets(transform(image)), (lowpass, highpasses))
    shrunk = [bands.tanh() for bands in highpasses]
    theirs = pytorch_wavelets.DTCWTInverse(biort=biort, qshift=qshift)((lowpass, shrunk))
    ours = transform.inverse(DTCWT.from_pytorch_wavelets(lowpass, shrunk, size))
    torch.testing.assert_close(ours, theirs[..., : size[0], : size[1]])


def test_steerable_pyramid_equals_pyrtools():
    image = normal(64, 96)
    reference = pyrtools.pyramids.SteerablePyramidFreq(image.numpy(), height=3, order=7).pyr_coeffs
    coefficients = SteerablePyramid(8, 4, border="periodic")(image)
    # pyrtools interpolates its filters from tables.
    for scale, bands in enumerate(coefficients.details[1:]):
        np.testing.assert_allclose(bands, [reference[scale, k] for k in range(8)], atol=1e-3)
    np.testing.assert_allclose(coefficients.lowpass, reference["residual_lowpass"], atol=1e-3)
    residual = (reference["residual_highpass"] ** 2).sum()
    assert float(coefficients.details[0].square().sum()) == pytest.approx(residual, rel=1e-4)


def test_block_dct_equals_scipy():
    image = normal(20, 24)
    coefficients = BlockDCT(8)(image)
    block = scipy.fft.dctn(image[3:11, 5:13].numpy(), norm="ortho").ravel()
    np.testing.assert_allclose(coefficients.details[0][:, 3 + 7, 5 + 7], block[1:], atol=1e-12)
    np.testing.assert_allclose(coefficients.lowpass[3 + 7, 5 + 7], block[0], atol=1e-12)
