"""Tests and intervals that the data don't support must say so."""

import numpy as np
import pandas as pd
import pytest
from estimator_helpers import simulate
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import glmkit as gk

SMALL = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [1.0, 2, 1, 3, 1, 6, 2, 9]}
ZEROS = pd.DataFrame(
    {"g": list("bbbbbaaaaaccccc"), "y": [1, 0, 1, 1, 0] + [0] * 10, "id": np.arange(15) // 2}
)


@pytest.mark.parametrize(
    "options", [{"type": "HC1"}, {"type": "HC3"}, {"cluster": "id"}, {"lags": 1}]
)
@pytest.mark.parametrize("response", ["y", "I(1e9 * y + 0.1)", "I(y / 1e9)"])
def test_a_variance_of_exactly_zero_gives_no_test(options, response):
    fit = gk.lm(f"{response} ~ g", ZEROS).with_vcov(**options)
    rows = [
        fit.tidy().loc["g[T.c]"],
        fit.estimate("g[T.c]").iloc[0],
        gk.emmeans(fit, "g").loc["c"],
        gk.pairwise(fit, "g").loc["a - c"],
        gk.marginal_effects(fit).loc["g[T.c]"],
    ]
    assert [(row["se"], np.isnan(row["p_value"])) for row in rows] == [(0, True)] * 5
    assert fit.predict({"g": ["c"]}, interval="confidence")["se"].item() == 0
    assert np.isnan(fit.linear_hypothesis("g[T.c] = 0")["p_value"].item())
    assert np.isnan(fit.anova().loc["g", "p_value"])
    assert fit.linear_hypothesis("g[T.b] = 0")["p_value"].item() < 0.2


def test_a_small_variance_is_still_tested():
    data = ZEROS.assign(y=ZEROS.y + 1e-5 * np.arange(15) ** 2 / 100)
    expected = np.sqrt(data.groupby("g").y.var(ddof=0)[["a", "c"]].sum() / 5)
    assert_allclose(gk.lm("y ~ g", data).with_vcov("HC0").se["g[T.c]"], expected, rtol=1e-4)


@pytest.mark.parametrize("lags", [0, 1, 4, 30])
def test_hac_with_freq_equals_that_of_repeated_rows(lags):
    data = simulate(20).assign(f=lambda d: d.f**2 - 1)
    repeated = gk.lm("y ~ x", data.loc[data.index.repeat(data.f)]).with_vcov(lags=lags)
    assert_allclose(gk.lm("y ~ x", data, freq="f").with_vcov(lags=lags).vcov, repeated.vcov)


def test_hac_takes_a_huge_freq():
    # Nearly every window then holds lags + 1 copies of one row.
    fit = gk.lm("y ~ x", SMALL, freq=[1e13] * 8)
    assert_allclose(fit.with_vcov(lags=99).vcov, 100 * fit.with_vcov("HC0").vcov)


def test_a_coefficient_that_only_aliasing_identifies_is_marked():
    data = simulate().assign(id=np.arange(60) // 4, school=np.arange(60) // 4 % 7 + 8)
    with pytest.warns(gk.RankWarning, match=r"tests of 'Intercept', 'school', \d+ of C\(id\)"):
        fit = gk.lm("y ~ z + school + C(id)", data)
    for text in repr(fit), str(fit.summary()):
        assert "school (a)" in text
        assert "z (a)" not in text
        assert "(a) Not identified" in text
    assert "school" in fit.summary().tables[0].index
    table = gk.compare(fit, gk.lm("y ~ school", data))
    (line,) = [line for line in str(table).splitlines() if line.startswith("school")]
    assert line.count("(a)") == 1
    assert "^{(a)}" in table.to_latex()


@pytest.mark.parametrize("type", [1, 2, 3])
def test_anova_without_an_intercept_says_what_it_tests(type):
    notes = " ".join(gk.lm("y ~ 0 + g + z", simulate()).anova(type).notes)
    assert "Without an intercept, the row for 'g' tests that all its means are 0" in notes


@pytest.mark.parametrize("family", ["gamma", "exponential"])
def test_a_prediction_interval_is_unbounded_where_the_mean_may_be(family):
    row = gk.glm("y ~ x", SMALL, family).predict({"x": [8]}, interval="prediction").iloc[0]
    assert 0 < row["lower"] < row["fit"] < row["upper"] == np.inf


def test_a_confidence_interval_past_the_pole_keeps_its_finite_end():
    fit, new = gk.glm("y ~ x", SMALL, "gamma"), {"x": [10]}
    with pytest.warns(gk.DataWarning, match="range"):
        row = fit.predict(new, interval="confidence").iloc[0]
    with pytest.warns(gk.DataWarning, match="range"):
        eta = fit.predict(new, interval="confidence", scale="link").iloc[0]
    assert eta["fit"] < 0 < eta["upper"]
    assert_allclose(row[["lower", "fit", "upper"]], [1 / eta["upper"], np.inf, np.inf])


@pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
@pytest.mark.parametrize("family", ["gaussian", "gamma", "inverse_gaussian", "poisson"])
@pytest.mark.parametrize("link", ["identity", "log", "inverse", "inverse_squared", "sqrt"])
def test_intervals_are_in_order_for_every_family_and_link(family, link):
    fit, new = gk.glm("y ~ x", SMALL, family, link), {"x": [-50, -3, 0, 1, 4, 8, 9, 10, 12, 50]}
    band = fit.predict(new, interval="confidence").dropna(subset="lower")
    assert ((band.lower <= band.fit) & (band.fit <= band.upper) & (band.lower < band.upper)).all()
    wide = fit.predict(new, interval="prediction").dropna(subset="lower")
    assert (wide.lower <= wide.upper).all()
    # Far out, a rare count's interval is [0, 0], and a very skewed mean lies beyond any quantile.
    near = wide.loc[1:8]
    assert ((near.lower <= near.fit) & (near.fit <= near.upper)).all()
    assert {3, 4, 5} <= set(band.index) & set(wide.index)


def test_bands_say_where_they_hold():
    fit = gk.lm("y ~ x", SMALL)

    def labels(**options):
        ax = Figure().subplots()
        fit.plot("fit", ax=ax, **options)
        return ax.get_legend_handles_labels()[1]

    assert "95% confidence band (pointwise)" in labels()
    assert {"95% simultaneous confidence band", "95% prediction band (widened, not joint)"} <= set(
        labels(simultaneous=True)
    )
    assert "simultaneous" not in fit.predict(interval="prediction", simultaneous=True).title
