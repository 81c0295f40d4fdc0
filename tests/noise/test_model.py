import pytest
import torch

import torchsure as ts
from tests.helpers import normal, photo, seeded
from torchsure.noise.survey import Survey


def test_the_forms_agree():
    covariance = torch.tensor([[4.0, 1.0], [1.0, 9.0]])
    noise = ts.Noise.from_covariance(covariance)
    torch.testing.assert_close(noise.covariance, covariance)
    assert noise.std.tolist() == [2, 3]
    assert ts.Noise.per_channel([2, 3]).covariance.tolist() == [[4, 0], [0, 9]]


@pytest.mark.parametrize(
    "matrix",
    [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[-1, 0], [0, 1]], [[1, 0, 0]], [[torch.nan]], [1, 1]],
    ids=["indefinite", "unsymmetric", "negative", "oblong", "nan", "vector"],
)
def test_a_covariance_that_is_not_one_lists_the_accepted_forms(matrix):
    with pytest.raises(ValueError, match=r"covariance.*one value per image"):
        ts.Noise.from_covariance(matrix)


@pytest.mark.parametrize(("photons", "sigma"), [(0.5, 0), (2, 0), (20, 0), (2, 3), (20, 3)])
def test_the_inverse_of_anscombe_is_within_a_tenth_of_a_photon(photons, sigma):
    gain, offset, count = 3.0, 100.0, 400_000
    counts = torch.poisson(torch.full((1, 1, 1, count), float(photons)), seeded()).double()
    noisy = gain * counts + offset + sigma * normal(1, 1, 1, count)
    noise = ts.Noise.poisson_gaussian(gain, sigma, offset).for_batch((), 1, noisy.device)
    stable = noise.steps[0].there(noisy)
    restored = (noisy - noise.steps[0].back(noisy, stable - stable.mean())).mean()
    assert float(restored) == pytest.approx(float(noisy.mean()), abs=0.1 * gain)


def test_levels_by_band_are_those_of_the_wavelet_bands():
    levels = torch.tensor([[[3.0, 4, 2], [8, 9, 6], [12, 12, 11]]])
    noise = ts.Noise.per_band(levels).for_batch((), 1, torch.device("cpu"))
    sample = noise.draw(photo(1, dtype=torch.float64)[None], normal(1, 1, 512, 512))[0, 0]
    measured = [bands.std((1, 2)) for bands in ts.transforms.DWT("sym4", 3)(sample).details]
    torch.testing.assert_close(torch.stack(measured).float(), levels[0], rtol=0.08, atol=0)
    assert float(sample.std()) == pytest.approx(float(noise.std), rel=0.03)


def test_the_surveys_of_parts_give_the_moments_of_the_whole():
    image = photo(3, 32, 48, dtype=torch.float64)
    parts = torch.stack(image.chunk(2, -1))
    merged = Survey.of(parts[:1]).merge(Survey.of(parts[1:]))
    for survey in (merged, Survey.of(parts).pooled()):
        torch.testing.assert_close(survey.mean[0], image.mean((1, 2)))
        torch.testing.assert_close(survey.scatter[0] / (survey.count - 1), image.flatten(1).cov())
