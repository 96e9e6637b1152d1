"""cross_validate() against R's cv.glm, and against loops that fit each fold's own frame."""

import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from contract_calls import DATA
from contract_kinds import KINDS, fit_of
from estimator_helpers import simulate
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk
from glmkit.analysis.resampling.refits import Refits

R = json.loads((Path(__file__).parents[2] / "reference" / "resampling.json").read_text())
D = simulate(60).assign(k=np.arange(60) // 4 % 3, won=lambda d: d.y > 103)


def overall(table, figure="deviance"):
    return table.overall.loc[figure, "estimate"]


def errors_by_hand(make, data, folds):
    """Each row's error under the fit to a frame without its fold."""
    parts = [
        data.y[folds == k] - make(data[folds != k]).predict(data[folds == k]) for k in {*folds}
    ]
    return pd.concat(parts).loc[data.index]


def test_leave_one_out_is_that_of_r():
    cars, births = gk.datasets.load("mtcars"), gk.datasets.load("birthwt")
    table = gk.cross_validate(gk.lm("mpg ~ wt + hp", cars), "loo")
    assert overall(table) == pytest.approx(R["loo_lm"])
    assert table.index.equals(cars.index)
    logistic = gk.cross_validate(gk.glm("low ~ smoke + lwt", births, "binomial"), "loo")
    assert overall(logistic) == pytest.approx(R["loo_logistic"], rel=1e-6)
    assert list(logistic) == ["n", "deviance"]
    assert 0.5 < overall(logistic, "auc") < 0.64  # That on the fit's own rows.


@pytest.mark.parametrize(
    "make",
    [
        lambda d: gk.lm("y ~ x + g", d, weights="w", offset="z"),
        lambda d: gk.lm("y ~ x + z", d, constraints="x = 2"),
        lambda d: gk.lm("y ~ ns(x, 3) + I(z > z.median())", d),
        lambda d: gk.lm("y ~ ns(x, 3)", d, subset="z > -1"),
        lambda d: gk.lm("y ~ x | g + f", d),
        lambda d: gk.glm("y ~ x + g", d, "gamma", weights="w"),
        lambda d: gk.ridge("y ~ x + z + g", d, "gcv"),
        lambda d: gk.lasso("y ~ poly(x, 2) + z", d, folds=3),
        lambda d: gk.nls("y ~ a + exp(b) * x", d, {"a": 0, "b": 0}),
    ],
)
def test_each_fold_is_a_fit_that_never_saw_it(make):
    fit = make(D)
    rows = D.loc[fit.fitted.index]
    # Rows outside a subset belong to no fold, and teach the transforms in all of them.
    folds = D.k.where(D.index.isin(rows.index), -1)
    held = {k: rows[rows.k == k] for k in range(3)}
    errors = pd.concat([it.y - make(D[folds != k]).predict(it) for k, it in held.items()])
    w = rows.w if "w" in str(fit.summary()).split() else 1 + 0 * rows.w
    expected = np.sqrt((w * errors**2).groupby(rows.k).sum() / w.groupby(rows.k).sum())
    assert_allclose(gk.cross_validate(fit, "k")["rmse"], expected, rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ x | g", "y ~ ns(x, 2)"])
def test_leave_one_out_with_weights_is_a_loop(formula):
    data = D[:15]

    def make(d):
        return gk.lm(formula, d, weights="w")

    expected = data.w * errors_by_hand(make, data, data.index) ** 2
    table = gk.cross_validate(make(data), "loo")
    assert_allclose(table["deviance"], expected, rtol=1e-8)
    assert_allclose(table.overall.loc["deviance"], [expected.mean(), expected.sem()])


def test_ridge_has_a_closed_form_only_at_a_given_penalty():
    fixed = gk.ridge("y ~ x + z", D, 0.1, weights="w", freq="f")
    assert overall(gk.cross_validate(fixed, "loo")) == pytest.approx(fixed.loocv)
    data = D[:12]
    errors = errors_by_hand(lambda d: gk.ridge("y ~ x + z", d), data, data.index)
    assert_allclose(gk.cross_validate(gk.ridge("y ~ x + z", data), "loo")["rmse"], errors.abs())


@pytest.mark.filterwarnings("ignore::glmkit.GlmkitWarning")
@pytest.mark.parametrize(
    "name", [k for k in KINDS if KINDS[k].expects("cross_validate") == "works"]
)
def test_two_folds_of_the_same_rows_give_the_fit_its_own_deviance(name):
    twice = pd.concat([DATA, DATA], ignore_index=True)
    table = gk.cross_validate(KINDS[name].fit(twice), np.repeat([0, 1], len(DATA)))
    if name == "uniform":  # Its extreme rows lie on the edge, to within rounding.
        assert table["n"].tolist() == [len(DATA)] * 2
    else:
        assert_allclose(table["n"] * table["deviance"], fit_of(name).deviance, rtol=1e-5)


@pytest.mark.parametrize("folds", ["k", "loo"])
@pytest.mark.parametrize("formula", ["won ~ x", "won ~ scale(x)"])
def test_freq_repeats_rows(folds, formula):
    data = D[:24]
    counted = gk.glm(formula, data, "binomial", freq="f")
    repeated = gk.glm(formula, data.loc[data.index.repeat(data.f)], "binomial")
    found, expected = (gk.cross_validate(fit, folds).overall for fit in (counted, repeated))
    assert_allclose(found, expected, rtol=1e-6)


def test_random_folds_are_even_and_seeded():
    fit = gk.lm("y ~ x", D, freq="f")
    table = gk.cross_validate(fit, 7)
    assert table["n"].sum() == fit.nobs
    assert np.ptp(table["n"]) <= 1
    assert table.equals(gk.cross_validate(fit, 7))
    assert not table.equals(gk.cross_validate(fit, 7, seed=1))
    assert pickle.loads(pickle.dumps(table)).overall.equals(table.overall)


def test_groups_stay_whole():
    fit, groups = gk.lm("y ~ x", D), np.arange(60) // 10
    assert gk.cross_validate(fit, 4, groups=groups)["n"].tolist() == [20, 20, 10, 10]
    by_group = gk.cross_validate(fit, "loo", groups=groups)
    assert_allclose(np.sort(gk.cross_validate(fit, 6, groups=groups).rmse), np.sort(by_group.rmse))


def test_auc_is_the_mann_whitney_share():
    table = gk.cross_validate(gk.glm("won ~ x + z", D, "binomial"), "k")
    chance = gk.glm("won ~ x + z", D[D.k != 0], "binomial").predict(D[D.k == 0])
    won = D.won[D.k == 0]
    u = stats.mannwhitneyu(chance[won], chance[~won]).statistic
    assert table.loc[0, "auc"] == pytest.approx(u / won.sum() / (~won).sum())
    two_classes = gk.cross_validate(gk.multinomial("won ~ x + z", D), "k")
    assert_allclose(two_classes, table, rtol=1e-6)


def test_arrays_and_lags_stay_with_their_rows():
    data = D.assign(before=D.x.shift(), y=D.y.mask(D.index == 7)).set_axis([0] * 60)
    arrays = {"weights": D.w.to_numpy(), "offset": D.z.to_numpy(), "subset": (D.z < 1).to_numpy()}
    lagged = gk.lm("y ~ scale(lag(x))", data, **arrays)
    plain = gk.lm("y ~ before", data, weights="w", offset="z", subset="z < 1")
    table = gk.cross_validate(lagged, D.k.to_numpy())
    assert_allclose(table, gk.cross_validate(plain, "k"))
    assert "Lags" in str(table)


@pytest.mark.parametrize(
    "formula", ["y ~ x + g", "y ~ x | g", "y ~ x | g:f", "y ~ x + I(g == 'ZZ')"]
)
@pytest.mark.parametrize("folds", ["k", "loo"])
def test_a_level_missing_from_a_fold_is_reported(formula, folds):
    data = D.assign(g=D.g.mask(D.index == 0, "ZZ"), f=1 + D.index % 2)
    with pytest.warns(gk.DataWarning, match="leave out 1 row"):
        table = gk.cross_validate(gk.lm(formula, data), folds)
    assert table["n"].sum() == 59
    if folds == "k":
        without = gk.lm(formula.replace(" + I(g == 'ZZ')", ""), data[1:])
        assert table.loc[0, "rmse"] == pytest.approx(gk.cross_validate(without, "k").loc[0, "rmse"])


@pytest.mark.parametrize(
    "make",
    [
        lambda d: gk.lm("y ~ scale(x) + C(g, Treatment('ZZ'))", d),
        lambda d: gk.lm("y ~ x + g", d, contrasts={"g": np.eye(4)[:, 1:]}),
        lambda d: gk.nls("y ~ a[g] + b * x", d, {"a": [0, 0, 0, 0], "b": 0}),
    ],
)
def test_so_is_one_that_the_model_names(make):
    data = D.assign(g=D.g.mask(D.index == 0, "ZZ"))
    with pytest.warns(gk.DataWarning, match="leave out 1 row.* = ZZ"):
        table = gk.cross_validate(make(data), "k")
    errors = errors_by_hand(lambda d: gk.lm("y ~ x + g", d), data[1:], data.k[1:])
    assert_allclose(table["deviance"], (errors**2).groupby(data.k).mean(), rtol=1e-6)


def test_terms_that_learn_nothing_keep_the_closed_form(monkeypatch):
    formula, data = "y ~ C(g, Treatment('b')) + x.clip(np.sqrt(2500))", D[:20]
    errors = errors_by_hand(lambda d: gk.lm(formula, d), data, data.index)
    monkeypatch.setattr(Refits, "solved", lambda _, draws: [*map(pytest.fail, draws)])
    assert_allclose(gk.cross_validate(gk.lm(formula, data), "loo")["rmse"], errors.abs())


@pytest.mark.parametrize("unit", [1e-120, 1e90])
def test_the_errors_follow_the_units(unit):
    tables = [gk.cross_validate(gk.lm("y ~ z", D.assign(y=D.y * it)), 3) for it in (unit, 1)]
    assert_allclose(tables[0].overall / np.array([[unit**2], [unit]]), tables[1].overall)


def test_folds_that_split_the_clusters_say_so():
    fit = gk.lm("y ~ x", D).with_vcov(cluster=D.index // 2)
    assert "groups=" in str(gk.cross_validate(fit, 3))
    assert "groups=" not in str(gk.cross_validate(fit, 3, groups=D.index // 2))


def test_a_class_missing_from_a_fold_is_reported():
    data = D.assign(g=D.g.mask(D.index == 0, "ZZ"))
    with pytest.warns(gk.DataWarning, match="g = ZZ"):
        assert gk.cross_validate(gk.multinomial("g ~ 1", data), "k")["n"].sum() == 59


def test_separation_in_a_fold_is_reported():
    data = D.assign(won=(D.z > 0) ^ (D.index == 0))
    with pytest.warns(gk.DataWarning, match="Without fold 0 there is separation"):
        gk.cross_validate(gk.glm("won ~ z", data, "binomial"), "k")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 61}, "more than the 60 rows"),
        ({"folds": 4, "groups": "k"}, "more than the 3 groups"),
        ({"folds": "k", "groups": "k"}, "Leave out groups"),
        ({"folds": "g"}, "No held-out row"),
        ({"folds": [1, 2]}, "folds has 2 values"),
        ({"folds": np.ones(60)}, "at least two"),
        ({"groups": D.k.mask(D.index == 3)}, "groups is missing"),
    ],
)
def test_bad_folds(arguments, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.cross_validate(gk.lm("y ~ x + g", D), **arguments)


def test_what_would_leak_or_needs_memory_is_refused():
    with pytest.raises(gk.FormulaError, match="depends on the other rows"):
        gk.cross_validate(gk.lm("y ~ x.rank()", D))
    lazy = gk.lm("y ~ x", dd.from_pandas(D, 2))
    for judge in gk.cross_validate, gk.bootstrap:
        with pytest.raises(gk.DataError, match="Dask"):
            judge(lazy)
