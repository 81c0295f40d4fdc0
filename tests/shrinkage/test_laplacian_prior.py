"""ProbShrink's tables beside SciPy's distribution and a simulation."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchsure.shrinkage.laplacian_prior import (
    STEP,
    context_log_ratio,
    fit_laplacian,
    log_densities,
)

SCALE, SHAPE = 1.3, 0.7
PRIOR = stats.gennorm(SHAPE, scale=1 / SCALE)


def tables():
    return log_densities(*torch.tensor([SCALE, SHAPE], dtype=torch.float64))


def test_the_prior_is_recovered_from_noisy_moments():
    second, fourth = PRIOR.moment(2), PRIOR.moment(4)
    found = fit_laplacian(*torch.tensor([second + 1, fourth + 6 * second + 3]))
    assert list(map(float, found)) == pytest.approx([SCALE, SHAPE], rel=1e-3)


@pytest.mark.parametrize("moments", [(1.0, 3.0), (0.5, 0.25), (9.0, 81.0), (2.0, 1e9)])
def test_moments_that_no_prior_has_give_finite_tables(moments):
    found = fit_laplacian(*torch.tensor(moments, dtype=torch.float64))
    assert all(table.isfinite().all() for table in log_densities(*found))


def test_the_odds_and_densities_are_those_of_the_integrals():
    densities, odds = tables()
    chance = 2 * PRIOR.sf(1)
    assert float(odds) == pytest.approx(np.log(chance / (1 - chance)), abs=1e-3)
    for value in (0, 2, 6):
        absent = PRIOR.expect(stats.norm(value).pdf, lb=-1, ub=1) / (1 - chance)
        present = sum(PRIOR.expect(stats.norm(side * value).pdf, lb=1, ub=30) for side in (1, -1))
        expected = np.log([absent, present / chance])
        np.testing.assert_allclose(densities[:, round(value / STEP)], expected, atol=5e-3)


def test_the_context_ratio_is_that_of_a_simulation():
    generator, count = np.random.default_rng(0), 8
    signal = PRIOR.rvs(2_000_000, random_state=generator)
    magnitudes = np.abs(signal + generator.standard_normal(len(signal)))
    shares = []
    for part in (magnitudes[np.abs(signal) <= 1], magnitudes[np.abs(signal) > 1]):
        means = part[: len(part) // count * count].reshape(-1, count).mean(1)
        shares.append(np.mean(np.abs(means - 1.5) < STEP))
    ratio = context_log_ratio(tables()[0], torch.tensor(float(count), dtype=torch.float64))
    assert float(ratio[round(1.5 / STEP)]) == pytest.approx(np.log(shares[1] / shares[0]), abs=0.15)
