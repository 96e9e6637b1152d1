"""emmeans() and pairwise(), against R's emmeans and identities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from findings_cases import aliased, cases, fit_of, read
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk
from glmkit.analysis.effects.multiplicity import Family

CARS, LOOMS = read("mtcars"), read("warpbreaks")


@cases("means")
def test_means_and_pairs_are_rs(case):
    fit = fit_of(case["model"])
    means = gk.emmeans(fit, case["factor"], **case["options"])
    assert_allclose(means, np.array(case["means"], dtype=float), rtol=1e-6, atol=1e-12)
    pairs = gk.pairwise(fit, case["factor"], adjust=case["adjust"], **case["options"]).to_numpy()
    expected = np.array(case["pairs"], dtype=float)
    assert_allclose(pairs[:, :3], expected[:, :3], rtol=1e-6, atol=1e-12)
    # R's ptukey is good to about 1e-8, and its qtukey to about 1e-4.
    assert_allclose(pairs[:, 3], expected[:, 3], rtol=1e-6, atol=1e-8)
    widths = [table[:, 5] - table[:, 4] for table in (pairs, expected)]
    assert_allclose(*widths, rtol=1e-4 if case["adjust"] == "tukey" else 1e-6)
    assert_allclose(pairs[:, 4:].mean(axis=1), expected[:, 4:].mean(axis=1), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("df", [1, 2, 7, 60, 1e6, np.inf])
def test_studentised_range(df):
    q = np.array([0, 0.3, 2, 4.5, 8, 20, 40])
    assert_allclose(range_tail(q, 2, df), 2 * stats.t.sf(q / np.sqrt(2), df), rtol=1e-7)
    if df != 1e6:  # SciPy takes so many df for infinitely many.
        for count in (3, 100):
            expected = stats.studentized_range.sf(q[2:5], count, df)
            assert_allclose(range_tail(q[2:5], count, df), expected, rtol=1e-6, atol=1e-10)


def range_tail(q, n_means, df):
    return Family("tukey", n_means, n_means * (n_means - 1) // 2).p_values(q / np.sqrt(2), df)


def test_labels_and_notes():
    fit = gk.lm("mpg ~ factor(cyl) * am + wt", CARS)
    means = gk.emmeans(fit, "factor(cyl)")
    assert means.index.tolist() == [4, 6, 8]
    assert means.index.name == "cyl"
    assert "At wt = 3.217" in repr(means)
    assert "interaction with am" in repr(means)
    pairs = gk.pairwise(fit, "cyl", by="am")
    assert pairs.index.tolist()[:4] == [(0, "4 - 6"), (0, "4 - 8"), (0, "6 - 8"), (1, "4 - 6")]
    assert repr(pickle.loads(pickle.dumps(pairs))) == repr(pairs)


def test_freq_repeats_rows():
    formula = "gear ~ C(cyl) + poly(wt, 2) + offset(log(hp))"
    counted = gk.glm(formula, CARS, "poisson", freq="carb")
    repeated = gk.glm(formula, CARS.loc[CARS.index.repeat(CARS.carb)], "poisson")
    assert_allclose(gk.emmeans(counted, "cyl"), gk.emmeans(repeated, "cyl"), rtol=1e-6)


@pytest.mark.parametrize("coding", ["C(tension, Sum)", "C(tension, Poly)", "relevel(tension, 'M')"])
def test_coding_does_not_matter(coding):
    fits = [
        aliased(gk.lm, f"breaks ~ C(wool, Sum) * {term}", LOOMS[9:]) for term in ("tension", coding)
    ]
    for function in (gk.emmeans, gk.pairwise):
        first, second = (function(fit, "tension") for fit in fits)
        assert_allclose(first, second, rtol=1e-8)
        assert first["estimate"].isna().any()
        assert "Not estimable" in repr(first)


def test_a_difference_can_be_estimable_when_the_means_are_not():
    fit = aliased(gk.lm, "mpg ~ C(vs) + C(cyl) * C(gear)", CARS)
    assert gk.emmeans(fit, "vs")["estimate"].isna().all()
    assert gk.pairwise(fit, "vs")["estimate"].item() == pytest.approx(-fit.coef["C(vs)[T.1]"])


def test_bins_dates_and_constraints():
    data = CARS.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(CARS.hp, unit="D"))
    binned = gk.emmeans(gk.lm("mpg ~ I(wt > 3)", data), "wt")
    assert_allclose(binned["estimate"], data.groupby(data.wt > 3).mpg.mean())
    by_day, by_hp = (gk.lm(f"mpg ~ C(cyl) * {name}", data) for name in ("day", "hp"))
    assert_allclose(gk.emmeans(by_day, "cyl"), gk.emmeans(by_hp, "cyl"), rtol=1e-7)
    tied = gk.lm("breaks ~ tension", LOOMS, constraints="tension[T.L] = tension[T.M]")
    row = gk.pairwise(tied, "tension").loc["L - M"]
    assert row["se"] == 0
    assert np.isnan(row["p_value"])


def test_many_factors_need_no_full_grid():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"g{i}": rng.choice(list("abcd"), 400) for i in range(30)})
    fit = gk.lm("y ~ .", data.assign(y=rng.normal(size=400)))
    assert gk.pairwise(fit, "g0").loc["a - b", "se"] == pytest.approx(fit.se["g0[T.b]"])


@pytest.mark.parametrize(
    ("factor", "options", "message"),
    [
        ("cly", {}, "Did you mean 'cyl'"),
        ("wt", {}, "numeric in this model"),
        ([], {}, "at least one"),
        ("cyl", {"by": "cyl"}, "only once"),
        ("cyl", {"at": {"cyl": 5}}, "no level 5"),
        ("cyl", {"at": {"cyl": 4}}, "no pairs"),
        ("cyl", {"at": {"wt": "heavy"}}, "held numbers"),
        ("cyl", {"at": {"wt": np.nan}}, "finite"),
        ("cyl", {"at": {"wt": [2, 2]}}, "repeated"),
        ("cyl", {"at": 3}, "dict"),
        ("cyl", {"offset": 0}, "no offset"),
        ("cyl", {"adjust": "tukee"}, "tukey"),
        ("cyl", {"scale": "log"}, "response"),
    ],
)
def test_bad_requests(factor, options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.pairwise(gk.lm("mpg ~ C(cyl) + wt", CARS), factor, **options)


def test_a_lag_is_refused():
    with pytest.raises(gk.FitError, match="other rows"):
        gk.emmeans(gk.lm("mpg ~ C(cyl) + lag(wt)", CARS), "cyl")


def test_plot_draws_the_table():
    plt = pytest.importorskip("matplotlib.pyplot")
    fit = aliased(gk.glm, "breaks ~ wool * tension", LOOMS[9:], "poisson")
    table = gk.pairwise(fit, "tension", by="wool", scale="response")
    figure = table.plot()
    figure.canvas.draw()
    (ax,) = figure.axes
    assert_allclose(ax.lines[1].get_xdata(), table.loc["B", "estimate"])
    ends = np.array(ax.collections[1].get_segments())[:, :, 0]
    assert_allclose(ends, table.loc["B", ["lower", "upper"]])
    assert [text.get_text() for text in ax.texts] == ["not estimable"] * 2
    assert ax.get_xscale() == "log"
    plt.close(figure)


def test_a_column_of_the_offset_points_to_that_argument():
    fit = gk.lm("mpg ~ C(cyl) + offset(log(hp))", gk.datasets.load("mtcars"))
    with pytest.raises(gk.GlmkitError, match="pass offset="):
        gk.emmeans(fit, "cyl", at={"hp": 100})


@pytest.mark.parametrize("function", [gk.emmeans, gk.pairwise])
def test_means_of_classes_say_that_they_are_probabilities(function):
    fit = gk.ordinal("gear ~ C(vs)", gk.datasets.load("mtcars"))
    assert "gear (probability scale)" in function(fit, "vs", scale="link").title
