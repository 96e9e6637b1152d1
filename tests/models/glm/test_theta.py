"""The likelihood that the negative binomial's theta is found by."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk
from glmkit.design.block import Block
from glmkit.models.glm.theta import _totals


@pytest.mark.parametrize("weights", [None, np.array([0.5, 2, 1, 3, 1.5])])
@pytest.mark.parametrize("theta", [0.05, 3, 99.9, 100, 5000])
def test_the_likelihood_and_its_derivatives_are_scipy_s(theta, weights):
    y, mu = np.array([0.0, 3, 3, 40, 700]), np.array([0.4, 9, 2, 55, 400])
    block = Block(5, (), (), y, weights)

    def loglik(at):
        return block.weighted(stats.nbinom.logpmf(y, at, at / (at + mu))).sum()

    value, score, information = _totals(block, mu, theta)
    h = 1e-3 * theta
    below, here, above = loglik(theta - h), loglik(theta), loglik(theta + h)
    assert_allclose(value - _totals(block, mu, 1.0)[0], here - loglik(1.0), rtol=1e-10)
    assert_allclose(score, (above - below) / (2 * h), rtol=1e-5)
    assert_allclose(information, (2 * here - above - below) / h**2, rtol=1e-3)


def test_one_huge_count_leaves_the_estimating_equations_solved():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 2))
    y = np.append(10**8, rng.poisson(np.exp(x[1:, 0] / 2)))
    fit = gk.glm("y ~ a + b", {"a": x[:, 0], "b": x[:, 1], "y": y}, "negative_binomial")
    scores = (y - fit.fitted) / (fit.family.theta + fit.fitted)
    assert_allclose([scores.mean(), *(scores @ x / len(y))], 0, atol=1e-7)
