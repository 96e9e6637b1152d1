"""Run code that isn't ours on columns: the caller's functions, NumPy's, and pandas' methods."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from glmkit.arrays import Flags, Floats, Integers
from glmkit.data.columns import (
    Column,
    Factor,
    Matrix,
    Numbers,
    as_numbers,
    as_series,
    missing_in,
    take,
)
from glmkit.data.dtypes import as_factor, stored_array, to_column
from glmkit.errors import DataError
from glmkit.formula.functions.aggregates import check_learnable
from glmkit.formula.functions.stateful import as_pandas
from glmkit.formula.parsing.syntax import Attribute, Node, Operation, walk

_ARRAYS = (np.ndarray, pd.Series, pd.Index, pd.DataFrame, pd.api.extensions.ExtensionArray, list)
_MOST_REPEATED_ROWS = 20_000_000
# These exist to deal with missing values, so their answer for one stands.
_HANDLE_MISSING = {
    *("isna", "isnull", "notna", "notnull", "nan_to_num", "fmax", "fmin"),
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "replace", "where", "mask"),
}
_FILL_OPTIONS = {"fill_value", "na", "na_rep"}
# These take a row's value from other rows, so a gap in its own input is beside the point.
FROM_OTHER_ROWS = {"shift", "transform", "mean", "median", "sum", "min", "max"}
_LIBRARIES = {"numpy", "pandas", "scipy", "builtins", "_operator", "functools", "glmkit"}


@dataclass(frozen=True)
class UserCall:
    """A computation on columns that can be run again on any of their rows.

    Attributes:
        inputs: The columns that go in.
        compute: Takes a Series for each of them.
        name: The function or method that comes last.
        fills: Whether it is meant to give a value where an input is missing.
        is_own: Whether it runs a function of the user's, and not only a library's.
    """

    inputs: tuple[Column, ...]
    compute: Callable[[list[Any]], Any]
    name: str = ""
    fills: bool = False
    is_own: bool = False

    @staticmethod
    def of(function: Any, arguments: list[Any], keywords: dict[str, Any], name: str) -> UserCall:
        """A call whose parts may be, or hold, columns and unfinished computations."""
        inputs: list[Column] = []
        callee, given, named = [_template(part, inputs) for part in (function, arguments, keywords)]
        return UserCall(
            tuple(inputs),
            lambda s: callee(s)(*given(s), **named(s)),
            name,
            fills=name in _HANDLE_MISSING or not _FILL_OPTIONS.isdisjoint(keywords),
            is_own=any(map(_is_own, [function, *arguments, *keywords.values()])),
        )

    def run(self, rows: Integers | None = None) -> Any:
        series = [as_series(column) for column in self.inputs]
        if rows is not None:
            series = [_rows_of(values, rows) for values in series]
        return self.compute(series)

    def run_repeated(self, counts: Floats) -> Any:
        """The result if each row were there as often as it counts."""
        if counts.sum() > max(_MOST_REPEATED_ROWS, len(counts)):
            raise DataError("freq is too large to repeat the rows for this. Write the number in.")
        return self.run(np.repeat(np.arange(len(counts)), counts.astype(np.intp)))

    def run_on_complete(self, counts: Floats | None) -> Any:
        """The result on the rows that a transform learns from: no gaps, and `counts` of each."""
        times = np.where(self.missing(), 0.0, 1.0 if counts is None else counts)
        numbers = [c.values[times > 0] for c in self.inputs if isinstance(c, Numbers)]
        check_learnable(times.sum(), bool(np.isinf(numbers).any()))
        return self.run_repeated(times)

    def gaps(self) -> Flags:
        """The rows where an input is missing."""
        return functools.reduce(np.logical_or, map(missing_in, self.inputs))

    def missing(self) -> Flags:
        """The rows whose result has to be missing: `NaN > 3` is False, but isn't known."""
        if not self.fills:
            return self.gaps()
        first, *others = self.inputs
        if self.name in ("where", "mask") and others and isinstance(others[0], Factor):
            return missing_in(others[0]) & ~missing_in(first)  # The condition is unknown.
        return np.zeros_like(missing_in(first))

    def only_fills(self, result: Column) -> bool:
        """Whether the result is the first input, but for its gaps."""
        first = self.inputs[0]
        rows = np.flatnonzero(~missing_in(first))
        if type(first) is not type(result) or not len(rows):
            return False
        if isinstance(result, Factor):
            is_doubtful = result.kind == "logical" or not {"None", "nan"}.isdisjoint(result.levels)
        else:  # A comparison leaves 0 and 1 as they are, too.
            is_doubtful = isinstance(first, Numbers) and bool(
                np.isin(first.values[rows], (0, 1)).all()
            )
        return not is_doubtful and _agree(result, rows, take(first, rows))

    def count_filled(self, result: Column) -> int:
        """In how many rows that have to be missing the result is more than a mere False."""
        if isinstance(result, Factor) and result.kind == "logical":
            return 0
        return int(np.count_nonzero(self.missing() & ~missing_in(result)))

    def numbers_levels(self, factor: Factor, result: Column) -> bool:
        """Whether the result depends on the places of an input's levels, as `.cat.codes` does."""
        moved = factor.under(factor.levels[-1:] + factor.levels[:-1])
        inputs = tuple([moved if column is factor else column for column in self.inputs])
        rows = np.flatnonzero(~missing_in(result))
        again = column_from(replace(self, inputs=inputs).run(), len(factor.codes))
        return again is None or not _agree(result, rows, take(again, rows))

    def is_rowwise(self, whole: Column) -> bool:
        """Whether a row's result is the same in other company, as it must be for new data."""
        for rows in self._trials():
            try:
                result = self.run(rows)
                part = column_from(
                    np.atleast_1d(result) if np.isscalar(result) else result, len(rows)
                )
                if part is None or not _agree(whole, rows, part):
                    return False
            except Exception:  # Whatever it is, the function needs the other rows.
                return False
        return True

    def _trials(self) -> list[Integers]:
        """A spread of rows in reverse, and lone rows, with the extremes that clipping hits."""
        present = np.flatnonzero(~self.missing())
        if not len(present):
            return []
        lone = {present[0], present[-1]}
        for column in self.inputs:
            gaps = missing_in(column)
            lone.update(np.intersect1d(np.flatnonzero(gaps)[:1], present))
            if isinstance(column, Numbers) and not gaps[present].all():
                values = column.values[present]
                lone.update(present[[np.nanargmin(values), np.nanargmax(values)]])
        return [present[:: -max(2, len(present) // 50)], *[np.array([row]) for row in sorted(lone)]]


def holds_columns(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_columns, value))
    if isinstance(value, dict):
        return any(map(holds_columns, value.values()))
    return isinstance(value, Column | UserCall)


def _is_own(value: object) -> bool:
    package = str(getattr(value, "__module__", None) or "builtins").partition(".")[0]
    return callable(value) and package not in _LIBRARIES


def is_picked_from(node: Node, tree: Node) -> bool:
    """Whether an expression takes an attribute of this node, or one of its columns by name."""
    for parent in walk(tree):
        match parent:
            case Operation("[]", (_, Operation("tuple", _))):
                continue  # As from an array: f(x)[:, 0].
            case Attribute(owner, _) | Operation("[]", (owner, _)) if owner == node:
                return True
    return False


def is_unfinished(result: object, is_picked_from: bool = False) -> bool:
    """Whether a result only leads to another step, as `x.rolling(3)` and `g.str` do.

    So does a frame, or a Series of lists, if the expression goes on to pick from it.
    """
    if is_picked_from and isinstance(result, pd.DataFrame):
        return True
    if is_picked_from and isinstance(result, pd.Series) and result.dtype == object:
        return any(map(pd.api.types.is_list_like, result.dropna()[:1]))
    if isinstance(result, _ARRAYS) or pd.api.types.is_scalar(result):
        return False
    return callable(result) or type(result).__module__.startswith("pandas")


def column_from(result: Any, size: int) -> Column | None:
    """A result as a column, if it has one value, or one row of values, for each row."""
    if isinstance(result, FactorValues):
        result = as_pandas(result)
    if not isinstance(result, _ARRAYS) or not getattr(result, "ndim", 1) or len(result) != size:
        return None
    if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(
        pd.RangeIndex(size)
    ):
        if not result.index.sort_values().equals(pd.RangeIndex(size)):
            return None
        result = result.sort_index()
    if getattr(result, "ndim", 1) == 1:
        series = pd.Series(result, dtype=getattr(result, "dtype", object) if size else None)
        return to_column(stored_array(series).copy(), "")
    frame = pd.DataFrame(result)
    columns = [to_column(stored_array(values).copy(), "") for _, values in frame.items()]
    labels = tuple(map(str, frame.columns)) if isinstance(result, pd.DataFrame) else ()
    return Matrix(tuple(map(as_numbers, columns)), labels) if columns else None


def _template(value: Any, inputs: list[Column]) -> Callable[[list[Any]], Any]:
    """Add a value's columns to `inputs`, and return what rebuilds it from their Series."""
    start = len(inputs)
    if isinstance(value, Column):
        inputs.append(value)
        return lambda series: series[start]
    if isinstance(value, UserCall):
        inputs.extend(value.inputs)
        return lambda series: value.compute(series[start : start + len(value.inputs)])
    if not holds_columns(value):
        return lambda series: value
    if isinstance(value, dict):
        named = {key: _template(item, inputs) for key, item in value.items()}
        return lambda series: {key: fill(series) for key, fill in named.items()}
    fills = [_template(item, inputs) for item in value]
    return lambda series: type(value)([fill(series) for fill in fills])


def _rows_of(values: Any, rows: Integers) -> Any:
    return values[rows] if values.ndim > 1 else values.take(rows).reset_index(drop=True)


def _agree(whole: Column, rows: Integers, part: Column) -> bool:
    if missing_in(whole)[rows].all() and missing_in(part).all():
        return True
    if isinstance(whole, Factor):
        return list(whole.objects()[rows]) == list(as_factor(part).objects())
    a, b = (c.columns if isinstance(c, Matrix) else (as_numbers(c),) for c in (whole, part))
    mine = np.array([values[rows] for values in a])
    if len(a) != len(b):
        return False
    slack = 1e-12 * np.max(np.abs(mine), where=np.isfinite(mine), initial=0)
    return bool(np.allclose(mine, b, rtol=1e-12, atol=slack, equal_nan=True))
