import numpy as np
import torch

from tests.helpers import normal
from torchsure.risk.normal_equations import NormalEquations


def test_the_solution_is_that_of_least_squares():
    terms, target = normal(4, 50), normal(50, 2, seed=1)
    weights, degrees_of_freedom = NormalEquations.of(terms, terms @ target).solve(0.0)
    np.testing.assert_allclose(weights, np.linalg.lstsq(terms.T, target)[0], atol=1e-5)
    np.testing.assert_allclose(degrees_of_freedom, 4, atol=1e-4)


def test_repeated_and_empty_terms_share_or_keep_their_prior():
    term = normal(1, 50)
    terms = torch.cat([term, term, 0 * term]).requires_grad_()
    weights, degrees_of_freedom = NormalEquations.of(terms, terms @ term.T).solve(1e-3, prior=0.25)
    weights.sum().backward()
    np.testing.assert_allclose(weights.detach()[:, 0], [0.5, 0.5, 0.25], atol=1e-4)
    np.testing.assert_allclose(degrees_of_freedom.detach(), 1, atol=1e-3)
    assert terms.grad.isfinite().all()
