import math

import pytest
import torch
from torch.utils._pytree import tree_leaves

from tests.helpers import normal, rms
from torchsure.transforms import DWT, Coefficients, Curvelet


@pytest.mark.parametrize("orientations", [8, 16, 32, 64])
def test_the_frame_is_tight(orientations):
    transform, image = Curvelet(orientations, 3), normal(96, 136)
    coefficients = transform(image)
    energy = sum(leaf.square().sum() for leaf in tree_leaves(coefficients))
    torch.testing.assert_close(energy, image.square().sum(), atol=0, rtol=1e-12)
    torch.testing.assert_close(transform.adjoint(coefficients), image, atol=1e-12, rtol=0)


@pytest.mark.parametrize("orientation", [0, 5, 11])
def test_a_wave_falls_into_the_band_of_its_direction(orientation):
    angle, places = (orientation + 0.5) * math.pi / 16, torch.arange(128.0) * (2 * math.pi / 128)
    down, along = round(23 * math.sin(angle)), round(23 * math.cos(angle))
    wave = torch.cos(down * places[:, None] + along * places)
    energy = Curvelet()(wave).details[1].unflatten(0, (2, 16)).square().sum((0, 2, 3))
    assert energy[orientation] > 0.98 * wave.square().sum()


def test_the_width_of_an_atom_goes_as_the_square_of_its_length():
    transform, blank = Curvelet(), Curvelet()(torch.zeros(256, 256))
    places = torch.cartesian_prod(*[torch.arange(256.0) - 128] * 2)
    spreads = []
    for level in (1, 3):
        impulses = torch.zeros_like(blank.details[level])
        impulses[0, impulses.shape[1] // 2, impulses.shape[2] // 2] = 1
        energy = transform.inverse(blank.only(level, impulses)).square().flatten()
        spreads.append(torch.linalg.eigvalsh(places.T * energy @ places / energy.sum()).sqrt())
    assert (spreads[1] / spreads[0]).tolist() == pytest.approx([4, 2], rel=0.2)


def test_a_curved_edge_is_denoised_better_than_by_wavelets():
    places = torch.arange(128, dtype=torch.float64) - 63.5
    clean = 2 * (40 - torch.hypot(places[:, None], places)).clamp(0, 1)
    errors = []
    for transform in (Curvelet(), DWT("sym8")):
        noisy = transform(clean + normal(128, 128))
        kept = tuple(
            bands * (bands.square() > 9 * noise.variance[:, None, None])
            for bands, noise in zip(
                noisy.details, transform.noise_statistics((128, 128)), strict=True
            )
        )
        errors.append(rms(transform.inverse(Coefficients(noisy.lowpass, kept, noisy.size)) - clean))
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("orientations", [4, 12, 16.0])
def test_bad_orientations_are_refused(orientations):
    with pytest.raises(ValueError, match="orientations must be"):
        Curvelet(orientations)
