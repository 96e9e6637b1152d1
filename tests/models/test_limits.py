"""Ordinary requests at the edge of what rq, mle and lm's methods can do."""

import functools
import math
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmkit as gk
from glmkit.solvers import factorise
from glmkit.solvers.triangle import invert_upper, solve_upper

SMALL = pd.DataFrame({"x": np.arange(1.0, 9), "y": [1.1, 2, 1, 3.3, 1, 6.5, 2, 9]})
quietly = pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")


@quietly
def test_several_quantiles_have_intervals():
    fits, new = gk.rq("y ~ x", SMALL, [0.3, 0.6]), {"x": [4, 5]}
    table = fits.predict(new, interval="confidence", level=0.9)
    for tau, fit in fits.items():
        assert_allclose(table[tau], fit.predict(new, interval="confidence", level=0.9))
    with pytest.raises(gk.FitError, match="spread"):
        fits.predict(new, interval="prediction")


@quietly
def test_the_only_term_can_be_dropped():
    laplace = 8 * (math.log(0.25 * 8 / (SMALL.y.sum() / 2)) - 1)
    normal = gk.lm("y ~ 0", SMALL).aic
    for fit, aic in [
        (gk.rq("y ~ 0 + x", SMALL), -2 * laplace),
        (gk.mle("y ~ 0 + x", SMALL, stats.norm()), normal),
    ]:
        assert_allclose(gk.drop1(fit).loc["x", "aic"], aic)
        assert list(gk.step(fit).coef.index) == ["x"]


@quietly
def test_step_says_that_a_quantile_fit_is_exact():
    with pytest.raises(gk.FitError, match="exact"):
        gk.step(gk.rq("I(2 * x) ~ x", SMALL))


@pytest.mark.parametrize(
    "fitter",
    [gk.rq, functools.partial(gk.mle, errors=stats.t(4)), functools.partial(gk.rlm, method="mm")],
)
@pytest.mark.parametrize("freq", [4e6, 1e13])
def test_a_freq_too_large_to_write_out_is_refused(fitter, freq):
    with pytest.raises(gk.DataError, match="too many"):
        fitter("y ~ x", SMALL, freq=[freq] * 8)


def test_too_many_replicates_are_refused():
    with pytest.raises(gk.GlmkitError, match="limit"):
        gk.rq("y ~ x", SMALL, se="boot", replicates=10**10)


@pytest.mark.parametrize("term", ["g", "rare", "x:g"])
@pytest.mark.parametrize("se", ["nid", "ker"])
def test_rq_warns_of_a_rare_level(term, se):
    rng, rare = np.random.default_rng(0), np.arange(2001) < 9
    data = {"x": rng.normal(size=2001), "y": rng.normal(size=2001)}
    data |= {"g": np.where(rare, "b", "a"), "rare": 1.0 * rare}
    with pytest.warns(gk.GlmkitWarning) as caught:
        gk.rq(f"y ~ x + {term}", data, se=se)
    assert any(f"level of '{term}' has only 9 rows" in str(w.message) for w in caught)


@pytest.mark.parametrize("method", ["cholesky", "lu"])
def test_the_normal_equations_refuse_when_no_digit_is_left(method):
    x = np.arange(21.0)
    # These residuals are orthogonal to the powers, so every coefficient is exactly 1.
    y = np.polyval(np.ones(10), x) + [(-1) ** k * math.comb(20, k) for k in range(21)]
    with pytest.raises(gk.FitError, match="broke down"):
        gk.lm("y ~ poly(x, 9, raw=TRUE)", {"x": x, "y": y}, method=method)
    # A coefficient of 0 has no digits to lose.
    fit = gk.lm(
        "y ~ poly(x, 4, raw=TRUE)", {"x": x, "y": y - np.polyval(np.ones(10), x) + x}, method=method
    )
    assert_allclose(fit.coef, [0, 1, 0, 0, 0], atol=1e-6)


def test_qr_makes_no_cholesky_factor(monkeypatch):
    monkeypatch.delattr(factorise, "from_gram")
    assert_allclose(gk.lm("y ~ x", SMALL, method="qr").coef, np.polyfit(SMALL.x, SMALL.y, 1)[::-1])


def test_a_singular_triangle_is_an_error():
    singular = np.array([[1.0, 2], [0, 0]])
    for solve in invert_upper, lambda upper: solve_upper(upper, np.ones(2)):
        with pytest.raises(gk.FitError, match="pivot 2"):
            solve(singular)


def test_a_failed_linear_program_is_not_taken_for_an_infeasible_one(monkeypatch):
    failure = SimpleNamespace(success=False, status=4, message="Numerical difficulties.")
    monkeypatch.setattr(optimize, "linprog", lambda *arguments, **options: failure)
    with pytest.raises(gk.FitError, match=r"HiGHS.*Numerical difficulties"):
        gk.glm("round(y) ~ 0 + I(x - 4.5)", SMALL, "poisson", "identity")


def test_a_cauchy_refit_equals_the_smaller_fit():
    data = pd.DataFrame(np.random.default_rng(25).standard_t(2, (20, 3)), columns=list("abe"))
    fit = gk.mle("I(3 * a + 3 * b + e) ~ a + b", data, stats.t(1))
    rise = fit.update(". ~ b").deviance - fit.deviance
    assert_allclose(fit.anova(2, "lr").loc["a", "deviance"], rise, rtol=1e-6)


def test_the_limit_on_freq_follows_what_each_solver_needs(monkeypatch):
    monkeypatch.setattr("glmkit.models.in_memory._MOST_REPEATED_BYTES", 3e5)
    data = gk.datasets.load("trees").assign(n=40)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert gk.rq("Volume ~ Girth", data, freq="n").nobs == 31 * 40
    with pytest.raises(gk.DataError, match="too many"):
        gk.mle("Volume ~ Girth", data, stats.t(4), freq="n")


def test_a_freq_whose_sum_overflows_is_refused():
    with pytest.raises(gk.DataError, match="freq"):
        gk.lm("y ~ x", SMALL, freq=[1e308] * 8)
