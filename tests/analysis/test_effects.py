"""marginal_effects(), against differences of R's predict() and exact derivatives."""

import numpy as np
import pandas as pd
import pytest
from findings_cases import aliased, cases, fit_of, read
from numpy.testing import assert_allclose

import glmkit as gk

CARS, BIRTHS = read("mtcars"), read("birthwt")


@cases("effects")
def test_effects_are_rs(case):
    table = gk.marginal_effects(fit_of(case["model"]))
    assert sorted(table.index) == sorted(case["rows"])
    assert_allclose(table.loc[case["rows"], "estimate"], case["estimate"], rtol=1e-6)
    assert_allclose(table.loc[case["rows"], "se"], case["se"], rtol=1e-5)


def test_an_additive_linear_models_effects_are_its_coefficients():
    fit = gk.lm("mpg ~ wt + C(cyl, Treatment(6)) + I(hp > 120)", CARS).with_vcov(cluster="carb")
    table = gk.marginal_effects(fit, level=0.9)
    assert table.index.tolist() == ["wt", "cyl[T.4]", "cyl[T.8]", "I(hp > 120)[T.True]"]
    assert_allclose(table, fit.tidy(0.9)[1:], rtol=1e-9)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_and_origin_do_not_matter(unit, origin):
    plain, changed = (
        gk.marginal_effects(gk.glm("low ~ poly(age, 3) * smoke", data, "binomial"), "age")
        for data in (BIRTHS, BIRTHS.assign(age=BIRTHS.age * unit + origin))
    )
    columns = ["estimate", "se"]
    assert_allclose(changed[columns] * unit, plain[columns], rtol=1e-6)


def test_log_of_a_column_that_spans_many_magnitudes():
    rng = np.random.default_rng(0)
    x = 10 ** rng.uniform(-6, 6, 200)
    fit = gk.lm("y ~ log(x)", {"x": x, "y": np.log(x) + rng.normal(size=200)})
    expected = fit.coef["log(x)"] * np.mean(1 / x)
    assert gk.marginal_effects(fit).loc["x", "estimate"] == pytest.approx(expected, rel=1e-7)


def test_dates_count_in_days():
    data = CARS.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(CARS.hp, unit="D"))
    by_day, by_hp = (gk.lm(f"mpg ~ poly({name}, 2)", data) for name in ("day", "hp"))
    assert_allclose(gk.marginal_effects(by_day), gk.marginal_effects(by_hp), rtol=1e-6)


def test_freq_and_weighted_trials_equal_repeated_rows():
    formula = "low ~ age * C(race)"
    counts = BIRTHS.groupby(["age", "race", "low"]).size().rename("n").reset_index()
    expected = gk.marginal_effects(gk.glm(formula, BIRTHS, "binomial"))
    by_freq = gk.glm(formula, counts, "binomial", freq="n")
    by_trials = gk.glm(formula, counts, "binomial", weights="n")
    assert_allclose(gk.marginal_effects(by_freq), expected, rtol=1e-6)
    assert_allclose(gk.marginal_effects(by_trials, weighted=True), expected, rtol=1e-6)


def test_levels_act_through_expressions_of_several_columns():
    data = CARS.assign(box=np.where(CARS.am, "manual", "auto"))
    fit = gk.glm("carb ~ box + I((box == 'auto') * wt)", data, "poisson", offset=np.log(data.hp))
    means = [fit.predict(data.assign(box=b), offset=np.log(data.hp)) for b in ("auto", "manual")]
    effect = gk.marginal_effects(fit).loc["box[T.manual]", "estimate"]
    assert effect == pytest.approx((means[1] - means[0]).mean())


@pytest.mark.parametrize(
    ("formula", "unknown"),
    [
        ("mpg ~ wt + hp + twice", ["wt", "twice"]),
        ("mpg ~ C(cyl) * C(gear) + wt", ["cyl[T.8]", "gear[T.4]"]),
        ("mpg ~ sqrt(am) + wt", ["am"]),
        ("mpg ~ I((carb >= 4) * carb) + wt", ["carb"]),
    ],
)
def test_what_cannot_be_estimated_is_marked(formula, unknown):
    table = gk.marginal_effects(aliased(gk.lm, formula, CARS.assign(twice=2 * CARS.wt)))
    assert table.index[table["estimate"].isna()].tolist() == unknown
    assert "Not estimable" in repr(table)


def test_refusals():
    lagged = gk.lm("mpg ~ wt + lag(hp)", CARS)
    assert gk.marginal_effects(lagged, "wt")["estimate"].item() == pytest.approx(lagged.coef["wt"])
    with pytest.raises(gk.FitError, match="other rows"):
        gk.marginal_effects(lagged)
    with pytest.raises(gk.FitError, match="no predictor"):
        gk.marginal_effects(gk.lm("mpg ~ 1", CARS))
    with pytest.raises(gk.GlmkitError, match="takes a fit"):
        gk.marginal_effects(CARS)
