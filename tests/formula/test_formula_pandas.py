"""pandas' methods and the caller's functions in a formula: gaps, codes and chains of calls."""

import numpy as np
import pandas as pd
import pytest
from formula_helpers import X, sample, with_gaps
from numpy.testing import assert_allclose

import glmkit as gk

GAPS = sample(x=with_gaps(X, 2, 5), g=with_gaps("aaaabbbbcccc", 1))


def by_median(x):
    return x.fillna(x.median())


def by_zero(x):
    return x.fillna(0)


def banded(x):
    return np.where(x > 5, 2.0, 7.0)


def codes(g):
    return g.cat.codes


@pytest.mark.parametrize(
    "term",
    [
        "x.ffill()",
        "x.bfill()",
        "x.interpolate()",
        "x.where(x.notna(), k)",
        "x.mask(x.isna(), 0)",
        "x.replace(np.nan, 0)",
        "x.groupby(h).ffill()",
        "x.add(k, fill_value=0)",
        "x.rolling(3, min_periods=1).mean()",
        "np.log(x.ffill())",
        "g.ffill()",
        "by_median(x)",
        "by_zero(x)",
        "x.pipe(by_zero)",
    ],
)
def test_a_filler_is_honoured(term):
    fit = gk.lm(f"y ~ {term}", GAPS)
    filled = eval(term, globals(), dict(GAPS))
    assert fit.nobs == 12
    assert_allclose(fit.coef, gk.lm("y ~ filled", GAPS.assign(filled=filled)).coef)


def test_a_gap_is_not_filled_by_accident():
    assert gk.lm("y ~ x.gt(5)", GAPS).nobs == gk.lm("y ~ k.where(x > 5, 0)", GAPS).nobs == 10
    with pytest.warns(gk.DataWarning, match=r"banded\(\) gives a value in 2 rows"):
        assert gk.lm("y ~ banded(x)", GAPS).nobs == 10


def test_a_new_gap_is_never_filled_from_other_new_rows():
    new, line = {"x": [3, None]}, gk.lm("y ~ x", sample())
    for term, filled in [("x.ffill()", None), ("by_median(x)", None), ("by_zero(x)", 0)]:
        assert_allclose(
            gk.lm(f"y ~ {term}", sample()).predict(new), line.predict({"x": [3, filled]})
        )
    with pytest.raises(gk.FormulaError, match="depends on the other rows"):
        gk.lm("y ~ x.ffill()", GAPS).predict(new)


@pytest.mark.parametrize(
    "term",
    [
        "g.astype('category').cat.codes",
        "C(g).cat.codes",
        "relevel(g, 'b').cat.codes",
        "codes(factor(g))",
        "declared.cat.codes",
        "as.numeric(factor(g))",
    ],
)
def test_codes_are_those_of_the_fit(term):
    data = sample(declared=pd.Categorical(sample().g))
    fit, name = gk.lm(f"y ~ {term}", data), "declared" if "declared" in term else "g"
    last = fit.fitted.iloc[-1]
    assert_allclose(fit.predict({name: ["c"]}), last)
    assert_allclose(gk.emmeans(fit, name, at={name: "c"})["estimate"], last)
    assert_allclose(fit.predict({name: ["c", "A"]}, unseen="nan"), [last, np.nan])
    with pytest.raises(gk.DataError, match="did not see 'A'"):
        fit.predict({name: ["c", "A"]})


def test_a_new_level_may_pass_through_a_function_that_ignores_the_order():
    fit = gk.lm("y ~ C(g).isin(['a'])", sample())
    assert_allclose(fit.predict({"g": ["new"]}), fit.fitted.iloc[-1])


@pytest.mark.parametrize("term", ["as.numeric(factor(k))", "C(k).cat.codes"])
def test_effects_of_a_scored_factor(term):
    fit = gk.lm(f"y ~ {term}", sample())
    steps = fit.coef.iloc[1] * np.arange(1, 4)
    assert_allclose(gk.marginal_effects(fit)["estimate"], steps)
    assert_allclose(np.diff(gk.emmeans(fit, "k")["estimate"]), steps[0])
    assert_allclose(np.abs(gk.pairwise(fit, "k")["estimate"][:3]), np.abs(steps))


@pytest.mark.parametrize(
    "term",
    [
        "day.dt.isocalendar().week",
        "day.dt.isocalendar()['week']",
        "s.str.split('-').str[0]",
        "s.str.split('-').str.get(1)",
        "s.str.split('-', expand=True)[0]",
        "s.str.extract('([uv])')[0]",
        "s.str.findall('[au]').str.len()",
    ],
)
def test_a_chain_may_pass_through_a_frame_or_lists(term):
    data = sample(day=pd.date_range("2020-12-01", periods=12, freq="11D"))
    data["s"] = data.g + "-" + data.h
    fit = gk.lm(f"y ~ {term}", data)
    assert_allclose(fit.coef, gk.lm("y ~ it", data.assign(it=eval(term, dict(data)))).coef)
    assert_allclose(fit.predict(data[-1:]), fit.fitted[-1:])
    assert fit.predict({"day": [None], "s": [None]}).isna().all()


def test_a_line_break_in_a_name_is_kept():
    data = sample(**{"a\nb": X, "a b": X % 4})[["y", "a\nb", "a b", "k"]]
    want = gk.lm("y ~ x", sample()).coef
    assert_allclose(gk.lm("y ~ .", data).update(". ~ . - k - `a b`").coef, want)
    assert_allclose(gk.lm("y ~ I(\n  Q('a\nb'))", data).update(". ~ .").coef, want)
    assert "`a\nb`" in gk.step(gk.lm("y ~ .", data)).coef.index
