"""`subset=` equals filtering the frame, and `contrasts=` equals writing C() in the formula."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmkit as gk

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=90), "g": list("abc") * 30, "k": np.arange(90) % 4})
DATA["y"] = 1 + DATA.x + rng.normal(size=90)
CHOSEN = (DATA.x > -1) & (DATA.k != 2)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (gk.lm, {}),
        (gk.glm, {}),
        (gk.rlm, {}),
        (gk.rq, {"tau": 0.37}),
        (gk.ridge, {"penalty": 1}),
        (gk.mle, {"errors": stats.logistic}),
    ],
)
def test_every_fitting_function_takes_both(function, options):
    fit = function("y ~ x + g", DATA, subset="x > -1 & k != 2", contrasts={"g": "sum"}, **options)
    assert_allclose(fit.coef, function("y ~ x + C(g, Sum)", DATA[CHOSEN], **options).coef)
    assert list(fit.coef.index[2:]) == ["g[S.a]", "g[S.b]"]
    assert fit.fitted.index.equals(DATA.index[CHOSEN])


@pytest.mark.parametrize("mask", [CHOSEN, CHOSEN[::-1], CHOSEN.to_numpy(), list(CHOSEN)])
def test_a_mask_chooses_rows(mask):
    fit = gk.lm("y ~ x", DATA, subset=mask)
    assert_allclose(fit.coef, gk.lm("y ~ x", DATA[CHOSEN]).coef)
    assert f"{CHOSEN.sum()} used, {(~CHOSEN).sum()} outside the subset\n" in repr(fit)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_transforms_learn_before_the_subset_and_levels_after(is_lazy):
    data = dd.from_pandas(DATA.sort_values("g", ignore_index=True), 4) if is_lazy else DATA
    scaled = DATA.assign(x=(DATA.x - DATA.x.mean()) / DATA.x.std())
    kept = scaled[(DATA.g != "a") & (DATA.y.mean() < DATA.y)]
    expected = gk.lm("y ~ x + C(g, Helmert)", kept).coef
    for subset in ("g != 'a' & y > mean(y)", (data.g != "a") & (DATA.y.mean() < data.y)):
        fit = gk.lm("y ~ scale(x) + g", data, subset=subset, contrasts={"g": "helmert"})
        assert_allclose(fit.coef, expected)
        assert_allclose(gk.drop1(fit)["aic"], gk.drop1(gk.lm("y ~ x + g", kept))["aic"])


def test_update_keeps_changes_and_removes_them():
    fit = gk.lm("y ~ x + factor(k)", DATA, subset="x > -1", contrasts={"k": "sum"})
    assert fit.update(". ~ x").nobs == (DATA.x > -1).sum()
    assert fit.update(". ~ . + g").coef.index[2] == "factor(k)[S.0]"
    plain = fit.update(subset=None, contrasts=None)
    pd.testing.assert_series_equal(plain.coef, gk.lm("y ~ x + factor(k)", DATA).coef)
    assert_allclose(fit.predict(DATA), fit.update(contrasts=None).predict(DATA))


def test_rows_outside_the_subset_may_hold_anything():
    data = DATA.assign(y=DATA.y.where(DATA.x > 0))
    fit = gk.lm("y ~ log(x)", data, weights="x", subset="x > 0", missing="raise")
    assert_allclose(fit.coef, gk.lm("y ~ log(x)", data.dropna(), weights="x").coef)


def test_a_row_whose_condition_is_missing_is_incomplete():
    data = DATA.assign(k=DATA.k.where(DATA.index > 3))
    assert "22 outside the subset, 4 dropped" in repr(gk.lm("y ~ x", data, subset="k > 0"))
    with pytest.raises(gk.DataError, match="subset in 4 rows"):
        gk.lm("y ~ x", data, subset="k > 0", missing="raise")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": "g == 'A'"}, "true for none of the 90 rows"),
        ({"subset": "k"}, "True or False"),
        ({"subset": np.arange(90)}, "True or False"),
        ({"subset": [True, False]}, "2 values"),
        ({"subset": CHOSEN[:50]}, "without the labels"),
        ({"subset": "g = 'a'"}, "Write a condition"),
        ({"subset": "age > 3"}, "no column 'age'"),
        ({"contrasts": "sum"}, "dict by factor"),
        ({"contrasts": {"g": "total"}}, "for g, 'total' is not a contrast"),
        ({"contrasts": {"x": "sum"}}, r"write factor\(x\)"),
        ({"contrasts": {"h": "sum"}}, "Its factors are 'g'"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(gk.GlmkitError, match=message):
        gk.lm("y ~ x + g", DATA, **options)
    with pytest.raises(gk.GlmkitError, match=message):
        gk.lm("y ~ x + g", DATA).update(**options)
