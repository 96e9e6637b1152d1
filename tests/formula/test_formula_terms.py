"""Parsing, term algebra, coding and names. Expected columns are those of R's model.matrix()."""

import re
import time

import numpy as np
import pandas as pd
import pytest
from formula_helpers import X, matrix, names, said, sample
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from glmkit.config import options
from glmkit.errors import DataError, FormulaError, GlmkitError
from glmkit.formula import canonical
from glmkit.prepare import prepare, revise

COLUMNS = {
    "g:x + h + x": "1 h[T.v] x g[T.b]:x g[T.c]:x",
    "h*g": "1 h[T.v] g[T.b] g[T.c] h[T.v]:g[T.b] h[T.v]:g[T.c]",
    "0 + g*h": "g[a] g[b] g[c] h[T.v] g[T.b]:h[T.v] g[T.c]:h[T.v]",
    "g:h": "1 g[a]:h[u] g[b]:h[u] g[c]:h[u] g[a]:h[v] g[b]:h[v] g[c]:h[v]",
    "0 + x + x:g": "x x:g[a] x:g[b] x:g[c]",
    "0 + x:g + x:h": "x:g[a] x:g[b] x:g[c] x:h[T.v]",
    "g/x": "1 g[T.b] g[T.c] g[a]:x g[b]:x g[c]:x",
    "x %in% g": "1 x:g[a] x:g[b] x:g[c]",
    "x * k %in% h": "1 x k:h[u] k:h[v] x:k:h[u] x:k:h[v]",
    "(x + k + h)^2 - x:k": "1 x k h[T.v] x:h[T.v] k:h[T.v]",
    "x:k + x:g": "1 x:k x:g[T.b] x:g[T.c]",
    "k:x + x": "1 x k:x",
    ". - g": "1 x k h[T.v]",
    "-1 + x": "x",
    "x + -1": "x",
    "x - 1 + 1": "1 x",
    "x - 0": "1 x",
    "(x + 0) + k": "x k",
    "1": "1",
    "0": "",
    "I(x^2) + I(x ** 2)": "1 I(x^2)",
    "factor(k/2)": "1 factor(k/2)[T.3] factor(k/2)[T.4] factor(k/2)[T.4.5]",
    "C(g,Sum) + poly(x,2)": "1 C(g,Sum)[S.a] C(g,Sum)[S.b] poly(x,2)[1] poly(x,2)[2]",
    "C(h,Treatment('v'))": "1 C(h,Treatment('v'))[T.u]",
    "C(h,Treatment(reference=-1))": "1 C(h,Treatment(reference=-1))[T.u]",
    "relevel(g,ref='c')": "1 relevel(g,ref='c')[T.a] relevel(g,ref='c')[T.b]",
    "I(x>5)": "1 I(x>5)[T.True]",
}


@pytest.mark.parametrize("right", COLUMNS)
def test_columns_are_rs(right):
    expected = ["Intercept" if name == "1" else name for name in COLUMNS[right].split()]
    assert names(f"y ~ {right}") == expected


AWKWARD = ["yield", "class", "in", "not", "lambda", "C", "I", "log", "np", "T", "Sepal.Length"]


@pytest.mark.parametrize("name", [*AWKWARD, "x.1", "größe", "\u00b5", "वज़न", "None", "y.mean"])
def test_awkward_names_need_no_quotes(name):
    data = sample().rename(columns={"x": name})
    model = prepare(f"y ~ {name} + log({name}) + I({name} * 2) + np.sqrt({name}) + C(h)", data)
    assert_allclose(matrix(model)[:, 1:5].T, [X, np.log(X), 2 * X, np.sqrt(X)])


@pytest.mark.parametrize("name", ["a b", "a~b", ".", "0", "1", "it's (%)", "a:b", "Intercept", 7])
def test_any_name_can_be_quoted(name):
    data = pd.DataFrame({"y": X**2, name: X})
    model = prepare(f'y ~ `{name}` + log(Q("{name}"))', data)
    assert_allclose(matrix(model)[:, 1:].T, [X, np.log(X)])
    assert names("y ~ .", data) == ["Intercept", f"`{name}`"]
    assert revise(prepare("y ~ .", data), ". ~ .").recipe.formula == f"y ~ `{name}`"


def test_years_as_names():
    data = pd.DataFrame({2020: X, "2021": X**2})
    assert names("2021 ~ 2020", data) == ["Intercept", "`2020`"]


def test_a_column_named_like_a_contrast():
    data = sample().rename(columns={"h": "Treatment"})
    assert names("y ~ C(Treatment, Treatment)", data)[1] == "C(Treatment, Treatment)[T.v]"


def test_quotes_and_brackets_inside_calls():
    data = sample(g=["a)", "~b'", "+"] * 4)
    assert_array_equal(matrix(prepare("""y ~ I(g == "~b'") + I(g == 'a)')""", data))[0], [1, 0, 1])


def test_left_side_is_arithmetic_and_leaves_the_dot():
    assert_array_equal(prepare("y - x ~ g", sample()).rows.block.y, np.arange(1, 13) - X)
    assert names("scale(y) - k ~ . - g - h") == ["Intercept", "x"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ . - typo", "no column 'typo'"),
        ("y ~ . - log(typo)", "no column 'typo'"),
        ("y ~ I(x * T)", "no column 'T'"),
        ("y ~ x | g", "random effects"),
        ("y ~ x + (1 | g)", "random effects"),
        ("y x", "has no ~"),
        ("~ x", "needs a response"),
        ("y ~ ", "nothing after"),
        ("y ~ x ~ g", "one ~"),
        ("y ~ x +", "needs a term after"),
        ("y ~ x g", "backticks"),
        ("y ~ log(x", "never closed"),
        ("y ~ 2 * x", "I(2 * x)"),
        ("y ~ 1 / x", "I(1 / x)"),
        ("y ~ x^0.5", "I(x^0.5)"),
        ("y ~ x > 2", "I(...)"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ x - offset(k)", "offset(-z)"),
        ("y ~ x:offset(k)", "term of its own"),
        ("y ~ ns(x, k)", "constants"),
        ("y ~ ns(x, dof=3)", "It takes x, df"),
        ("y ~ mean(x)", "one value for each row"),
        ("y ~ C(g, Treatment('z'))", "reference level"),
        ("y ~ relevel(g, 'z')", "not a level"),
        ("y ~ relevel(k, 4)", "in quotes"),
        ("y ~ C(h, [[1, 0], [0, 1]])", "fewer columns than rows"),
        ("y ~ log(g)", "column 'g' is text"),
        ("g ~ x", "3 levels"),
    ],
)
def test_mistakes_are_explained(formula, message):
    with pytest.raises(GlmkitError, match=re.escape(message)):
        prepare(formula, sample())


@pytest.mark.parametrize(
    ("formula", "message", "columns"),
    [
        ("y ~ x^2", "write I(x^2)", ["x"]),
        ("y ~ x + y", "also on the right", ["x"]),
        ("y ~ log(y)", "by itself", ["log(y)"]),
        ("y ~ x - k", "no effect", ["x"]),
    ],
)
def test_likely_slips_warn(formula, message, columns):
    model = prepare(formula, sample())
    assert message in said(model)
    assert list(model.recipe.layout.names[1:]) == columns


def test_a_dot_that_takes_in_the_weights_warns():
    assert "also the weights" in said(prepare("y ~ .", sample(), weights="k"))
    assert not prepare("y ~ . - k + lag(y)", sample(), weights="k").warnings


def test_one_level_has_no_columns():
    model = prepare("y ~ g * x", sample().head(4))
    assert model.recipe.layout.names == ("Intercept", "x")
    assert "'a' in every row" in said(model)
    assert names("y ~ 0 + g", sample().head(4)) == ["g[a]"]


def test_sum_coding_keeps_terms_and_slots():
    recipe = prepare("y ~ x * g + h:k", sample()).recipe
    recoded = recipe.sum_coded().layout
    assert recoded.spans == recipe.layout.spans
    assert_array_equal(recoded.terms[2].parts[0].contrast, [[1, 0], [0, 1], [-1, -1]])
    assert recoded.terms[-1].factors[0].is_full


def test_many_levels_have_sparse_contrasts():
    data = pd.DataFrame({"y": np.arange(200.0), "g": np.arange(200)})
    contrast = prepare("y ~ C(g, Sum(omit=0))", data).recipe.layout.terms[1].parts[0].contrast
    assert sparse.issparse(contrast)
    assert_array_equal(contrast.toarray(), np.vstack([-np.ones(199), np.eye(199)]))


WIDE = pd.DataFrame(np.ones((3, 41)), columns=["y", *[f"x{i}" for i in range(40)]])


@pytest.mark.parametrize(
    ("right", "option"),
    [
        (".^40", "max_terms"),
        ("*".join(WIDE.columns[1:]), "max_terms"),
        (" + ".join(["."] * 5_000), "max_terms"),
        ("x0 + " * 30_000 + "x0", "max_formula_length"),
        ("(" * 60 + "x0" + ")" * 60, "max_nesting"),
        ("poly(x0, 1e9, raw=TRUE)", "max_columns"),
    ],
    ids=range(6),
)
def test_limits_refuse_quickly(right, option):
    start = time.process_time()
    with pytest.raises(FormulaError, match=option):
        prepare(f"y ~ {right}", WIDE)
    assert time.process_time() - start < 3


def test_an_id_column_is_named_and_the_limit_can_be_raised(monkeypatch):
    data = pd.DataFrame({"y": np.arange(6000.0), "id": [f"p{i}" for i in range(6000)]})
    with pytest.raises(DataError, match=r"id has 6,000 levels.*max_columns"):
        prepare("y ~ id", data)
    monkeypatch.setattr(options, "max_columns", 6000)
    assert prepare("y ~ id", data).recipe.layout.width == 6000


def test_a_long_sum_of_terms():
    data = pd.DataFrame(np.ones((2, 3000))).add_prefix("x")
    assert len(names("x0 ~ " + " + ".join(data.columns[1:]), data)) == 3000


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("I(x ** 2)", "I(x^2)"),
        ("a : g[T.b]", "g[T.b]:a"),
        ("`a b`:`x`", "x:a b"),
        ("C(g, Treatment('b'))[T.a]", 'C(g,Treatment("b"))[T.a]'),
        ("g[T.(0, 5]]:x", "x:g[T.(0, 5]]"),
        ("g[T.it's 1:2]:x", "x:g[T.it's 1:2]"),
    ],
)
def test_canonical_joins_spellings(one, other):
    assert canonical(one) == canonical(other)


def test_canonical_keeps_different_names_apart():
    different = ["g[T.a b]", "g[T.ab]", "g[T.a:b]", "g[T.b:a]", "g[T.a^]", "g[T.a**]", "`a:b`"]
    different += ["a:b", "`a b`", "ab", "Intercept", "`Intercept`", "I(g=='a b')", "I(g=='ab')"]
    assert len(set(map(canonical, different))) == len(different)
