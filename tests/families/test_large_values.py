"""Deviances and likelihoods keep their digits at large counts and far predictors."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import glmkit as gk
from glmkit.families import Binomial, Gamma, NegativeBinomial, Poisson, Tweedie


def tweedie(power):
    one, two = 1 - Decimal(power), 2 - Decimal(power)
    return Tweedie(power), lambda y, m: y**two / (one * two) - m**one * (y / one - m / two)


HALF_DEVIANCES = [
    (Poisson(), lambda y, m: y * (y / m).ln() - y + m),
    (NegativeBinomial(3), lambda y, m: y * (y / m).ln() - (y + 3) * ((y + 3) / (m + 3)).ln()),
    (Gamma(), lambda y, m: y / m - 1 - (y / m).ln()),
    *map(tweedie, [1 + 1e-9, 1.5, 2 - 1e-9, 2.5]),
]


@pytest.mark.parametrize(("family", "half"), HALF_DEVIANCES)
@pytest.mark.parametrize(
    ("y", "mu"), [(1e13 + 3e7, 1e13), (1e7, 3e7), (1, 1e18), (1e12, 1e-3), (2, 3)]
)
def test_a_deviance_matches_exact_arithmetic(family, half, y, mu):
    with localcontext(prec=80):
        expected = float(2 * half(Decimal(y), Decimal(mu)))
    assert_allclose(
        family.unit_deviance(np.array([y], float), np.array([mu], float)), expected, 1e-6
    )


def test_a_likelihood_at_a_huge_count_is_the_normal_one():
    one, variance = np.ones(1), 1e14
    expected = -np.log(2 * np.pi * variance) / 2 - 0.5
    y, mu = one * (variance + 1e7), one * variance
    found = [
        Poisson().log_density(y, mu, 1.0, one),
        NegativeBinomial(1e30).log_density(y, mu, 1.0, one),
        Binomial().log_density(one * (0.5 + 1e7 / 4e14), one / 2, 1.0, one * 4e14),
        Gamma().log_density(y, mu, 1e-14, one),
    ]
    assert_allclose(np.ravel(found), expected, atol=1e-6)


@pytest.mark.parametrize("mean", [1e7, 1e12])
@pytest.mark.parametrize("seed", range(3))
def test_a_negative_binomial_of_large_counts_is_the_gamma(mean, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=200)
    data = {"x": x, "y": rng.gamma(3, mean * np.exp(0.3 * x) / 3).round()}
    fit = gk.glm("y ~ x", data, "negative_binomial")
    assert fit.converged
    assert_allclose(fit.coef, gk.glm("y ~ x", data, "gamma", "log").coef, rtol=1e-5)


def test_a_deviance_of_huge_counts_is_pearsons_statistic():
    rng = np.random.default_rng(0)
    wins = (3e13 + 5e6 * rng.normal(size=30)).round()
    counts = gk.glm("y ~ 1", {"y": wins}, "poisson")
    shares = gk.glm("cbind(y, 1e14 - y) ~ 1", {"y": wins}, "binomial")
    assert_allclose([counts.deviance, 0.7 * shares.deviance], 30 * wins.var() / 3e13, rtol=1e-5)


@pytest.mark.parametrize("far", [1000, 3000])
@pytest.mark.parametrize(("family", "theta"), [("gamma", 0), (NegativeBinomial(6), 6)])
def test_a_log_link_converges_beside_a_far_predictor_value(far, family, theta):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    y = np.ceil(rng.gamma(6, np.exp(3 + 0.8 * x) / 6))
    x[0] = far
    design = np.column_stack([np.ones_like(x), x])

    def pearson(coef):
        inverse = np.exp(-design @ coef)
        return (y * inverse - 1) / np.sqrt(1 + theta * inverse)

    def score(coef):
        return pearson(coef) / np.sqrt(1 + theta * np.exp(-design @ coef)) @ design

    best = optimize.fsolve(score, [3, 0.5])
    fit = gk.glm("y ~ x", {"x": x, "y": y}, family, "log")
    assert fit.converged
    assert np.isfinite(fit.aic)
    assert_allclose(fit.coef, best, rtol=1e-6)
    assert_allclose(fit.residuals("pearson"), pearson(best) * np.sqrt(theta or 1), atol=1e-4)
