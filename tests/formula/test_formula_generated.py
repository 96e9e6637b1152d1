"""Any formula and any small frame give a usable result or one of glmkit's errors."""

import contextlib
import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from formula_helpers import X, matrix, new_matrix, rows_used, sample, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from glmkit.errors import GlmkitError
from glmkit.formula import canonical
from glmkit.prepare import prepare, revise

quick = settings(max_examples=200, deadline=None, derandomize=True, database=None)

DATA = sample(m=with_gaps(X, 3), b=X > 5, d=pd.date_range("2024-01-01", periods=12))
FUNCTIONS = "I C log scale poly ns bs lag factor offset cbind c mean relevel as.numeric np.abs pmin"
ATOMS = ["x", "k", "g", "h", "m", "b", "d", "y", "0", "1", "2", ".", "'a'", "Sum", "x.clip(3)"]
OPERATORS = ["+", "-", "*", "/", ":", "^", "%in%", ">", "==", "&"]
PIECES = [*ATOMS, *OPERATORS, *FUNCTIONS.split(), *"()[]{},~`'\"=!| \n\\#", "not", "in", "1e999"]

expressions = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("({})".format, inner),
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS.split()), inner),
        st.builds("{}({}, {})".format, st.sampled_from(FUNCTIONS.split()), inner, inner),
    ),
    max_leaves=5,
)
scraps = st.lists(st.sampled_from(PIECES), max_size=8).map("".join) | st.text(max_size=8)

CELLS = [
    st.floats(),
    st.integers(-(2**70), 2**70),
    st.integers(0, 2),
    st.booleans(),
    st.sampled_from(["a", "b", "", "1", "1,5"]),
    st.sampled_from([datetime.date(2024, 1, 1), datetime.datetime(1, 1, 1), pd.Timestamp(0)]),
    st.sampled_from([datetime.timedelta(1), Decimal(1), Decimal("NaN"), b"\xff", 1j, (1, 2)]),
]
columns = st.one_of(
    [
        st.lists(cells | st.sampled_from([None, np.nan, pd.NA, pd.NaT]), min_size=4, max_size=4)
        for cells in [*CELLS, st.one_of(CELLS)]
    ]
)


def check(formula, data, **options):
    try:
        model = prepare(formula, data, **options)
    except GlmkitError:
        return None
    assert model.rows.count + model.n_missing + model.n_zero == len(data["y"])
    assert np.isfinite([*model.rows.block.numbers, model.rows.block.y]).all()
    return model


@quick
@given(st.sampled_from(["y", "h"]) | expressions, expressions)
def test_any_formula_reproduces_its_design(left, right):
    if model := check(f"{left} ~ {right}", DATA):
        new = model.recipe.evaluate(DATA, unseen="nan")
        rows = DATA.index[new.complete].get_indexer(model.rows.index)
        assert_allclose(new_matrix(model, DATA, unseen="nan")[rows], matrix(model))
        tidy = revise(model, ". ~ .").recipe.layout
        assert [t.variables for t in tidy.terms] == [t.variables for t in model.recipe.layout.terms]


@quick
@given(scraps, scraps)
def test_any_text(one, other):
    canonical(one)
    for formula in (one, f"y ~ {one}", f"{one} ~ {other}", f"y ~ I({one})"):
        check(formula, DATA)
    check("y ~ x", DATA, weights=one)
    with contextlib.suppress(GlmkitError):
        revise(prepare("y ~ x", DATA), one)


@quick
@pytest.mark.filterwarnings("ignore:The cluster holds floats")
@given(st.sampled_from(["y ~ x", "x ~ y", "y ~ C(x)", "y ~ scale(x)"]), columns, columns)
def test_any_frame(formula, x, other):
    y = [1.0, 2, 3, 5]
    for what in ("weights", "freq", "offset"):
        check("y ~ 1", {"y": y}, **{what: x})
    if model := check(formula, {"y": y, "x": x}):
        rows_used(model)
        with contextlib.suppress(GlmkitError):
            model.recipe.evaluate({"x": other, "y": other})
        with contextlib.suppress(GlmkitError):
            model.clustered(other)
