"""Formulas in two parts, for the fitting functions that ask for them."""

import dask.dataframe as dd
import numpy as np
import pytest
from formula_helpers import X, matrix, sample, with_gaps
from formulaic import Formula
from numpy.testing import assert_allclose, assert_array_equal

import glmkit as gk
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.storage import Storage
from glmkit.prepare import prepare, revise


def second_matrix(model, block):
    return BlockMatrix(Storage(model.recipe.second_layout()), block).matrix()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("x", "g + k"),
        ("x + g", "g * x"),
        ("1", "0 + g"),
        ("x - 1", "-1 + poly(k, 2)"),
        (". - g", "."),
        ("x", "1"),
    ],
)
def test_each_part_is_its_own_formula(first, second):
    data = sample()
    model = prepare(f"y ~ {first} | {second}", data, second_part="terms")
    one, two = prepare(f"y ~ {first}", data), prepare(f"y ~ {second}", data)
    assert model.recipe.layout.names == one.recipe.layout.names
    assert model.recipe.second_layout().names == two.recipe.layout.names
    assert_allclose(matrix(model), matrix(one))
    assert_allclose(second_matrix(model, model.rows.block), matrix(two))
    assert_allclose(second_matrix(model, model.recipe.evaluate(data[3:5]).block), matrix(two)[3:5])


def test_the_parts_share_their_rows_but_not_their_offsets():
    data = sample(x=with_gaps(X, 0), g=with_gaps(sample()["g"], 5))
    model = prepare("y ~ x + offset(k) | g + offset(2 * x)", data, second_part="terms")
    recipe, block, used = model.recipe, model.rows.block, data.dropna()
    (place,) = recipe.parsed.second.offsets
    (slot,) = recipe.slots[recipe.parsed.variables[place].text]
    assert model.n_missing == 2
    assert_allclose(block.offset, used["k"])
    assert_allclose(block.numbers[slot], 2 * used["x"])


@pytest.mark.parametrize("is_lazy", [False, True])
def test_factors_give_codes_without_the_column_limit(is_lazy):
    firm = np.arange(12_000) // 2
    data = sample().sample(12_000, replace=True, ignore_index=True, random_state=0).assign(id=firm)
    given = dd.from_pandas(data, 3) if is_lazy else data
    model = prepare("y ~ k | id + k", given, second_part="factors")
    recipe, block = model.recipe, model.rows.thinned(12_000).whole("")
    assert recipe.layout.names == ("Intercept", "k")
    assert recipe.parsed.second.names == ("id", "k")
    assert recipe.variables["factor(k)"].levels == (4, 6, 8, 9)
    assert_array_equal(block.codes[recipe.slots["factor(id)"].start], firm)
    with pytest.raises(gk.DataError, match="max_columns"):
        recipe.second_layout()


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ x | g - 1", ". ~ . + k", "y ~ x + k | g - 1"),
        ("y ~ x + g | g + h", ". ~ . - g", "y ~ x | g + h"),
        ("y ~ x | g + h", ". ~ . | . - g", "y ~ x | h"),
        ("y ~ x | g", "log(.) ~ k | . * h", "log(y) ~ k | g + h + g:h"),
        (Formula("y ~ x | g"), ". ~ .", "y ~ x | g"),
    ],
)
@pytest.mark.parametrize("reading", ["terms", "factors"])
def test_dots_stand_for_their_own_part(old, change, new, reading):
    assert revise(prepare(old, sample(), second_part=reading), change).recipe.formula == new


@pytest.mark.parametrize(("reading", "new"), [("terms", "y ~ x | x + g"), ("factors", "y ~ x | g")])
def test_without_a_bar_a_zero_part_has_the_first_part_s_terms(reading, new):
    data = prepare("y ~ x", sample(), second_part=reading)
    assert revise(data, ". | . + g").recipe.formula == new


@pytest.mark.parametrize(
    ("formula", "reading", "message"),
    [
        ("y ~ x | g", None, "second part"),
        ("y ~ x + (1 | g)", "terms", "random effects"),
        ("y ~ x | g | h", "terms", "has one"),
        ("y ~ x |", "terms", "needs a term after"),
        ("y ~ | g", "terms", "needs a term before"),
        ("y ~ x + | g", "terms", "needs a term before"),
        ("y ~ x | offset(g)", "terms", "numbers are needed"),
        ("y ~ x | g + offset(k)", "factors", "must come before"),
    ],
)
def test_refusals(formula, reading, message):
    with pytest.raises(gk.GlmkitError, match=message):
        prepare(formula, sample(), second_part=reading)
