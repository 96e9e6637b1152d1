"""The row mask, weights and offsets, the response, new data and revised models."""

import numpy as np
import pandas as pd
import pytest
from formula_helpers import X, matrix, new_matrix, rows_used, sample, with_gaps
from numpy.testing import assert_allclose, assert_array_equal

from glmkit.errors import DataError, FormulaError, GlmkitError
from glmkit.formula import Response, Variable
from glmkit.prepare import prepare, revise


def test_one_mask_with_repeated_labels():
    data = sample(y=with_gaps(X, 0), g=with_gaps("aaaabbbbcccc", 1), w=with_gaps(X, 2))
    data.index = [7] * 12
    model = prepare(data, "y ~ g", weights="w", offset=with_gaps(X, 3), freq=[1] * 11 + [0])
    block = model.rows.block
    assert (model.nobs, model.n_missing, model.n_zero) == (7, 4, 1)
    assert_array_equal([block.y, block.weights, block.offset], [X[4:11]] * 3)
    assert model.recipe.variables == {"g": Variable("g", ("g",), ("b", "c"))}
    assert model.sources == {"weights": "w", "freq": "an array", "offset": "an array"}


def test_missing_raise_names_the_column():
    with pytest.raises(DataError, match="x in row 3"):
        prepare("y ~ x", sample(x=with_gaps(X, 3)), missing="raise")


def test_a_series_is_aligned_by_index():
    data = sample(y=with_gaps(X, 0))
    assert_array_equal(prepare("y ~ 1", data, weights=data.x[:0:-1]).rows.block.weights, X[1:])
    with pytest.raises(DataError, match="without the labels of 1 row"):
        prepare("y ~ 1", data, weights=data.x[2:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -X}, "not negative"),
        ({"weights": X * np.inf}, "finite"),
        ({"weights": X[1:]}, "11 values"),
        ({"weights": "g"}, "is text"),
        ({"weights": "X"}, "letter case"),
        ({"weights": 0 * X}, "No rows"),
        ({"weights": np.ones((12, 2))}, "one value a row"),
        ({"freq": X / 2}, "whole"),
        ({"offset": X * np.nan}, "offset in 12 rows"),
        ({"missing": "none"}, "'drop', 'raise'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(GlmkitError, match=message):
        prepare("y ~ x", sample(), **options)


def test_binary_responses():
    model = prepare("h ~ x", sample())
    assert model.recipe.response == Response("h", "binary", ("u", "v"))
    assert_array_equal(model.rows.block.y, [0, 1] * 6)
    assert prepare("x > 0 ~ 1", sample()).recipe.response.labels == (False, True)
    backwards = sample(h=pd.Categorical(["u"] * 12, ["v", "u"]))
    assert_array_equal(prepare("h ~ x", backwards).rows.block.y, np.ones(12))
    assert prepare("factor(k) ~ x", sample().head(2)).recipe.response.labels == (4, 6)


def test_counts():
    data = {"s": [1, 0, 3], "f": [3, 0, 0], "w": [2, 2, 5]}
    model = prepare("cbind(s, f) ~ 1", data, weights="w")
    block = model.rows.block
    assert (model.recipe.response.kind, model.n_zero) == ("counts", 1)
    assert_array_equal([block.y, block.trials, block.weights], [[0.25, 1], [4, 3], [8, 15]])
    with pytest.raises(DataError, match=r"failures.*-1"):
        prepare("cbind(s, 2 - s) ~ 1", data)


def test_offsets_add_up_and_are_evaluated_again():
    recipe = prepare("y ~ g + offset(log(x))", sample(), offset="k").recipe
    assert (recipe.columns, recipe.offset_terms) == (("g", "x", "k"), ("offset(log(x))",))
    assert_allclose(recipe.evaluate({"g": "a", "x": np.e, "k": 2}).block.offset, [3])
    assert_allclose(recipe.evaluate({"g": "a", "x": np.e}, offset=5).block.offset, [6])
    logged = prepare("y ~ 1", sample(), offset="log(x)").recipe
    assert_allclose(logged.evaluate({"x": np.e}).block.offset, [1])
    with pytest.raises(DataError, match="given as an array"):
        prepare("y ~ x", sample(), offset=X).recipe.evaluate({"x": 1})
    with pytest.raises(DataError, match="without offset="):
        prepare("y ~ x", sample()).recipe.evaluate({"x": 1}, offset=1)


def test_new_rows_with_gaps_and_unseen_levels():
    recipe = prepare("y ~ x + g", sample()).recipe
    new = pd.DataFrame({"x": [1, None, 3, 4], "g": ["c", "a", None, "z"]}, index=list("pqrs"))
    with pytest.raises(DataError, match="g has 'z'"):
        recipe.evaluate(new)
    found = recipe.evaluate(new, unseen="nan", weights=2)
    assert list(found.index[found.complete]) == ["p"]
    assert_array_equal([found.block.codes[0], found.block.weights], [[2], [2]])
    with pytest.raises(DataError, match="new data has no column 'g'"):
        recipe.evaluate({"x": 1})
    with pytest.raises(DataError, match="inf"):
        recipe.evaluate({"x": np.inf, "g": "a"})


def test_new_data_is_cast_to_the_fitted_schema():
    data = sample(k=pd.Categorical(sample().k, [9, 8, 6, 4]), b=X > 5, t=list("12" * 6))
    model = prepare("y ~ x + k + b + t", data)
    expected = [[1, 3, 0, 1, 0, 1, 1]]
    row = {"x": 3, "k": 6, "b": True, "t": "2"}
    for new in (row, [row], pd.Series(row), {"x": "3", "k": "6", "b": 1, "t": 2.0}):
        assert_array_equal(new_matrix(model, new), expected)
    assert not model.recipe.evaluate(dict.fromkeys(row)).complete.any()
    with pytest.raises(DataError, match=r"'x' held numbers.*'many'"):
        model.recipe.evaluate(row | {"x": "many"})


def test_order_comparisons_refuse_a_new_level():
    model = prepare("y ~ I(g > 'c')", sample(g=pd.Categorical(sample().g, list("acb"), True)))
    assert_array_equal(new_matrix(model, {"g": ["b", "a"]})[:, 1], [1, 0])
    with pytest.raises(DataError, match="some are new"):
        model.recipe.evaluate({"g": "z"})


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (". ~ . - x:g", "y ~ x + g + offset(k) - 1"),
        ("~ . + h + 1", "y ~ x + g + h + x:g + offset(k)"),
        ("log(.) ~ . - offset(k)", "log(y) ~ x + g + x:g - 1"),
        (". ~ .^2", "y ~ x + g + x:g + offset(k) - 1"),
        ("k ~ 1", "k ~ 1"),
    ],
)
def test_revised_formulas(change, expected):
    assert revise(prepare("y ~ 0 + x*g + offset(k)", sample()), change).recipe.formula == expected


def test_a_revised_response_keeps_its_brackets():
    assert_allclose(revise(prepare("x + 1 ~ g", sample()), ".^2 ~ .").rows.block.y, (X + 1) ** 2)


def test_revised_rows():
    data = sample(x=with_gaps(X, 0), k=with_gaps(X, 1))
    model = prepare("y ~ x + g", data, weights=X)
    assert revise(model, ". ~ . - x").nobs == 12
    same = revise(model, ". ~ . - x", same_rows=True)
    assert_array_equal(matrix(same), np.delete(matrix(model), 1, axis=1))
    assert revise(same, ". ~ 1").nobs == 12
    with pytest.raises(DataError, match="k in row 1"):
        revise(model, ". ~ . + k", same_rows=True)
    assert revise(model, data=sample().head(6), weights=None).nobs == 6
    with pytest.raises(GlmkitError, match="weights"):
        revise(model, weight=X)


def test_columns_and_clusters():
    data = sample(y=with_gaps(X, 0), h=with_gaps("uv" * 6, 0), k=with_gaps(X, 4))
    model = prepare("y ~ x", data)
    for spec in ("x", X, X[1:], data.x, data.x[:0:-1]):
        pd.testing.assert_series_equal(model.column(spec), data.x[1:], check_names=False)
    rows, count, name = model.clustered("h")
    assert (count, name, list(rows.block.groups[:3])) == (2, "h", [0, 1, 0])
    with pytest.raises(DataError, match="missing in 1 row"):
        model.clustered("k")
    with pytest.raises(FormulaError, match="no column"):
        model.column("firm")
    with pytest.raises(DataError, match="3 values"):
        model.column([1, 2, 3])
    pd.testing.assert_frame_equal(rows_used(model), data[1:])
