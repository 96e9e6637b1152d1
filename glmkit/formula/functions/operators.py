"""Arithmetic, comparisons and logic on columns: in float64, and with missing values kept."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from glmkit.config import options
from glmkit.data.columns import (
    DATE_TYPES,
    DURATION_TYPES,
    Column,
    Factor,
    Matrix,
    Numbers,
    Times,
    as_numbers,
    blanked,
    logical,
    missing_in,
    positions_in,
)
from glmkit.data.dtypes import as_factor, to_column
from glmkit.errors import DataError, FormulaError, listing


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    """A NumPy function of numbers. It is missing wherever an operand is, even for NaN ** 0."""
    values = [as_numbers(operand) for operand in operands]
    result = function(*values)
    if not np.ndim(result):
        return result.item()
    missing = functools.reduce(np.logical_or, map(np.isnan, values))
    if result.dtype == bool:
        return logical(result, missing)
    return blanked(Numbers(result.astype(float, copy=False)), missing)


def _arithmetic(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    keeps_type = function in (operator.add, operator.sub)
    if keeps_type and _is_time(left) and _is_time(right):
        a, b = (x.values if isinstance(x, Times) else _pandas_time(x) for x in (left, right))
        result = function(a, b)
        return Times(result) if isinstance(result, pd.Series) else result
    if not isinstance(left, Column) and not isinstance(right, Column):
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return function(left, right)
        if type(left) is type(right) is int and (keeps_type or function is operator.mul):
            return function(left, right)
    return elementwise(function, left, right)


def _is_time(value: object) -> bool:
    return isinstance(value, (Times, *DATE_TYPES, *DURATION_TYPES))


def _pandas_time(value: object) -> Any:
    return pd.Timestamp(value) if isinstance(value, DATE_TYPES) else pd.Timedelta(value)


def _is_labels(value: object) -> bool:
    return isinstance(value, Factor) and value.kind != "logical"


def _compare(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if isinstance(right, Column) and not isinstance(left, Column):
        return _compare(lambda a, b: function(b, a), right, left)
    if isinstance(left, Times) and isinstance(right, (str, *DATE_TYPES)):
        return logical(
            function(left.values, _pandas_date(left, right)).to_numpy(), missing_in(left)
        )
    if isinstance(left, str) and isinstance(right, str):
        return function(left, right)
    if isinstance(left, Column) and (missing := missing_in(left)).all():
        return logical(missing, missing)
    is_equality = function(0, 1) == function(1, 0)
    are_ids = is_equality and isinstance(left, Numbers) and left.are_long
    if not (are_ids or _is_labels(left) or _is_labels(right)):
        return elementwise(function, left, right)
    factor = as_factor(left)
    if not is_equality and factor.kind == "declared" and not factor.ordered:
        raise DataError(
            f"the levels {listing(factor.levels, 3)} have no order, or some are new. Compare "
            "with == or %in%, or make the categorical ordered."
        )
    if isinstance(right, Column):
        other = as_factor(right)
        levels = factor.levels
        if factor.kind == other.kind == "text":
            levels = tuple(sorted({*factor.levels, *other.levels}))
        mine, theirs = (f.lookup(positions_in(levels, f.levels), -1) for f in (factor, other))
        if not is_equality and (theirs[other.codes >= 0] < 0).any():
            raise DataError("the two sides have different levels, so neither is the greater.")
        return logical(function(mine, theirs), missing_in(factor) | missing_in(other))
    if np.ndim(right):
        raise FormulaError("a column can be compared with one value. For several, use %in%.")
    if is_equality or factor.ordered:
        position = positions_in(factor.levels, [right])[0]
        if position < 0 and not is_equality:
            raise DataError(f"{right!r} is not one of the levels {listing(factor.levels)}.")
        return logical(function(factor.codes, position), missing_in(factor))
    if not isinstance(right, str):
        as_numbers(factor)  # Raises the error that says how to convert the text.
    by_level = [function(level, right) for level in factor.levels]
    return logical(factor.lookup(by_level, False), missing_in(factor))


def _pandas_date(times: Times, value: Any) -> Any:
    if not times.are_dates:
        return pd.Timedelta(value)
    date = pd.Timestamp(value)
    return date if date.tz else date.tz_localize(times.values.dt.tz, nonexistent="shift_forward")


def _connect(decisive: bool, left: Any, right: Any) -> Any:
    """`|` and `&`. As in R, one decisive side settles the answer though the other is missing."""
    a, b = as_numbers(left), as_numbers(right)
    settled = (np.abs(np.sign(a)) == decisive) | (np.abs(np.sign(b)) == decisive)
    if not np.ndim(settled):
        return bool(settled == decisive)
    return logical(settled == decisive, ~settled & (np.isnan(a) | np.isnan(b)))


def _is_in(value: Any, choices: Any) -> Any:
    if isinstance(choices, Column):
        raise FormulaError("%in% inside a call needs a list of values, as in g %in% c('a', 'b').")
    choices = list(choices) if pd.api.types.is_list_like(choices) else [choices]
    if not isinstance(value, Column):
        return value in choices
    factor = as_factor(value)
    return logical(np.isin(factor.codes, positions_in(factor.levels, choices)), factor.codes < 0)


def _negate(value: Any) -> Any:
    return elementwise(np.logical_not, value)


def if_else(test: Any, yes: Any, no: Any) -> Any:
    """Missing where the test is, or where the branch that it picks is."""
    truth = as_numbers(test)
    if not np.ndim(truth):
        return yes if truth else no
    branches = [np.nan if branch is None else branch for branch in (yes, no)]
    if any(isinstance(branch, str) or _is_labels(branch) for branch in branches):
        a, b = (
            as_factor(x).objects() if isinstance(x, Column) else np.array([x], dtype=object)
            for x in branches
        )
        return blanked(to_column(np.where(truth != 0, a, b), ""), np.isnan(truth))
    chosen = np.where(truth != 0, as_numbers(branches[0]), as_numbers(branches[1]))
    if all(isinstance(branch, bool | Factor) for branch in branches):
        return logical(chosen == 1, np.isnan(chosen) | np.isnan(truth))
    return blanked(Numbers(chosen), np.isnan(truth))


def _sequence(first: Any, last: Any) -> list[int]:
    if type(first) is not int or type(last) is not int or abs(last - first) > options.max_columns:
        raise FormulaError(
            "inside a call, : makes a short run of whole numbers, such as 1:3. For a product, "
            "write a * b."
        )
    step = 1 if last >= first else -1
    return list(range(first, last + step, step))


def _columns(matrix: Any, chosen: Any) -> Column:
    """R's `X[, 2]` and `X[, 1:2]`, which count from 1."""
    if not isinstance(matrix, Matrix):
        raise FormulaError("[, j] picks from a matrix. For a column of the data, write its name.")
    if isinstance(chosen, slice):
        chosen = _sequence(chosen.start, chosen.stop)
    numbers, width = chosen if isinstance(chosen, list) else [chosen], len(matrix.columns)
    if not numbers or not all(type(j) is int and 1 <= j <= width for j in numbers):
        raise FormulaError(f"[, j] takes column numbers from 1 to {width}.")
    columns = tuple([matrix.columns[j - 1] for j in numbers])
    return Matrix(columns) if len(columns) > 1 else Numbers(columns[0])


def _signed(sign: int, value: Any) -> Any:
    return _arithmetic(operator.mul, sign, value)


_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "truediv", "**": "pow", "%": "mod"}
_COMPARISONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}

OPERATORS: dict[str, Callable[..., Any]] = {
    **{s: functools.partial(_arithmetic, getattr(operator, n)) for s, n in _ARITHMETIC.items()},
    **{s: functools.partial(_compare, getattr(operator, n)) for s, n in _COMPARISONS.items()},
    "//": functools.partial(_arithmetic, operator.floordiv),
    "negative": functools.partial(_signed, -1),
    "positive": functools.partial(_signed, 1),
    "&": functools.partial(_connect, False),
    "|": functools.partial(_connect, True),
    "!": _negate,
    "in": _is_in,
    "not in": lambda value, choices: _negate(_is_in(value, choices)),
    "if": if_else,
    ":": _sequence,
    "[,]": _columns,
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "dict": lambda *both: dict(zip(both, both[len(both) // 2 :], strict=False)),
    "slice": slice,
}
