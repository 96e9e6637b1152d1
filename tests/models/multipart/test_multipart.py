"""What the models with several linear predictors share: the engine, nesting and aliasing."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from response_cases import ARTICLES
from threadpoolctl import threadpool_limits

import glmkit as gk

DATA = ARTICLES.assign(site=lambda d: (d.index % 15).astype(str).map("s{}".format))
MODELS = {
    "multinomial": (gk.multinomial, "grade"),
    "ordinal": (gk.ordinal, "grade"),
    "zero_inflated": (gk.zero_inflated, "art"),
    "hurdle": (partial(gk.hurdle, family="negative_binomial"), "art"),
}
each = pytest.mark.parametrize("name", MODELS)


def fit(name, right, data=DATA, **options):
    fitter, response = MODELS[name]
    return fitter(f"{response} ~ {right}", data, **options)


def answers(one, new):
    return [
        one.coef,
        one.se,
        one.with_vcov(cluster="mar").se,
        one.predict(new, interval="confidence"),
    ]


def assert_same(ours, theirs):
    for a, b in zip(ours, theirs, strict=True):
        assert_allclose(a, b, rtol=1e-6, atol=1e-8)


@each
@pytest.mark.filterwarnings("ignore:There are only 2 clusters")
def test_a_wide_factor_equals_its_dummies(name):
    dummies = pd.get_dummies(DATA.site, drop_first=True, dtype=float)
    data = DATA.join(dummies)
    bar = " | ment" if name == "zero_inflated" else ""
    coded, written = (fit(name, f"ment + {r}{bar}", data) for r in ("site", " + ".join(dummies)))
    assert_same(answers(coded, data[:20]), answers(written, data[:20]))


@pytest.mark.parametrize("name", ["ordinal", "hurdle"])
@pytest.mark.filterwarnings("ignore:There are only 2 clusters")
def test_dask_gives_the_same_fit(name):
    dd = pytest.importorskip("dask.dataframe")
    # The data is sorted by the response, so each partition lacks some classes.
    lazy, known = fit(name, "ment", dd.from_pandas(DATA, npartitions=3)), fit(name, "ment")
    assert_same(answers(lazy, DATA[:5]), answers(known, DATA[:5]))
    assert_allclose(lazy.fitted.compute(), known.fitted, rtol=1e-6)
    if MODELS[name][1] == "grade":
        assert lazy.classify().compute().tolist() == known.classify().tolist()


@each
def test_many_blocks_on_threads_equal_freq(name):
    long = DATA.loc[DATA.index.repeat(25)]
    with threadpool_limits(1):
        alone = fit(name, "fem + ment", long)
    assert fit(name, "fem + ment", long).coef.equals(alone.coef)
    assert_allclose(alone.tidy(), fit(name, "fem + ment", freq=25).tidy(), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("fitter", [gk.multinomial, gk.ordinal])
@pytest.mark.parametrize("gap", [1, 0.003])
def test_a_start_from_a_sample_changes_nothing_even_with_a_rare_class(fitter, gap):
    rng = np.random.default_rng(0)
    x = rng.integers(-4, 5, 30_000)
    data = pd.DataFrame({"x": x, "y": np.digitize(x / 3 + rng.logistic(size=len(x)), [-1, 0, gap])})
    counted = fitter("y ~ x", data.value_counts().reset_index(), freq="count")
    whole = fitter("y ~ x", data)
    assert_allclose([whole.coef, whole.se], [counted.coef, counted.se], rtol=1e-7)


@each
def test_nesting_goes_by_columns_and_not_by_names(name):
    small, large = fit(name, "phd + fem"), fit(name, "poly(phd, 2) + fem")
    table = gk.anova(small, large, test="all").loc["Model 2", "statistic"]
    assert table["lr"] == pytest.approx(small.deviance - large.deviance)
    raw = gk.anova(small, fit(name, "phd + fem + I(phd^2)"), test="wald")
    assert table["wald"] == pytest.approx(raw["statistic"].iloc[1], rel=1e-5)
    with pytest.raises(gk.FitError, match="not nested"):
        gk.anova(fit(name, "phd", DATA.assign(phd=DATA.kid5)), small)


def test_each_part_must_be_nested():
    large = fit("hurdle", "fem | ment + phd")
    assert gk.anova(fit("hurdle", "fem | ment + offset(phd)"), large)["df"].iloc[1] == 1
    with pytest.raises(gk.FitError, match="not nested"):
        gk.anova(fit("hurdle", "1 | fem"), large)


@pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
def test_a_level_of_only_zeros_leaves_hurdles_nested():
    data = DATA.assign(art=DATA.art.where(DATA.kid5 < 3, 0))
    small, large = (gk.hurdle(f"art ~ C(kid5){more}", data) for more in ("", " + ment"))
    row = gk.anova(small, large).iloc[1]
    assert (row["df"], row["statistic"]) == (2, pytest.approx(small.deviance - large.deviance))


def test_type_3_codes_the_second_part_too():
    ours = gk.hurdle("art ~ kid5 | fem * mar", DATA).anova(3)
    known = gk.glm("(art > 0) ~ fem * mar", DATA, "binomial").anova(3)
    assert_allclose(ours.loc[known.index, "statistic"], known["statistic"], rtol=1e-6)


def test_drop1_drops_a_term_from_both_parts_and_step_keeps_the_second():
    full = fit("zero_inflated", "ment + phd | ment + kid5")
    assert gk.drop1(full).loc["ment", "aic"] == pytest.approx(
        fit("zero_inflated", "phd | kid5").aic
    )
    assert gk.step(full, scope="~ . + fem").formula == "art ~ ment + fem | ment + kid5"


@pytest.mark.parametrize(
    ("change", "terms"),
    [
        (". ~ . | . + fem", "kid5 + ment | kid5 + ment + fem"),
        ("~ . - kid5 | .", "ment | kid5 + ment"),
    ],
)
def test_a_dot_after_a_new_bar_is_the_zero_parts_terms(change, terms):
    updated = fit("hurdle", "kid5 + ment").update(change)
    pd.testing.assert_series_equal(updated.coef, fit("hurdle", terms).coef)


@pytest.mark.parametrize("kind", ["hurdle", "zero_inflated"])
def test_an_exposure_without_its_log_is_named(kind):
    with pytest.raises(gk.FitError, match="offset is on the link's scale"):
        fit(kind, "fem + offset(1000 * ment) | 1")


def test_step_is_not_held_by_terms_after_the_bar():
    with pytest.warns(gk.RankWarning):
        aliased = fit("hurdle", "fem | ment + I(2 * ment)")
    assert gk.step(aliased).formula == aliased.formula
    chosen = gk.step(fit("hurdle", "phd + ment | ment * phd"))
    assert chosen.aic == pytest.approx(fit("hurdle", "ment | ment * phd").aic)


def test_add1_keeps_an_interaction_out_of_a_part_without_its_margins():
    table = gk.add1(fit("hurdle", "fem + phd + ment | phd + ment"), "~ . + phd:(fem + ment)")
    larger = ["fem * phd + ment | phd + ment", "fem + phd * ment | phd * ment"]
    assert_allclose(table["aic"].iloc[1:], [fit("hurdle", terms).aic for terms in larger])


@pytest.mark.parametrize("select", [gk.add1, gk.step])
def test_a_scope_that_adds_only_after_the_bar_is_refused(select):
    for scope in "~ . + phd | . + ment", fit("hurdle", "fem + phd | ment"):
        with pytest.raises(gk.GlmkitError, match="'ment' just after the bar"):
            select(fit("hurdle", "fem | 1"), scope=scope)


@each
def test_an_aliased_column_changes_nothing_else(name):
    with pytest.warns(gk.RankWarning, match="can't be estimated"):
        wide = fit(name, "ment + fem + I(2 * ment + 1000)")
    known = fit(name, "ment + fem")
    assert_allclose(wide.tidy().dropna(), known.tidy(), rtol=1e-6, atol=1e-12)
    assert_allclose(wide.predict(DATA[:3]), known.predict(DATA[:3]), rtol=1e-6)
    assert (wide.aic, wide.df_resid) == (pytest.approx(known.aic), known.df_resid)


@each
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_units_of_the_weights_change_no_estimate(name, size):
    ours, known = fit(name, "ment", weights=size * DATA.w), fit(name, "ment", weights="w")
    assert_allclose([ours.coef, ours.se * np.sqrt(size)], [known.coef, known.se], rtol=1e-6)


@each
def test_a_rare_level_separates_in_a_table_of_large_counts(name):
    fitter, y = MODELS[name]
    rare = DATA.index == DATA[y].sort_values().index[0]
    data = DATA.assign(rare=rare, n=np.where(rare, 1, 10**6))
    right = "fem | rare" if y == "art" else "fem + rare"
    with pytest.warns(gk.SeparationWarning, match="'rare'"):
        assert not fitter(f"{y} ~ {right}", data, freq="n").converged


@pytest.mark.parametrize("fitter", [gk.multinomial, gk.ordinal])
def test_two_classes_have_the_logistic_fits_intervals_however_far_out(fitter):
    data = DATA.assign(grade=1 * (DATA.art > 0))
    far = {"phd": [-1e5, -1e3, -200, 3, 200, 1e3, 1e5]}
    table = fitter("grade ~ phd", data).predict(far, interval="confidence", level=0.999)
    known = gk.glm("grade ~ phd", data, "binomial").predict(far, interval="confidence", level=0.999)
    assert_allclose(table[1][["fit", "lower", "upper"]], known[["fit", "lower", "upper"]], 1e-4)
    assert_allclose(table[0]["lower"], 1 - known["upper"], atol=1e-6)
