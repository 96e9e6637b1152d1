"""Reductions in sums of squares and group summaries, against their definitions and the notes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmkit as gk

load = gk.datasets.load


def test_every_reduction_is_a_fall_in_the_residual_sum_of_squares():
    data = load("mtcars").assign(year=lambda d: d.gear + 2000, both=lambda d: d.wt + d.gear)
    with pytest.warns(gk.RankWarning):
        fit = gk.lm("mpg ~ wt * year + both + C(cyl)", data, weights="carb", offset="drat")
    root = np.sqrt(data["carb"].to_numpy(float))
    x, y = fit.model_matrix().mul(root, axis=0), (data["mpg"] - data["drat"]).to_numpy() * root
    terms = {name: [name] for name in ["Intercept", "wt", "year", "both", "wt:year"]}
    terms["C(cyl)"] = ["C(cyl)[T.6]", "C(cyl)[T.8]"]

    def rss(names):
        columns = x[[column for name in names for column in terms[name]]].to_numpy()
        columns = columns / np.linalg.norm(columns, axis=0)
        return np.sum((y - columns @ np.linalg.lstsq(columns, y, rcond=1e-12)[0]) ** 2)

    for size in range(len(terms)):
        for given in itertools.combinations(terms, size):
            for term in sorted(terms.keys() - set(given)):
                expected = rss(given) - rss([*given, term])
                assert_allclose(gk.reduction(fit, term, given), expected, rtol=1e-7, atol=1e-7)


def test_names_may_be_coefficients_and_any_spelling():
    fit = gk.lm("mpg ~ wt * hp + C(cyl)", load("mtcars"))
    assert gk.reduction(fit, ["C(cyl)[T.8]", "C(cyl)[T.6]"]) == gk.reduction(fit, "C( cyl )")
    assert gk.reduction(fit, "hp:wt", "wt") == gk.reduction(fit, "wt:hp", ["wt"])


def test_a_large_mean_does_not_swamp_a_small_reduction():
    data = load("cars")
    far = gk.lm("dist ~ speed", data + 1e10)
    expected = data.cov().loc["dist", "speed"] ** 2 / data["speed"].var() * 49
    assert_allclose(gk.reduction(far, "speed", "Intercept"), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("terms", "given", "message"),
    [("sped", (), "'speed'"), ("speed", "speed", "both"), ([], (), "empty"), (1, (), "a name")],
)
def test_bad_names_are_refused(terms, given, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.reduction(gk.lm("dist ~ speed", load("cars")), terms, given)


def test_a_constrained_fit_is_refused():
    with pytest.raises(gk.FitError, match="unconstrained"):
        gk.reduction(gk.lm("dist ~ speed", load("cars"), constraints="speed = 3"), "speed")


def test_the_reduction_table_of_the_notes_groups():
    data = load("three_groups")
    table = gk.reduction_table(gk.lm("y ~ 0 + C(group)", data), [1, -1, 0])
    total, full, reduced, null, error = table["sum_sq"]
    assert table["df"].tolist() == [13, 3, 2, 1, 10]
    assert_allclose([total, full, error], [data.y @ data.y, reduced + null, 0.4655])
    assert_allclose(table.loc["R(H0)", ["statistic", "p_value"]], [0.2339, 0.6390], atol=5e-5)


def test_a_right_side_gives_the_constrained_fits_sum():
    data = load("cars")
    table = gk.reduction_table(gk.lm("dist ~ speed", data), [0, 1], 3)
    expected = data.dist @ data.dist - (data.dist - 3 * data.speed).var() * 49
    assert_allclose(table.loc["R(gamma)", "sum_sq"], expected)


def test_the_notes_group_summary():
    table = load("three_groups").pipe(gk.group_summary, "y ~ group")
    assert_allclose(table, [[4, 8.15, 0.0433], [5, 8.08, 0.037], [4, 10.075, 0.0625]], atol=5e-5)


def test_groups_are_the_combinations_that_occur():
    data = load("mtcars").assign(kind=lambda d: pd.Categorical(d.cyl, [8, 5, 4, 6]))
    data.loc[data.index[0], "mpg"] = np.nan
    table = gk.group_summary("mpg ~ kind * gear", data, freq="carb")
    repeated = data.loc[data.index.repeat(data["carb"])]
    expected = repeated.groupby(["kind", "gear"], observed=True)["mpg"].agg(
        ["count", "mean", "var"]
    )
    assert table.index.tolist() == expected.index.tolist()
    assert_allclose(table, expected, atol=1e-12)
    assert "1 row dropped as incomplete." in table.notes
    assert_allclose(gk.group_summary("wt ~ 1", data), [[32, data.wt.mean(), data.wt.var()]])


@pytest.mark.parametrize("right", ["poly(wt, 2)", "cyl + offset(wt)"])
def test_what_makes_no_groups_is_refused(right):
    with pytest.raises(gk.FormulaError):
        gk.group_summary(f"mpg ~ {right}", load("mtcars"))
