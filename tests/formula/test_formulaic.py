"""Formulaic's objects, quoting and stateful transforms, and our matrices against its own."""

import pickle

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
from formula_helpers import matrix, names, new_matrix, sample, with_gaps
from formulaic import Formula
from formulaic.transforms import hashed, stateful_transform  # noqa: F401
from numpy.testing import assert_allclose

import glmkit as gk
from glmkit.prepare import prepare

CARS = gk.datasets.load("mtcars").assign(g=lambda cars: cars["gear"].map("g{}".format))
NEW = CARS.head(6).assign(wt=[0.5, 2, 3, 3.3, 4, 7])
SPLINE = "cr(wt, df=3, constraints='center')"


@stateful_transform
def unit_range(x, power=1, _state=None):
    low, high = _state.setdefault("ends", (x.min(), x.max()))
    return ((x - low) / (high - low)) ** power


@pytest.mark.parametrize(
    "right",
    [
        "wt + hp",
        "0 + g + wt",
        "wt * g",
        "g / wt",
        "(wt + hp + qsec) ** 2 - hp:qsec",
        "g * C(am)",
        "C(g, contr.sum) + C(cyl, contr.helmert) + C(carb, contr.diff)",
        "C(g, contr.poly)",
        "np.log(hp) + I(wt ** 2) + {hp / wt} + {wt + 1}:g",
        "center(hp) + scale(wt)",
        "poly(wt, 3)",
        "bs(hp, df=5)",
        "cr(wt, df=4) + cs(hp, df=3)",
        "cc(wt, df=4, lower_bound=0, upper_bound=6)",
        f"{SPLINE} * g",
        "cr(np.log(wt), knots=[1, 1.3], extrapolation='clip')",
        "unit_range(wt, power=2) + I(unit_range(center(wt)) * hp)",
    ],
)
@pytest.mark.parametrize("kind", [str, Formula])
def test_matrices_match_formulaic(right, kind):
    model = prepare(kind(f"mpg ~ {right}"), CARS)
    theirs = formulaic.model_matrix(right, CARS)
    new = theirs.model_spec.get_model_matrix(NEW, context={"unit_range": unit_range})
    assert_allclose(matrix(model), theirs, atol=1e-11)
    assert_allclose(new_matrix(model, NEW), new, atol=1e-11)


def test_names_match_formulaic():
    right = "wt * g + C(cyl, contr.sum) + cr(hp, df=3)"
    assert names(f"mpg ~ {right}", CARS) == list(formulaic.model_matrix(right, CARS).columns)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ("log(y) ~ x*g - 1", "log(y) ~ 0 + x + g + x:g"),
        ("{y+1} ~ `a b`:x + {`a b`**2}", "{y + 1} ~ {`a b` ** 2} + `a b`:x"),
        ("y ~ 1", "y ~ 1"),
        ("y ~ {(x + 1).clip(3)}", "y ~ {(x + 1).clip(3)}"),
    ],
)
def test_a_formula_object_as_text(given, text):
    assert prepare(Formula(given), sample(**{"a b": np.arange(12)})).recipe.formula == text


def test_formula_objects_go_where_text_does():
    fit = CARS.pipe(gk.lm, Formula("mpg ~ wt"))
    pd.testing.assert_series_equal(fit.coef, gk.lm("mpg ~ wt", CARS).coef)
    assert fit.update(Formula("hp + wt")).formula == "mpg ~ hp + wt"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (Formula("y + k ~ x"), "several responses"),
        (Formula("x"), "needs a response"),
        (Formula("y ~ x | g"), "second part"),
        (Formula(lhs="y", rhs="x", instruments="k"), "parts of its own"),
        (Formula("y ~ {((x > 3) & (k > 4)) == 0}"), "as text, with brackets"),
        ("y ~ {z + 1}", "no column 'z'"),
        ("y ~ cr(g, df=3)", "is text"),
        ("y ~ cr(3, df=3)", "one column"),
        ("y ~ cr(x)", "'df' or 'knots'"),
        ("y ~ cr(x, df=10^7)", "max_columns"),
        ("y ~ cr(log(x - 1), df=3)", "infinite"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(gk.GlmkitError, match=message):
        prepare(formula, sample())


def test_braces_quote_arithmetic_and_still_make_sets():
    fit = gk.lm("{mpg / 2} ~ {wt + 1} + I(cyl in {4})", CARS)
    assert_allclose(fit.coef, gk.lm("mpg / 2 ~ I(wt + 1) + I(cyl == 4)", CARS).coef)
    assert_allclose(fit.estimate("2 * {wt+1}")["estimate"], 2 * fit.coef["{wt + 1}"])
    assert_allclose(fit.update("log(.) ~ .").coef, fit.update("log(mpg / 2) ~ .").coef)


@pytest.mark.parametrize("term", [SPLINE, "cc(wt, df=3)", "unit_range(wt)"])
def test_transforms_skip_gaps_and_honour_freq(term):
    counts = np.arange(32) % 3
    data = CARS.assign(wt=with_gaps(CARS["wt"], 1, 4), n=counts)
    model = prepare(f"mpg ~ {term}", data, freq="n")
    assert (model.n_missing, model.warnings) == (2, ())
    theirs = formulaic.model_matrix(term, data.iloc[np.repeat(range(32), counts)].dropna())
    new = theirs.model_spec.get_model_matrix(NEW, context={"unit_range": unit_range})
    assert_allclose(new_matrix(model, NEW), new, atol=1e-12)
    assert_allclose(new_matrix(model, {"wt": [None, 2]}), new[1:2], atol=1e-12)
    assert not model.recipe.evaluate({"wt": [None]}).complete.any()


def test_a_spline_of_dates_is_one_of_days():
    data = sample(day=pd.Timestamp("1970-01-01") + pd.to_timedelta(sample()["x"], "D"))
    assert_allclose(*[matrix(prepare(f"y ~ cr({x}, df=4)", data)) for x in ("day", "x")])


def test_effects_are_those_of_the_same_natural_spline():
    cubic = gk.lm("mpg ~ g + cr(wt, knots=[3, 4], constraints='center')", CARS)
    natural = gk.lm("mpg ~ g + ns(wt, knots=[3, 4])", CARS)
    for ask in (lambda fit: gk.emmeans(fit, "g"), gk.marginal_effects):
        assert_allclose(*[ask(fit)[["estimate", "se"]] for fit in (cubic, natural)], 1e-6)


def test_transforms_survive_pickling():
    @stateful_transform
    def share(x, of, _state=None):
        return {"own": x / _state.setdefault("total", x.sum()), "other": x / of}

    fit = gk.lm(f"mpg ~ {SPLINE} + unit_range(hp) + share(disp, of=qsec)", CARS)
    assert "share(disp, of=qsec)[own]" in fit.coef
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(CARS.head(3)), fit.fitted.head(3))


def test_a_transform_may_make_a_factor():
    fit = gk.lm("mpg ~ hashed(g, levels=50)", CARS)
    assert_allclose(fit.predict(CARS.tail(2)), gk.lm("mpg ~ g", CARS).fitted.tail(2))


def test_a_transform_that_keeps_learning_refuses_new_data():
    @stateful_transform
    def forgetful(x, _state=None):
        _state["mean"] = x.mean()
        return x - _state["mean"]

    with pytest.raises(gk.FormulaError, match="depends on the other rows"):
        gk.lm("mpg ~ forgetful(wt)", CARS).predict(NEW)


def test_dask_predicts_with_a_transform_but_cannot_learn_one():
    fit, lazy = gk.lm(f"mpg ~ {SPLINE}", CARS), dd.from_pandas(CARS, 3, sort=False)
    assert_allclose(fit.predict(lazy).compute(), fit.fitted)
    with pytest.raises(gk.FormulaError, match=r"Use ns\(\) with knots="):
        fit.update(data=lazy)
    with pytest.raises(gk.FormulaError, match="Compute it with Dask first"):
        gk.lm("mpg ~ unit_range(wt)", lazy)
