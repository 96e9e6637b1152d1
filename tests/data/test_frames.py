"""Every way of storing the same data gives the same design, and later edits change nothing."""

import datetime
import gc
import io
import pickle
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formula_helpers import X, matrix, names, new_matrix, rows_used, said, sample, with_gaps
from numpy.testing import assert_allclose, assert_array_equal

import glmkit as gk
from glmkit.errors import DataError, FormulaError
from glmkit.prepare import prepare, revise

NUMBERS = ["float32", "float16", "int8", "uint8", ">f8", "Int64", "Float32", "object", "Sparse"]


@pytest.mark.parametrize("dtype", [*NUMBERS, "int8[pyarrow]", "double[pyarrow]", Decimal])
def test_numbers_however_stored(dtype):
    x = pd.Series(X).map(Decimal) if dtype is Decimal else pd.Series(X).astype(dtype)
    formula = "y ~ x + I(x * x * x) + I(-x) + C(x)"
    assert_array_equal(matrix(prepare(formula, sample(x=x))), matrix(prepare(formula, sample())))


@pytest.mark.parametrize("repeats", [1, 50])
@pytest.mark.parametrize("dtype", [object, "string", "category", pd.ArrowDtype(pa.string())])
def test_text_however_stored(dtype, repeats):
    g = pd.Series(["b", None, "a", "B2"] * repeats, dtype=dtype)
    model = prepare("y ~ g", {"y": np.arange(4 * repeats), "g": g})
    assert model.recipe.variables["g"].levels == ("B2", "a", "b")
    assert_array_equal(model.rows.block.codes[0], [2, 1, 0] * repeats)


@pytest.mark.parametrize("dtype", [object, "boolean", "bool[pyarrow]"])
def test_bools_are_factors(dtype):
    model = prepare("y ~ b", sample(b=pd.Series(with_gaps((X > 5).tolist(), 0), dtype=dtype)))
    assert model.recipe.layout.names == ("Intercept", "b[T.True]")
    assert_array_equal(matrix(model)[:, 1], X[1:] > 5)


def test_levels():
    ordered = pd.Categorical(sample().g, ["z", "c", "a", "b"], ordered=True)
    assert names("y ~ g", sample(g=ordered))[1:] == ["g[T.a]", "g[T.b]"]
    assert names("y ~ C(k)", sample(k=[2**60, 2**60 + 1] * 6))[1:] == [f"C(k)[T.{2**60 + 1}]"]
    assert names("y ~ C(k)", sample(k=[0.1 + 0.2, 0.3, 1.0] * 4))[1:] == ["C(k)[T.1]"]
    assert names("y ~ C(k)", sample(k=np.float32([0, 0.1] * 6)))[1:] == ["C(k)[T.0.1]"]
    assert names("y ~ g", sample(g=[1, "one"] * 6))[1:] == ["g[T.one]"]


@pytest.mark.parametrize("kind", [dict, pl.DataFrame, pa.table])
def test_other_kinds_of_data(kind):
    columns = sample().to_dict("list") | {
        "k": with_gaps(range(12), 1),
        "g": with_gaps("aaaabbbbcccc", 2),
        "b": with_gaps((X > 7).tolist(), 3),
        "d": with_gaps([datetime.date(2024, 1, day) for day in range(1, 13)], 4),
        "m": [Decimal(i) for i in range(12)],
        "unused": [[1, 2]] * 12,
    }
    formula = "y ~ x + k + g + b + d + m"
    model, expected = prepare(formula, kind(columns)), prepare(formula, pd.DataFrame(columns))
    assert model.n_missing == 4
    assert_array_equal(matrix(model), matrix(expected))
    assert_array_equal(new_matrix(expected, kind(columns)), matrix(expected))
    assert rows_used(model).shape == (8, 9)


def test_polars_enums_keep_their_order():
    data = pl.DataFrame({"y": [1, 2], "g": pl.Series(["a", "b"], dtype=pl.Enum(["b", "a"]))})
    assert names("y ~ g", data)[1] == "g[T.a]"


def test_multi_level_index():
    data = sample(x=with_gaps(X, 0)).set_index(["h", "g"])
    assert prepare("y ~ x", data, weights=data.k).rows.index.equals(data.index[1:])
    with pytest.raises(FormulaError, match="reset_index"):
        prepare("y ~ g", data)


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_dates_and_durations_are_days(unit):
    span = pd.Series(pd.to_timedelta(X, unit="D")).dt.as_unit(unit)
    data = sample(span=span, day=pd.Timestamp("1970-01-01") + span)
    model = prepare("y ~ day + I(day - pd.Timestamp('1970-01-02')) + log(span)", data, offset=span)
    assert_allclose(matrix(model)[:, 1:].T, [X, X - 1, np.log(X)])
    assert_allclose(model.rows.block.offset, X)
    assert "The dates in day count as days since 1970-01-01." in model.notes
    parts = prepare("y ~ day.dt.day + I(day > '1970-01-10')", data)
    assert not parts.notes
    assert_array_equal(new_matrix(parts, {"day": "2024-03-05"}), [[1, 5, 1]])
    with pytest.raises(DataError, match="held dates"):
        parts.recipe.evaluate({"day": "01/02/2024"})


def test_new_dates_take_the_fitted_time_zone():
    data = sample(t=pd.date_range("2024-01-01", periods=12, freq="h", tz="Asia/Tokyo"))
    model = prepare("y ~ t + t.dt.hour", data)
    assert_array_equal(new_matrix(model, {"t": data.t.dt.tz_convert("UTC")}), matrix(model))


def test_duplicate_names_matter_only_if_used():
    data = sample().set_axis(["y", "x", "a", "a", "h"], axis=1)
    assert list(rows_used(prepare("y ~ x", data)).columns) == list(data.columns)
    with pytest.raises(DataError, match="2 columns named 'a'"):
        prepare("y ~ a", data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "must be a pandas"),
        (np.ones((3, 2)), "pd.DataFrame"),
        (pl.LazyFrame({"y": [1]}), "collect"),
        ({"y": [1, 2], "x": [1]}, "differ in length"),
        ({"y": [1, 2], "x": [1j, 2]}, "real numbers"),
        ({"y": [1, 2], "x": [[1], [2, 3]]}, "one value a row"),
        ({"y": [], "x": []}, "no rows"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises(DataError, match=message):
        prepare("y ~ x", data)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"{v},5" for v in range(12)], "decimal=','"),
        ([f"{v},200.50" for v in range(1, 13)], "thousands=','"),
        ([f"{v},200" for v in range(1, 13)], "whichever is meant"),
        ([f"{v}.200,5" for v in range(1, 13)], "thousands='.'"),
        ([f"{v}%" for v in range(12)], "% sign"),
        ([f"{v}.5 kg" for v in range(12)], "a unit"),
        ([f"${v}.50" for v in range(12)], "currency"),
        ([*map(str, X[1:]), "n/a"], "11 of its 12 values are numbers. The others: 'n/a'"),
        ([*range(11), "?"], "The others: '?'"),
    ],
)
def test_text_that_is_numbers(values, message):
    for formula in ("y ~ x", "x ~ y", "y ~ log(x)"):
        with pytest.raises(DataError, match=re.escape(message)):
            prepare(formula, sample(x=values))
    assert len(names("y ~ C(x)", sample(x=values))) == 12


def test_a_few_whole_labels_are_a_factor():
    model = prepare("y ~ g", sample(g=["1", "2nd", "3+"] * 4))
    assert (model.recipe.layout.width, model.warnings) == (3, ())


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["a", "A", "b"] * 4, "case or spaces"),
        (["a", "a ", "b"] * 4, "case or spaces"),
        (["a", "a.", "b"] * 4, "final dot"),
        (["\u00e9", "e\u0301", "b"] * 4, "encoding"),
        (["1", "2", "-"] * 4, "missing value"),
        ([f"2024-01-{day:02}" for day in range(1, 13)], "pd.to_datetime"),
    ],
)
def test_doubtful_levels_warn(levels, message):
    assert message in said(prepare("y ~ g", sample(g=levels)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Y,x\n1,2", "letter case"),
        ("y ,x\n1,2", "stray spaces"),
        ("\xef\xbb\xbfy,x\n1,2", "byte-order mark"),
        ("Results,\ny,x\n1,2", "title row"),
        ("Results\ny,x\n1,2", "title row"),
        ("y;x\n1;2", "sep=';'"),
        ("yy,x\n1,2", "Did you mean 'yy'"),
    ],
)
def test_why_a_name_is_not_found(text, message):
    with pytest.raises(FormulaError, match=message):
        prepare("y ~ x", pd.read_csv(io.StringIO(text)))


def numbered(size):
    values = np.arange(size, dtype=float)
    codes = pd.Categorical.from_codes(np.arange(size) % 2, ["a", "b"])
    return pd.DataFrame({"y": values, "x": values + 1, "g": codes, "z": values + 2})


@pytest.mark.parametrize("size", [10, 100_000])
@pytest.mark.parametrize("as_dict", [False, True])
def test_later_edits_change_nothing(size, as_dict):
    data, weights = numbered(size), np.ones(size)
    if as_dict:
        data = {name: column.values.copy() for name, column in data.items()}
    model = prepare("y ~ x + g", data, weights=weights)
    weights[0] = 5
    if as_dict:
        data["x"][0], data["g"][0] = 99, "b"
    else:
        data.loc[0, "x"], data.loc[0, "g"], data.index.name = 99, "b", "edited"
    for found in (model, revise(model)):
        assert_array_equal(matrix(found)[0], [1, 1, 0])
        assert (found.rows.block.weights[0], found.rows.index.name) == (1, None)
    assert rows_used(model).loc[0, "x"] == 1


@pytest.mark.skipif(pd.__version__ < "3", reason="needs copy-on-write")
def test_a_large_frame_is_not_copied_unless_little_of_it_is_used():
    data = pd.DataFrame(np.ones((50_000, 10))).add_prefix("x")
    for formula, is_view in [("x0 ~ .", True), ("x0 ~ x1", False)]:
        y = prepare(formula, data).rows.block.y
        assert np.shares_memory(y, data["x0"].to_numpy()) == is_view


def test_unused_columns_of_a_small_frame_are_a_snapshot_that_is_not_pickled():
    data = numbered(10)
    model = prepare("y ~ x", data)
    data.loc[0, "z"] = 99
    assert model.column("z")[0] == 2
    loaded = pickle.loads(pickle.dumps(model))
    assert list(rows_used(loaded).columns) == ["y", "x"]
    assert revise(loaded, ". ~ log(x)").nobs == 10
    with pytest.raises(DataError, match="Pass data="):
        revise(loaded, ". ~ . + z")


def test_unused_columns_of_a_large_frame_are_checked_before_use():
    data = numbered(100_000)
    model = prepare("y ~ x", data)
    assert matrix(revise(model, ". ~ . + z"))[0, 2] == 2
    data.loc[:, :] = data[::-1].reset_index(drop=True)
    with pytest.raises(DataError, match="changed"):
        model.column("z")
    del data
    gc.collect()
    assert list(rows_used(model).columns) == ["y", "x"]


@pytest.mark.parametrize("dtype", ["int8", "int64"])
def test_many_integers_in_a_narrow_range_keep_their_levels(dtype):
    ids = np.tile([100, -100, 7], 4000)
    fit = gk.lm("y ~ 0 + C(id)", {"y": ids + np.arange(12_000) % 2, "id": ids.astype(dtype)})
    assert fit.coef.round(6).to_dict() == {f"C(id)[{v}]": v + 0.5 for v in (-100, 7, 100)}
