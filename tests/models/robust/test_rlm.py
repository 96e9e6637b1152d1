"""Robust regression against MASS and sandwich."""

import numpy as np
import pandas as pd
import pytest
from estimator_helpers import R, load, simulate
from numpy.testing import assert_allclose

import glmkit as gk

CARS = load("mtcars")


class Square(gk.losses.Loss):
    def rho(self, u):
        return u**2 / 2

    def psi(self, u):
        return u


@pytest.mark.parametrize("case", R["rlm"], ids=lambda case: f"{case['loss']}-{case['weighted']}")
def test_matches_mass(case):
    weights = "w" if case["weighted"] else None
    fit = gk.rlm("mpg ~ wt + hp + factor(cyl)", CARS, case["loss"], weights=weights)
    assert_allclose([*fit.coef, fit.sigma], [*case["coef"], case["sigma"]], rtol=1e-7)
    assert_allclose(fit.vcov, case["vcov"], rtol=1e-6)
    assert_allclose(fit.robust_weights, case["weights"], atol=1e-7)


@pytest.mark.parametrize("kind", ["HC0", "HC3", "cluster"])
def test_robust_covariances_match_sandwich(kind):
    fit = gk.rlm("mpg ~ wt + hp", CARS)
    robust = fit.with_vcov(cluster="carb") if kind == "cluster" else fit.with_vcov(kind)
    assert_allclose(robust.vcov, R["sandwich"][kind], rtol=1e-6)


def test_mm_matches_mass():
    fit = gk.rlm("stack.loss ~ .", gk.datasets.load("stackloss"), method="mm")
    expected = [*R["mm"]["coef"], *R["mm"]["se"], R["mm"]["sigma"]]
    # MASS stops its S-estimate at a relative change of 1e-5 or after 30 steps.
    assert_allclose([*fit.coef, *fit.se, fit.sigma], expected, rtol=1e-3)


def test_mm_survives_bad_leverage_points():
    data = simulate(200)
    data.loc[:79, "x"] += 20
    data.loc[:79, "y"] -= 60
    fit = gk.rlm("y ~ x + z", data, method="mm")
    assert abs(fit.coef["x"] - 2) < 0.3
    assert (fit.robust_weights[:80] == 0).all()
    assert gk.rlm("y ~ x + z", data).coef["x"] < 0


def test_a_users_quadratic_loss_is_least_squares():
    fit, plain = gk.rlm("mpg ~ wt + hp", CARS, Square()), gk.lm("mpg ~ wt + hp", CARS)
    assert_allclose(fit.tidy(), plain.tidy(), rtol=1e-6)
    assert_allclose(fit.deviance, plain.deviance)


def test_nested_fits_get_a_wald_test():
    case, large = R["rlm"][0], gk.rlm("mpg ~ wt + hp + factor(cyl)", CARS)
    coef = np.array(case["coef"])[3:]
    expected = coef @ np.linalg.solve(np.array(case["vcov"])[3:, 3:], coef) / 2
    small = large.update(". ~ wt + hp")
    assert_allclose(gk.anova(small, large)["statistic"].iloc[1], expected, rtol=1e-6)
    with pytest.raises(gk.FitError, match="no likelihood"):
        gk.anova(small, large, test="lr")
    with pytest.raises(gk.FitError, match="one kind"):
        gk.anova(small.update(loss="hampel"), large)


@pytest.mark.parametrize("options", [{}, {"loss": "bisquare"}, {"method": "mm"}])
@pytest.mark.parametrize("outliers", [[], [3, 11]])
def test_an_exact_fit_stops_cleanly(options, outliers):
    data = pd.DataFrame({"x": np.arange(20) / 7}).eval("y = 0.1 + 3 * x")
    data.loc[outliers, "y"] += 50
    with pytest.warns(gk.DataWarning, match="exact"):
        fit = gk.rlm("y ~ x", data, **options)
    assert_allclose(fit.coef, [0.1, 3], rtol=1e-11)
    assert fit.sigma == 0
    assert list(np.flatnonzero(fit.robust_weights == 0)) == outliers
    assert "exact" in str(fit.summary())


@pytest.mark.parametrize("method", ["m", "mm"])
def test_the_size_of_an_outlier_does_not_matter(method):
    data = simulate()
    near, far = (
        gk.rlm("y ~ x + z", data.assign(y=data.y.mask(data.index == 5, size)), method=method)
        for size in (1e3, 1e15)
    )
    assert_allclose(far.tidy(), near.tidy(), rtol=1e-6)


def test_stopping_early_is_flagged():
    with pytest.warns(gk.ConvergenceWarning, match="max_iter"):
        assert not gk.rlm("mpg ~ wt", CARS, max_iter=2).converged


def test_unsuitable_losses_are_refused():
    class Scalar(Square):
        def psi(self, u):
            return u if abs(u) < 1 else 0

    class Backward(Square):
        def psi(self, u):
            return -u

    with pytest.raises(gk.GlmkitError, match="returns to zero"):
        gk.rlm("mpg ~ wt", CARS, "huber", method="mm")
    with pytest.raises(gk.GlmkitError, match="must take an array"):
        gk.rlm("mpg ~ wt", CARS, Scalar())
    with pytest.raises(gk.FitError, match="negative"):
        gk.rlm("mpg ~ wt", CARS, Backward())
