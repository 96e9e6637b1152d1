"""gp() against scikit-learn, the dense formulas, and finite differences."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import reference
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk
from glmkit.design.block import Block
from glmkit.models.gp.kernels import KERNELS, Kernel
from glmkit.models.gp.likelihood import Sites
from glmkit.models.gp.search import Hyperparameters, Search

SKLEARN = reference("gp")
AIR = gk.datasets.load("airquality").dropna(subset=["Ozone"])
NEW = pd.DataFrame({"Temp": [60.5, 80, 110], "Wind": [15, 9.7, 3], "Month": [5, 7, 9]})
FIXED = {"length_scale": [12, 5], "amplitude": 40, "sigma": 15}


def formula(kernel):
    return "Ozone ~ Temp" if kernel == "periodic" else "Ozone ~ Temp + Wind"


@pytest.mark.parametrize("kernel", KERNELS)
def test_scikit_learn(kernel):
    given = FIXED | ({"length_scale": 1.5, "period": 70} if kernel == "periodic" else {})
    fit, expected = gk.gp(formula(kernel), AIR, kernel, trend="0", **given), SKLEARN[kernel]
    table = fit.predict(NEW, interval="confidence")
    assert_allclose(table[["fit", "se"]].T, [expected["mean"], expected["se"]], rtol=1e-8)
    assert fit.loglik == pytest.approx(expected["loglik"], rel=1e-10)
    assert gk.gp(formula(kernel), AIR, kernel, trend="0").loglik >= expected["best"] - 1e-4


def kriging(new):
    """Universal kriging with weights, from the textbook's dense formulas."""

    def covariance(a, b):
        gaps = (a[["Temp", "Wind"]].to_numpy()[:, None] - b[["Temp", "Wind"]].to_numpy()) / [12, 5]
        return 40**2 * np.exp(-(gaps**2).sum(axis=2) / 2)

    x, at = (np.column_stack([np.ones(len(d)), d.Month, d.Temp]) for d in (AIR, new))
    total, near = covariance(AIR, AIR) + np.diag(15**2 / AIR.Day), covariance(new, AIR)
    inverse, y = np.linalg.inv(total), AIR.Ozone.to_numpy()
    vcov = np.linalg.inv(x.T @ inverse @ x)
    coef, rest = vcov @ x.T @ inverse @ y, at - near @ inverse @ x
    errors = covariance(new, new) - near @ inverse @ near.T + rest @ vcov @ rest.T
    loglik = stats.multivariate_normal(x @ coef, total).logpdf(y)
    return coef, vcov, loglik, at @ coef + near @ inverse @ (y - x @ coef), errors


KRIGED = gk.gp("Ozone ~ Temp + Wind", AIR, "rbf", trend="Month + Temp", weights="Day", **FIXED)


def test_a_trend_with_weights_and_repeated_inputs():
    coef, vcov, loglik, mean, errors = kriging(NEW)
    assert_allclose(KRIGED.coef, coef, rtol=1e-7)
    assert_allclose(KRIGED.vcov, vcov, rtol=1e-7)
    assert KRIGED.loglik == pytest.approx(loglik, rel=1e-9)
    table = KRIGED.predict(NEW, interval="prediction", weights=4)
    assert_allclose(table["fit"], mean, rtol=1e-7)
    assert_allclose(table["se"] ** 2, errors.diagonal() + 15**2 / 4, rtol=1e-7)


def test_means_and_effects_include_the_error_of_the_process():
    *_, mean, errors = kriging(NEW.assign(Wind=9.0, Month=6))
    at = {"Temp": NEW.Temp, "Wind": 9, "Month": 6}
    means = gk.emmeans(KRIGED, "Temp", at=at)
    assert_allclose(means[["estimate", "se"]].T, [mean, errors.diagonal() ** 0.5], rtol=1e-6)
    gap = np.array([1, -1, 0])
    pair = gk.pairwise(KRIGED, "Temp", at=at).iloc[0]
    assert pair["se"] ** 2 == pytest.approx(gap @ errors @ gap, rel=1e-6)
    *_, mean, errors = kriging(pd.concat([AIR.assign(Temp=AIR.Temp + h) for h in (0.01, -0.01)]))
    shares = np.repeat([1, -1], len(AIR)) / (0.02 * len(AIR))
    effect = gk.marginal_effects(KRIGED).loc["Temp", ["estimate", "se"]]
    assert_allclose(effect, [shares @ mean, (shares @ errors @ shares) ** 0.5], rtol=1e-3)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("amplitude", "sigma"), [(np.nan, np.nan), (2, np.nan), (np.nan, 0.5)])
def test_the_gradient(kernel, amplitude, sigma):
    rng = np.random.default_rng(0)
    inputs, y = rng.integers(6, size=(40, 2)) / 5, rng.normal(size=40)
    sites = Sites.of(inputs, np.ones((40, 1)), y, Block(40, (), (), y, rng.uniform(1, 2, 40)))
    unknown = Kernel(kernel, np.full(2, np.nan), np.full(2 * (kernel == "periodic"), np.nan))
    search = Search(sites, Hyperparameters(unknown, amplitude, sigma), 0)
    point = np.array([-1, -0.5, *[1.3, 0.7][: len(unknown.period)], -0.8])
    rises = [
        search.condition(point + step, sites).loglik - search.condition(point - step, sites).loglik
        for step in 1e-5 * np.eye(len(point))
    ]
    assert_allclose(search.slope(point, sites)[1], np.array(rises) / 2e-5, rtol=1e-5, atol=1e-7)


def test_a_sampled_search_finds_a_period():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 3e7, 300)
    data = {"x": x, "y": np.exp(np.sin(2 * np.pi * x / 1.3e6)) + rng.normal(0, 0.2, 300)}
    fit = gk.gp("y ~ x", data, "periodic", length_scale=1.5)
    assert fit.period["x"] == pytest.approx(1.3e6, rel=2e-3)
    assert fit.sigma == pytest.approx(0.2, rel=0.15)


def test_without_noise_it_interpolates():
    x = np.linspace(0, 3, 12).repeat(2)
    fit = gk.gp("y ~ x", {"x": x, "y": np.sin(3 * x)}, sigma=0)
    assert_allclose(fit.fitted, np.sin(3 * x), atol=1e-5)
    assert fit.predict({"x": 1.5}).item() == pytest.approx(np.sin(4.5), abs=0.01)


@pytest.mark.parametrize("sigma", [0, 1e-6])
def test_a_noise_too_small_for_a_smooth_kernel_gets_a_warning(sigma):
    x = np.arange(20.0)
    data = {"x": x, "y": x**2 + (-1) ** x}
    with pytest.warns(gk.DataWarning, match="can't be kept to") as caught:
        fit = gk.gp("y ~ x", data, "rbf", sigma=sigma, length_scale=100, amplitude=1e4)
    assert "a noise SD of 0.1000," in str(caught[0].message)
    same = gk.gp("y ~ x", data, "rbf", sigma=0.1, length_scale=100, amplitude=1e4)
    assert_allclose(fit.fitted, same.fitted, atol=1e-3)


def test_nested_processes_are_named_by_their_trends():
    small = gk.gp("Ozone ~ Temp + Wind", AIR, **FIXED)
    assert gk.anova(small, small.update(trend="Day")).notes[:2] == (
        "Model 1: Ozone ~ Temp + Wind, with trend 1",
        "Model 2: Ozone ~ Temp + Wind, with trend Day",
    )


def test_update_and_an_offset_among_the_inputs():
    fit = gk.gp("Ozone ~ Temp + Wind + offset(Day)", AIR, **FIXED).update(". ~ . - Temp", trend="0")
    same = gk.gp("I(Ozone - Day) ~ Wind", AIR, trend="0", **FIXED | {"length_scale": {"Wind": 5}})
    assert fit.formula == "Ozone ~ Wind + offset(Day)"
    assert_allclose(fit.fitted, same.fitted + AIR.Day)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Ozone ~ C(Month)", {}, "trend='C.Month.'"),
        ("Ozone ~ 1", {}, "numeric input"),
        ("Ozone ~ Temp | Month", {}, "trend="),
        ("Ozone ~ I(0 * Temp)", {}, "in every row"),
        ("I(2 * Temp) ~ Wind", {"trend": "Temp"}, "exactly"),
        ("Ozone ~ Temp", {"sigma": 0}, "different responses"),
        ("Ozone ~ Temp", {"period": 3}, "kernel='periodic'"),
        ("Ozone ~ Temp", {"length_scale": [1, 2]}, "'Temp'"),
        ("Ozone ~ Temp", {"length_scale": {"temp": 1}}, "Did you mean 'Temp'"),
        ("Ozone ~ Temp", {"amplitude": -1}, "positive"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.gp(text, AIR, **options)


def test_limits():
    with pytest.raises(gk.DataError, match=r"10,000 rows.*spline"):
        gk.gp("y ~ x", {"x": np.arange(10_001), "y": np.arange(10_001) % 7})
    with pytest.raises(gk.FitError, match="simultaneous"):
        KRIGED.predict(NEW, interval="confidence", simultaneous=True)


@pytest.mark.parametrize(
    ("formula", "trend", "message"),
    [
        ("Ozone ~ Temp +", "1", r"'Ozone ~ Temp \+': the '\+' at character 14"),
        ("Ozone ~", "1", "'Ozone ~' has nothing after the ~"),
        ("Ozone ~ Temp", "Wind + * 2", r"^In trend='Wind \+ \* 2': "),
    ],
)
def test_a_syntax_error_quotes_what_was_written(formula, trend, message):
    fit = gk.gp("Ozone ~ Temp + Wind", AIR, **FIXED)
    for call in partial(gk.gp, data=AIR), fit.update:
        with pytest.raises(gk.FormulaError, match=message) as error:
            call(formula, trend=trend)
        assert "|" not in str(error.value)


@pytest.mark.parametrize("formula", ["Ozone ~ Temp - 1", "Ozone ~ 0 + Temp"])
def test_the_formula_cannot_remove_the_trends_intercept(formula):
    with pytest.raises(gk.FormulaError, match="trend='0'"):
        gk.gp(formula, AIR)
