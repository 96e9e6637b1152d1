"""nls against R, and against the linear models and GLMs that some curves equal."""

import math

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import reference
from numpy.testing import assert_allclose

import glmkit as gk

R = reference("nonlinear")
ENZYME = gk.datasets.load("puromycin")
DATA = {"puromycin": ENZYME, "dnase": gk.datasets.load("dnase").query("Run == 1")}
WRITTEN = "rate ~ Vm * conc / (K + conc)"
ONE = gk.nls("rate ~ SSmicmen(conc, Vm, K)", ENZYME)
TWO = ONE.update(". ~ SSmicmen(conc, Vm[state], K)")
LIMITS = ["lower", "upper"]


def assert_as_r(fit, expected):
    for name in "coef", "se", "sigma", "loglik", "aic":
        assert_allclose(getattr(fit, name), expected[name], rtol=1e-5, err_msg=name)
    assert_allclose(fit.with_vcov("HC0").se, expected["hc0"], rtol=1e-5)
    # R interpolates its profile.
    assert_allclose(fit.confint(method="profile")[LIMITS], expected["profile"], rtol=1e-4)


@pytest.mark.parametrize("case", R["self_starting"], ids=lambda case: case["formula"])
def test_self_starting_models(case):
    assert_as_r(gk.nls(case["formula"], DATA[case["data"]]), case)


def test_weights_and_a_parameter_for_each_level():
    assert_as_r(ONE.update(weights="1 / conc"), R["weighted"])
    assert_as_r(TWO, R["grouped"])
    assert list(TWO.coef.index) == ["Vm[treated]", "Vm[untreated]", "K"]
    for start in 100, [200, 160], {"treated": 200, "untreated": 160}:
        fit = gk.nls(WRITTEN.replace("Vm", "Vm[state]"), ENZYME, {"Vm": start, "K": 0.1})
        assert_allclose(fit.coef, TWO.coef)
    assert_allclose(gk.nls(TWO.formula, ENZYME, TWO.coef).coef, TWO.coef)


def test_the_parameters_come_in_the_order_of_start():
    fit = gk.nls(ENZYME, WRITTEN, {"K": 0.1, "Vm": 200})
    pd.testing.assert_series_equal(fit.coef, ONE.coef[::-1])


def test_a_start_of_the_wrong_size_avoids_the_false_minimum():
    assert_allclose(gk.nls(WRITTEN, ENZYME, {"Vm": 1, "K": 1}).coef, ONE.coef)


def test_a_false_minimum_is_reported():
    with pytest.warns(gk.ConvergenceWarning, match=r"K = -0\.5.*false minimum"):
        gk.nls(WRITTEN, ENZYME, {"Vm": 17, "K": -0.5})


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-30, 1e80), (1e30, -1e-80), (-1, 1)])
def test_units(x_unit, y_unit):
    fit = ONE.update(data=ENZYME.assign(conc=ENZYME.conc * x_unit, rate=ENZYME.rate * y_unit))
    units = np.array([y_unit, x_unit])
    assert_allclose(fit.coef / units, ONE.coef)
    assert_allclose(fit.se / abs(units), ONE.se)
    found = np.sort(fit.confint(method="profile")[LIMITS].to_numpy() / units[:, None])
    assert_allclose(found, ONE.confint(method="profile")[LIMITS], rtol=1e-6)


def test_a_midpoint_far_from_zero():
    data = DATA["dnase"].assign(t=lambda d: 1.7e9 + 1000 * np.log(d.conc))
    fit = gk.nls("density ~ SSlogis(t, A, xmid, scal)", data)
    expected = R["self_starting"][2]["coef"]
    assert_allclose((fit.coef - [0, 1.7e9, 0]) / [1, 1000, 1000], expected, rtol=1e-5)


def test_prediction_intervals():
    new = {"conc": [0.1, 2]}
    assert_allclose(ONE.predict(new, interval="confidence")["se"], R["prediction_se"], rtol=1e-5)
    wide = np.hypot(R["prediction_se"], R["self_starting"][0]["sigma"])
    assert_allclose(ONE.predict(new, interval="prediction")["se"], wide, rtol=1e-5)


def test_an_undefined_prediction_is_named():
    fit = gk.nls("rate ~ a + b * log(conc + c)", ENZYME, {"a": 200, "b": 30, "c": 0})
    with pytest.warns(gk.DataWarning, match=r"NaN for 1 row \(0\)"):
        assert fit.predict({"conc": [-5, 1]}).isna().tolist() == [True, False]


def test_a_linear_curve_has_lms_answers():
    cars = gk.datasets.load("mtcars")
    options = {"weights": "qsec", "freq": "gear", "offset": "drat", "subset": "hp < 300"}
    ours = gk.nls("mpg ~ a + b * wt + c * log(hp)", cars, dict.fromkeys("abc", 0), **options)
    theirs = gk.lm("mpg ~ wt + log(hp)", cars, **options)
    for ask in [
        lambda fit: fit.confint(method="profile"),
        lambda fit: fit.linear_hypothesis([0, 1, -1], 1, test="all")["statistic"],
        lambda fit: fit.predict(cars[:3], interval="prediction", weights=2),
        lambda fit: fit.with_vcov().se,
        lambda fit: fit.influence(),
        lambda fit: fit.model_matrix(),
        lambda fit: fit.bic,
        gk.dfbetas,
        gk.marginal_effects,
    ]:
        assert_allclose(ask(ours), ask(theirs), rtol=1e-6)


def test_an_exponential_curve_has_the_glms_answers():
    start = {"a": 4, "b": 0, "c": 0}
    ours = gk.nls("rate ~ exp(a + b * conc + c * (state == 'untreated'))", ENZYME, start)
    theirs = gk.glm("rate ~ conc + state", ENZYME, "gaussian", "log")
    assert_allclose(ours.tidy(), theirs.tidy(), rtol=1e-5)
    assert_allclose(gk.marginal_effects(ours), gk.marginal_effects(theirs), rtol=1e-5)
    means = [
        gk.emmeans(fit, "state", scale="response")[["estimate", "se"]] for fit in (ours, theirs)
    ]
    assert_allclose(*means, rtol=1e-5)


def test_a_marginal_effect_over_many_orders_of_magnitude():
    x = np.geomspace(1e-8, 1e3, 30)
    fit = gk.nls("y ~ a * x^b", {"x": x, "y": x**0.5 + np.cos(x) / 9}, {"a": 1, "b": 1})
    a, b = fit.coef
    assert_allclose(gk.marginal_effects(fit)["estimate"], np.mean(a * b * x ** (b - 1)))


def test_nested_fits():
    assert_allclose(gk.anova(ONE, TWO).iloc[1][["statistic", "p_value"]], R["anova"], rtol=1e-6)
    fixed = gk.nls("rate ~ top * conc / (0.1 + conc)", ENZYME, {"top": 1})
    for small, large, text in (ONE, TWO, "Vm[treated] = Vm[untreated]"), (fixed, ONE, "K = 0.1"):
        robust = large.with_vcov()
        expected = robust.linear_hypothesis(text)["statistic"].item()
        assert_allclose(gk.anova(small, robust)["statistic"].iloc[1], expected)
    with pytest.raises(gk.FitError, match="not nested"):
        gk.anova(ONE, gk.nls("rate ~ SSasymp(conc, Vm, R0, K)", ENZYME))


def test_a_null_on_a_bound_is_reported():
    large = ONE.update(". ~ . + c", start={"c": 10}, bounds={"c": (0, None)})
    with pytest.warns(gk.GlmkitWarning, match="rough guide"):
        gk.anova(ONE, large)


def test_an_estimate_on_a_bound():
    with pytest.warns(gk.ConvergenceWarning, match=r"on a bound: K = 0\.08"):
        fit = ONE.update(bounds={"K": (0.08, None)})
    assert fit.converged
    assert fit.coef["K"] == fit.confint(method="profile").loc["K", "lower"] == 0.08
    assert_allclose([fit.coef, fit.se], [R["bounded"]["coef"], R["bounded"]["se"]], rtol=1e-5)
    assert fit.linear_hypothesis("K = 0.01", test="lr")["statistic"].item() == math.inf


def test_a_profile_stops_at_bounds():
    fit = ONE.update(bounds={"Vm": (0, 200), "K": (0.05, 1)})
    assert_allclose(fit.coef, ONE.coef)
    limits = fit.confint(method="profile")
    assert (limits.loc["Vm", "upper"], limits.loc["K", "lower"]) == (200, 0.05)


def test_update():
    written = ONE.update(WRITTEN)
    assert_allclose(written.coef, ONE.coef)
    wider = written.update(". ~ . + c", start={"c": 0}, bounds={"c": (-99, 99)})
    assert wider.formula == "rate ~ (Vm * conc / (K + conc)) + c"
    assert_allclose(wider.update(WRITTEN).coef, ONE.coef)
    logged = gk.nls("log(rate) ~ log(Vm * conc / (K + conc))", ENZYME, ONE.coef)
    assert_allclose(ONE.update("log(.) ~ log(.)").coef, logged.coef)
    assert_allclose(TWO.update(ONE.formula).coef, ONE.coef)


def test_a_dask_frame():
    fit = gk.nls(TWO.formula, dd.from_pandas(ENZYME, npartitions=3))
    assert_allclose(fit.tidy(), TWO.tidy(), rtol=1e-6)


def test_no_convergence_names_the_parameters():
    with pytest.warns(gk.ConvergenceWarning, match=r"K = .*raise max_iter"):
        assert not gk.nls(WRITTEN, ENZYME, {"Vm": 200, "K": 1}, max_iter=2).converged


def test_an_exact_fit():
    x = np.arange(10.0)
    with pytest.warns(gk.DataWarning, match="exact"):
        fit = gk.nls("y ~ a * exp(b * x)", {"x": x, "y": 3 * np.exp(x / 5)}, {"a": 1, "b": 0})
    assert fit.converged
    assert_allclose(fit.coef, [3, 0.2], rtol=1e-12)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("a * b * conc + c", {"start": dict.fromkeys("abc", 1)}, "determine 'a', 'b':"),
        ("a + b * (conc > 9)", {"start": {"a": 1, "b": 1}}, "determine 'b':"),
        ("a * log(conc - b)", {"start": {"a": 1, "b": 0.05}}, "4 rows at the start b = 0.05"),
        ("a + sqrt(b) * conc", {"start": {"a": 1, "b": 0}}, "derivative at the start b = 0"),
        ("a * conc", {"start": {"a": 1, "conc": 1}}, "'conc' is both"),
        ("SSmicmen(conc, Vm, state)", {}, "'state' is both"),
        ("SSmicmen(conc, Vm)", {}, r"SSmicmen\(input, Vm, K\)"),
        ("a * conc + b", {"start": {"a": 1}}, "uses 'b'"),
        ("a * conc", {"start": {"a": 1, "b": 1}}, "start has 'b'"),
        ("a * conc", {"start": {"a": math.nan}}, "start of 'a'"),
        ("a * conc", {"start": [1]}, "must be a dict"),
        ("conc", {}, "no parameters"),
        ("a * state", {"start": {"a": 1}}, r"a\[state\]"),
        ("a[state]", {"start": {"a": [1, 2, 3]}}, "2 levels"),
        ("a * poly(conc, 2)", {"start": {"a": 1}}, "several columns"),
        ("mean(a * conc)", {"start": {"a": 1}}, "can't take a parameter"),
        ("a * rate", {"start": {"a": 1}}, "also on the right"),
        ("a * conc", {"start": {"a": 1}, "bounds": {"a": (2, 3)}}, "a = 1 lies outside"),
        ("a * conc", {"start": {"a": 1}, "bounds": {"a": (1, 1)}}, "bounds of 'a'"),
        ("a * conc", {"start": {"a": 1}, "bounds": {"b": (0, 1)}}, "bounds has 'b'"),
    ],
)
def test_mistakes_are_named(right, options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.nls(f"rate ~ {right}", ENZYME, **options)
