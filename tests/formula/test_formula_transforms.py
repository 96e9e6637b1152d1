"""Expressions, transforms and the caller's functions, at the fit and on new data."""

import math
import pickle
import subprocess
import sys
from math import log  # noqa: F401 - must not replace the formula's log

import numpy as np
import pandas as pd
import pytest
from formula_helpers import X, matrix, new_matrix, said, sample, with_gaps
from numpy.testing import assert_allclose, assert_array_equal

from glmkit import lm
from glmkit.errors import DataError, FormulaError
from glmkit.prepare import prepare, revise

K = sample()["k"].to_numpy(dtype=float)
NEW = {"x": [-3, 6, 35], "k": [4, 9, 6], "g": ["c", "a", "b"]}
# R 4.2: the rows that predict() builds for NEW, after lm() on sample(), without the intercept.
FROM_R = {
    "poly(x, 3)": "-0.50372398 0.86153498 -1.7431976; -0.19980113 -0.034073448 0.28220319;"
    "0.77950582 1.3345239 2.1938759",
    "poly(x, 2, raw=TRUE)": "-3 9; 6 36; 35 1225",
    "ns(x, df=3)": "0.1823041 -0.47647663 0.29417253; -0.13521015 0.50076091 -0.30916543;"
    "-0.56895357 0.46431046 1.1046431",
    "ns(x, df=3, intercept=TRUE)": "-0.82148663 0.67110146 -0.40127716;"
    "0.047597946 0.48877121 -0.28289989; -0.4597558 0.40179963 1.069027",
    "ns(x, knots=c(6, 12), Boundary.knots=c(2, 25))": "0.33973569 -0.83627247 0.49653678;"
    "-0.15149199 0.54414082 -0.32308361; -1.1435006 0.50707851 1.6364221",
    "bs(x, df=4)": "-2.0763526 0.21470285 -0.0080105138 0; 0.68488957 0.19318118 0.015645535 0;"
    "-0.0076221836 0.15920592 -1.1349112 1.9833274",
    "bs(x, degree=1, knots=10)": "-0.44444444 0; 0.55555556 0; -0.25 1.25",
    "scale(x)": "-1.6706634; -0.66266538; 2.5853283",
    "scale(x, center=FALSE)": "-0.19585001; 0.39170002; 2.2849168",
    "C(factor(k), helmert)": "-1 -1 -1; 0 0 3; 1 -1 -1",
    "C(factor(k), poly)": "-0.67082039 0.5 -0.2236068; 0.67082039 0.5 0.2236068;"
    "-0.2236068 -0.5 0.67082039",
    "C(factor(k), sum)": "1 0 0; -1 -1 -1; 0 1 0",
    "C(factor(k), contr.sdif)": "-0.75 -0.5 -0.25; 0.25 0.5 0.75; 0.25 -0.5 -0.25",
    "C(factor(k), contr.SAS)": "1 0 0; 0 0 0; 0 1 0",
    "C(factor(k), base=2)": "1 0 0; 0 0 1; 0 0 0",
    "C(factor(g), c(1, 0, -1))": "-1 0.40824829; 1 0.40824829; 0 -0.81649658",
    "C(factor(k), poly, 2)": "-0.67082039 0.5; 0.67082039 0.5; -0.2236068 -0.5",
}


@pytest.mark.parametrize("term", FROM_R)
def test_bases_and_contrasts_are_rs(term):
    expected = np.array([row.split() for row in FROM_R[term].split(";")], dtype=float)
    found = new_matrix(prepare(f"y ~ {term}", sample()), NEW)[:, 1:]
    assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


VALUES = {
    "I(-x^2 + 2^-k)": -(X**2) + 2**-K,
    "I(k^40)": K**40,
    "I(2 * k %% 3)": 2 * (K % 3),
    "I((2 * k) %% 3)": (2 * K) % 3,
    "I(x > 4 & k < 8 | !(x < 30))": (X > 4) & (K < 8) | (X >= 30),
    "I(~(x > 4))": X <= 4,
    "I(4 < x <= 10)": (X > 4) & (X <= 10),
    "I(k %in% 4:6)": K <= 6,
    "I(g not in ['a', 'b'])": X > 15,
    "I((x > 4) + (x > 10))": 1.0 * (X > 4) + (X > 10),
    "ifelse(g == 'a', x, 0)": X * (X <= 5),
    "np.where(x > 5, 'hi', 'lo')": X <= 5,
    "pmin(x, k, 6)": np.minimum(np.minimum(X, K), 6),
    "log(x, 2)": np.log2(X),
    "as.numeric(factor(g))": np.repeat([1, 2, 3], 4),
    "as.numeric(relevel(g, 'c'))": np.repeat([2, 3, 1], 4),
    "x.clip(3, 9)": X.clip(3, 9),
    "g.str.upper().map({'A': 1, 'B': 5, 'C': 2})": np.repeat([1, 5, 2], 4),
    "I(g.str[0] == 'b')": np.repeat([0, 1, 0], 4),
    "pd.cut(x, [0, 10, 99])": X > 10,
    "I(center(x) * center(x))": (X - X.mean()) ** 2,
    "I((x - x.mean()) / np.std(x))": (X - X.mean()) / X.std(),
    "I(x / sd(x) - max(k))": X / X.std(ddof=1) - 9,
    "I(x > x.quantile(0.25))": X > 4.75,
    "I(x > np.nanpercentile(x, [25, 50])[1])": X > 10.5,
    "standardize(x)": (X - X.mean()) / X.std(),
    "splines::ns(x, knots=[])": None,
}


@pytest.mark.parametrize("term", VALUES)
def test_values_at_the_fit_and_for_any_subset(term):
    model = pickle.loads(pickle.dumps(prepare(f"y ~ {term}", sample())))
    if VALUES[term] is not None:
        assert_allclose(matrix(model)[:, 1], VALUES[term])
    for rows in ([7], [11, 0, 0], []):
        assert_allclose(new_matrix(model, sample().iloc[rows]), matrix(model)[rows])


@pytest.mark.parametrize("term", [term for term in VALUES if "x" in term] + ["I(x^0)", "bs(x)"])
def test_missing_stays_missing(term):
    model = prepare(f"y ~ {term}", sample(x=with_gaps(X, 5)))
    if term.startswith("ifelse"):  # The branch that is missing isn't the one picked.
        assert model.n_missing == 0
    else:
        assert (model.n_missing, 5 in model.rows.index) == (1, False)
    assert not model.warnings


def test_missing_can_be_handled_on_purpose():
    model = prepare("y ~ x.fillna(0) + is.na(x) + I(x.isna() | x > 3)", sample(x=with_gaps(X, 1)))
    assert_array_equal(matrix(model)[:3, 1:], [[1, 0, 0], [0, 1, 1], [4, 0, 1]])


def test_undefined_values_warn_and_infinite_ones_fail():
    model = prepare("y ~ sqrt(x - 3)", sample())
    assert model.n_missing == 2
    assert "sqrt(x - 3) is undefined in 2 rows" in said(model)
    with pytest.raises(DataError, match=r"log\(x - 1\) is -inf in row 0"):
        prepare("y ~ log(x - 1)", sample())
    assert prepare("y ~ log(x - 1)", sample(y=with_gaps(X, 0))).nobs == 11
    with pytest.raises(DataError, match=r"as.numeric\(t\) is undefined though no input is missing"):
        prepare("y ~ as.numeric(t)", sample(t=["low", "high"] * 6))


def test_transforms_learn_before_rows_are_dropped():
    formula = "y ~ poly(x, 2) + ns(x, 2)"
    gappy = prepare(formula, sample(y=with_gaps(X, 11)))
    assert_allclose(matrix(gappy), matrix(prepare(formula, sample()))[:11])


@pytest.mark.parametrize(
    "term", ["poly(x, 3)", "scale(x)", "ns(x, 4)", "bs(x, 5)", "I(x - x.median() * x.skew())"]
)
def test_freq_is_repeated_rows_and_a_zero_weight_is_no_row(term):
    freq = np.array([0, 3, 1, 2, 0, 1, 5, 1, 1, 2, 1, 0])
    repeated = prepare(f"y ~ {term}", sample().iloc[np.repeat(range(12), freq)])
    counted = prepare(f"y ~ {term}", sample(), freq=freq)
    assert_allclose(new_matrix(counted, NEW), new_matrix(repeated, NEW), atol=1e-12)
    assert (counted.nobs, counted.n_zero, counted.warnings) == (17, 3, ())
    weighted = prepare(f"y ~ {term}", sample(), weights=freq)
    assert_allclose(matrix(weighted), matrix(prepare(f"y ~ {term}", sample()[freq > 0])))


def test_polynomials_stay_orthonormal_far_from_zero():
    basis = matrix(prepare("y ~ 0 + poly(x, 6)", sample(x=X + 1e9)))
    assert_allclose(basis.T @ basis, np.eye(6), atol=1e-10)


def test_polynomials_of_many_counted_rows_are_orthonormal():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.gamma(2, size=20_000), "y": 0.0, "n": rng.integers(1, 4, 20_000)})
    basis = matrix(prepare("y ~ 0 + poly(x, 3)", data, freq="n"))
    assert_allclose(basis.T * data.n.to_numpy() @ basis, np.eye(3), atol=1e-12)


def test_tied_knots_leave_the_boundary():
    basis = matrix(prepare("y ~ bs(x, 5)", sample(x=np.maximum(X, 7))))
    assert np.linalg.matrix_rank(basis) == 6


def test_b_splines_warn_past_their_boundary():
    assert "2 rows" in said(prepare("y ~ bs(x)", sample()).recipe.evaluate(NEW))


def test_lag_and_fourier():
    model = prepare("y ~ lag(x, 2) + lag(h) + k.shift(1)", sample(x=with_gaps(X, 9)))
    assert list(model.rows.index) == list(range(2, 11))
    assert_array_equal(matrix(model)[:, 1:].T, [X[:9], np.arange(1, 10) % 2, K[1:10]])
    assert not model.warnings
    with pytest.raises(FormulaError, match="freq"):
        prepare("y ~ lag(x)", sample(), freq="k")
    waves = matrix(prepare("y ~ 0 + fourier(x, 4, 2)", sample()))
    angle = np.pi * X / 2
    assert_allclose(waves.T, [np.sin(angle), np.cos(angle), 0 * X, (-1) ** X], atol=1e-14)
    assert not waves[:, 2].any()


def test_the_callers_names_are_captured():
    def shifted(values, by):
        values += by
        return values

    c, knots, data = 2.0, [5, 12], sample()
    model = prepare("y ~ shifted(x, by=c) + ns(x, knots=knots) + I(k %in% c(4, c)) + log(x)", data)
    c, knots[0] = 100.0, 3
    assert_array_equal(matrix(model)[:, 1], X + 2)
    assert_allclose(new_matrix(model, data.assign(c=c)), matrix(model))
    assert_allclose(matrix(revise(model, ". ~ . - log(x)")), matrix(model)[:, :-1])


def test_the_callers_own_function_overrides_ours():
    def scale(values):
        return values / 10

    models = [prepare(f"{y} ~ scale(x)", sample()) for y in "yk"]
    assert_allclose(matrix(models[1])[:, 1], X / 10)


@pytest.mark.parametrize("term", ["z", "log(z)", "I(x + z)", "x.add(z)", "other.x", "other['x']"])
def test_an_outside_array_is_never_a_column(term):
    z, other = X.copy(), sample()  # noqa: F841
    with pytest.raises(FormulaError, match=r"no column|stand in"):
        prepare(f"y ~ {term}", sample())


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(),
        lambda x: x / x.max(),
        lambda x: x.rank(),
        lambda x: x.cumsum(),
        lambda x: x.clip(upper=x.quantile(0.95)),
        lambda x: pd.qcut(x, 3),
        lambda x: x.fillna(x.mean()) * 2 - x.median(),
    ],
)
def test_functions_of_other_rows_never_relearn(function):
    model = prepare("y ~ function(x)", sample())
    with pytest.raises(FormulaError, match="depends on the other rows"):
        model.recipe.evaluate(NEW)


def test_a_function_may_return_several_columns():
    def both(x):
        return pd.DataFrame({"up": x, "down": 1 / x})

    model = prepare("y ~ both(x)", sample())
    assert model.recipe.layout.names[1:] == ("both(x)[up]", "both(x)[down]")
    assert_array_equal(new_matrix(model, {"x": 4}), [[1, 4, 0.25]])


def test_what_cannot_be_pickled_fails_only_on_new_data(monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    model = pickle.loads(pickle.dumps(prepare("y ~ double(x)", sample())))
    assert_array_equal(matrix(model)[:, 1], 2 * X)
    with pytest.raises(FormulaError, match="could not be saved"):
        model.recipe.evaluate(NEW)


def test_unpickles_in_a_fresh_process():
    saved = pickle.dumps(prepare("y ~ I(np.log(x) * math.e) + scale(x) + C(g, Sum)", sample()))
    script = (
        "import pickle, sys; model = pickle.load(sys.stdin.buffer);"
        "print(model.recipe.evaluate({'x': 2, 'g': 'b'}).block.numbers[0][0])"
    )
    done = subprocess.run([sys.executable, "-c", script], input=saved, capture_output=True)
    assert float(done.stdout) == pytest.approx(math.log(2) * math.e)


# R 4.2: levels(cut(x, ...)) and as.integer(cut(x, ...)) on x = c(0, 1, 2.5, 10, 1234, NA, 1e5).
@pytest.mark.parametrize(
    ("arguments", "levels", "codes"),
    [
        ("c(0, 2.5, 1234, Inf)", "(0,2.5] (2.5,1.23e+03] (1.23e+03,Inf]", "-1122-3"),
        ("c(0, 2.5, 1234), include.lowest=TRUE", "[0,2.5] (2.5,1.23e+03]", "11122--"),
        (
            "c(-Inf, 2.5, 1234), right=FALSE, include.lowest=TRUE",
            "[-Inf,2.5) [2.5,1.23e+03]",
            "11222--",
        ),
        ("c(0, 1.0001, 1.0002, 10)", "(0,1.0001] (1.0002,10]", "-133---"),
        ("3", "(-100,3.33e+04] (6.67e+04,1e+05]", "11111-3"),
        ("breaks=2, right=FALSE", "[-100,5e+04) [5e+04,1e+05)", "11111-2"),
        ("seq(0, 10, 2.5)", "(0,2.5] (7.5,10]", "-114---"),
        ("seq(from=0, to=10, length.out=3)", "(0,5] (5,10]", "-112---"),
        (
            "quantile(x), include.lowest=TRUE",
            "[0,1.38] (1.38,6.25] (6.25,928] (928,1e+05]",
            "11234-4",
        ),
        ("c(0, 2.5, Inf), labels=c('low', 'high')", "low high", "-1122-2"),
    ],
)
def test_cut(arguments, levels, codes):
    data = {"y": np.arange(7.0), "x": [0, 1, 2.5, 10, 1234, None, 1e5]}
    term = f"cut(x, {arguments})"
    assert prepare(f"y ~ {term}", data).recipe.variables[term].levels == tuple(levels.split())
    model = prepare(f"y ~ 0 + as.numeric({term})", data)
    assert model.rows.index.tolist() == [row for row, code in enumerate(codes) if code != "-"]
    assert matrix(model).ravel().tolist() == [int(code) for code in codes if code != "-"]


@pytest.mark.parametrize("arguments", ["1", "c(3)", "c(1, 1, 2)", "c(0, 9, 99), labels=c('one')"])
def test_cut_refuses_unclear_breaks(arguments):
    with pytest.raises(FormulaError, match="breaks"):
        prepare(f"y ~ cut(x, {arguments})", sample())


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("(x > 2)", "I(x > 2)"),
        ("x * ((x > 2) & (k != 8))", "x * I(x > 2 & k != 8)"),
        ("((x > 2) + x):k", "I(x > 2):k + x:k"),
        ("factor(k, labels=c('c', 'b', 'a'))", "factor(k)"),
        ("cut(x, 2, c('b', 'a'))", "I(x > 3.5)"),
        ("as.ordered(k)", "factor(k)"),
        ("qlogis(x / 7)", "log(x / (7 - x))"),
        ("plogis(x) + qnorm(pnorm(x / 7))", "I(1 / (1 + exp(-x))) + I(x / 7)"),
    ],
)
def test_r_idioms_fit_and_predict(term, same):
    data = pd.DataFrame({"y": [3, 1, 4, 1, 5, 9], "x": [1, 2, 3, 4, 5, 6], "k": [4, 6, 8] * 2})
    fit = lm(f"y ~ {term}", data)
    assert fit.coef.tolist() == pytest.approx(lm(f"y ~ {same}", data).coef.tolist())
    assert fit.update(". ~ .").predict(data.tail(1)).item() == pytest.approx(fit.fitted[5])


@pytest.mark.parametrize("mark", ["\u200b", "\u200e", "\xad", "\u2060", "\x7f"])
def test_levels_that_differ_by_an_invisible_character(mark):
    warning = said(prepare("y ~ g", sample(g=["ab", f"a{mark}b", "c"] * 4)))
    assert f"invisible characters: 'ab', {f'a{mark}b'!r}" in warning
