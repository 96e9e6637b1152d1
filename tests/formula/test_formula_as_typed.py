"""R's formulas as they are typed, and true messages for those that glmkit doesn't fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import reference
from numpy.testing import assert_allclose

import glmkit as gk

R = reference("typed")
CARS = gk.datasets.load("mtcars")
DAYS = pd.Timestamp("2020-02-20") + pd.to_timedelta(CARS.hp, "D")
DATA = {
    **{name: values.to_numpy() for name, values in CARS.items()},
    "X": CARS[["wt", "qsec"]].to_numpy(),
    "SF": CARS[["carb", "gear"]].to_numpy(),
    "size": pd.Categorical(CARS.cyl, ordered=True),
    "iso": DAYS.dt.strftime("%Y-%m-%d").to_numpy(),
    "british": DAYS.dt.strftime("%d/%m/%Y").to_numpy(),
    "rank": ["1st", "2nd", "3rd", "1st"] * 8,
}


@pytest.mark.parametrize("formula", R)
def test_against_r(formula):
    fit = gk.glm(formula, DATA, "binomial" if formula.startswith("SF") else "gaussian")
    assert_allclose(fit.coef, R[formula]["coef"], rtol=1e-7)
    assert_allclose(fit.predict({k: v[:3] for k, v in DATA.items()}), R[formula]["fitted"])
    assert_allclose(fit.predict({k: v[2:3] for k, v in DATA.items()}), R[formula]["fitted"][2])


@pytest.mark.parametrize("repeats", [1, 3_000], ids=["copied", "large"])
def test_a_matrix_is_one_term_like_its_columns(repeats):
    cars = pd.concat([CARS] * repeats, ignore_index=True).astype({"wt": float})
    cars.loc[1, "wt"] = np.nan
    data = {"mpg": cars.mpg, "am": cars.am, "X": cars[["wt", "qsec"]].to_numpy()}
    fit, apart = gk.lm("mpg ~ X + C(am)", data), gk.lm("mpg ~ wt + qsec + C(am)", cars)
    assert list(fit.coef.index[1:3]) == ["X[1]", "X[2]"]
    assert fit.anova().loc["X", "df"] == 2
    assert_allclose(gk.emmeans(fit, "am"), gk.emmeans(apart, "am"))
    assert_allclose(np.stack(fit.augment()["X"][:3]), data["X"][[0, 2, 3]])
    assert_allclose(fit.update(". ~ . - C(am)").coef, apart.update(". ~ . - C(am)").coef)
    assert_allclose(
        fit.predict({"X": [[3, 18]], "am": 1}), apart.predict({"wt": 3, "qsec": 18, "am": 1})
    )
    assert_allclose(gk.marginal_effects(fit), gk.marginal_effects(apart))
    drawn = fit.plot("fit", x="X[2]", at={"X[1]": 3}), apart.plot("fit", x="qsec", at={"wt": 3})
    assert_allclose(*(figure.axes[0].lines[0].get_xydata() for figure in drawn))


def test_a_matrix_has_a_marginal_effect_for_each_column_that_the_model_reads():
    data = {"am": CARS.am, "vs": CARS.vs, "X": CARS[["wt", "qsec", "hp"]].to_numpy()}
    fit = gk.glm("am ~ log(X[, 3]) + vs:X[, 1]", data, "poisson")
    effects = gk.marginal_effects(fit, "X", by="vs")
    assert list(effects.index.unique("term")) == ["X[1]", "X[3]"]
    apart = gk.glm("am ~ log(hp) + vs:wt", CARS, "poisson")
    assert_allclose(effects, gk.marginal_effects(apart, ["wt", "hp"], by="vs"), rtol=1e-6)


def test_the_products_of_polynomials_are_named_by_their_powers():
    names = gk.lm("mpg ~ poly(wt, hp, degree=2)", CARS).coef.index[1:]
    assert [name[-4:-1] for name in names] == ["1.0", "2.0", "0.1", "1.1", "0.2"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("mpg ~ wt + Error(model / rank)", "error strata"),
        ("cbind(mpg, hp) ~ wt", "one response at a time"),
        ("cbind(mpg, -hp) ~ wt", "one response at a time"),
        ("cbind(mpg, hp, qsec) ~ wt", "one response at a time"),
        ("d$mpg ~ d$wt", r"'\$'.*name alone"),
        ("mpg ~ log(d$wt)", r"'\$'.*name alone"),
        ("mpg ~ wt + (1 | cyl)", "mixed models"),
        ("mpg ~ (wt || cyl)", "mixed models"),
        ("mpg ~ strata(cyl)", r"write \+ C\(g\)"),
        ("mpg ~ droplevels(factor(cyl))", "Leave it out"),
        ("mpg ~ rank(wt)", "to the data as a column"),
        ("mpg ~ addNA(cyl)", "gaps as a level"),
        ("mpg ~ nchar(rank)", "methods for text"),
        ("mpg ~ offset(log(am))", "exposure of 0"),
        ("rank ~ wt", "has 3 levels"),
        ("mpg ~ as.Date(british)", "format="),
        ("mpg ~ as.Date(hp)", "origin="),
        ("mpg ~ X[, 0]", "from 1 to 2"),
    ],
)
def test_what_is_refused_is_named(formula, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.lm(formula, DATA)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("ns(day, knots=as.Date('2020-06-01'))", "ns(days, knots=18414)"),
        (
            "bs(day, knots=as.Date(c('2020-06-01', '2020-09-01')))",
            "bs(days, knots=c(18414, 18506))",
        ),
        ("scale(day, dates[1], FALSE)", "I(days - 18422)"),
        ("cut(day, dates)", "I(days >= 18422)"),
        ("cut(day, dates.to_numpy(), right=TRUE)", "I(days > 18422)"),
        ("cut(wait, hours)", "I(hp > 110)"),
    ],
)
def test_constants_may_be_dates_and_durations(typed, plain, tmp_path):
    dates = pd.to_datetime(["2020-01-01", "2020-06-09", "2022-01-01"])  # noqa: F841
    hours = np.array([0, 24 * 110, 24 * 400], "m8[h]")  # noqa: F841
    data = CARS.assign(day=DAYS, days=18312 + CARS.hp, wait=pd.to_timedelta(CARS.hp, "D"))
    fit, expected = gk.lm(f"mpg ~ {typed}", data), gk.lm(f"mpg ~ {plain}", data)
    assert_allclose(fit.coef, expected.coef)
    fit.save(tmp_path / "fit.json")
    assert_allclose(gk.load(tmp_path / "fit.json").predict(data), expected.fitted)


@pytest.mark.parametrize(
    ("breaks", "from_r"),
    [
        ("'day'", "2019-12-29 2019-12-30 2020-03-31 2020-04-01"),
        ("'week'", "2019-12-23 2019-12-30 2020-03-30 2020-03-30"),
        ("'weeks', start.on.monday=FALSE", "2019-12-29 2019-12-29 2020-03-29 2020-03-29"),
        ("breaks='month'", "2019-12-01 2019-12-01 2020-03-01 2020-04-01"),
        ("'quarter'", "2019-10-01 2019-10-01 2020-01-01 2020-04-01"),
        ("'year'", "2019-01-01 2019-01-01 2020-01-01 2020-01-01"),
    ],
)
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_are_cut_by_the_calendar(breaks, from_r, zone):
    days = pd.to_datetime(["2019-12-29", "2019-12-30", "2020-03-31", "2020-04-01", None] * 2)
    data = pd.DataFrame({"day": days.tz_localize(zone), "y": np.arange(10.0) ** 2})[::-1]
    means = data.groupby(pd.Series([*from_r.split(), None] * 2))["y"].mean()
    fit = gk.lm(f"y ~ 0 + cut(day, {breaks})", data)
    assert [name[-11:-1] for name in fit.coef.index] == list(means.index)
    assert_allclose(fit.coef, means)
    assert_allclose(fit.predict(data.loc[[4, 3]]), [np.nan, means.iloc[-1]])


@pytest.mark.parametrize("term", ["cut(hp, 'month')", "cut(day, '2 months')"])
def test_a_period_needs_dates_and_a_known_name(term):
    with pytest.raises(gk.FormulaError, match="'quarter', 'year', and needs a column of dates"):
        gk.lm(f"mpg ~ {term}", CARS.assign(day=DAYS))


def test_many_periods_are_not_taken_for_dates_read_as_text():
    data = {"day": pd.date_range("2020-01-01", "2020-12-31"), "y": np.sin(np.arange(366))}
    assert gk.lm("y ~ cut(day, 'month')", data).rank == 12
