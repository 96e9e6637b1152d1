"""The kinds of column that expressions work on. Each marks its own missing values."""

from __future__ import annotations

import datetime
import numbers
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Floats, Integers
from glmkit.data.csv_mistakes import check_not_numbers
from glmkit.errors import DataError, FormulaError, listing, shorten

_DAY = pd.Timedelta(days=1)
LONGEST_EXACT = 2**53  # Past this, float64 can't tell neighbouring integers apart.
DATE_TYPES = (datetime.date, np.datetime64)
DURATION_TYPES = (datetime.timedelta, np.timedelta64)


@dataclass(slots=True)
class Numbers:
    """Float64 values, NaN where missing.

    Attributes:
        values: The numbers.
        exact: The column as stored, if not as float64, so that long IDs stay distinct levels.
    """

    values: Floats
    exact: Any = None

    @property
    def are_long(self) -> bool:
        """Whether only `exact` tells the values apart."""
        is_whole = self.exact is not None and self.exact.dtype.kind != "f"
        return is_whole and bool((np.abs(self.values) >= LONGEST_EXACT).any())


@dataclass(slots=True)
class Matrix:
    """Several numeric columns that make one variable."""

    columns: tuple[Floats, ...]
    labels: tuple[str, ...] = ()

    def names(self, name: str) -> list[str]:
        """What to call each column of the variable `name`."""
        return [f"{name}[{part}]" for part in self.labels or range(1, len(self.columns) + 1)]


@dataclass(slots=True)
class Factor:
    """Codes into levels, -1 where missing.

    Attributes:
        codes: Each row's level.
        levels: The values, in order. Some may be unused.
        kind: "declared" for a categorical or `C()`, so that the user surely means a factor.
        ordered: Whether `<` follows the levels' order.
        contrast: The coding that `C()` asked for.
        source: The column that it is, for messages.
        ranks: What the levels are sorted by, if not by themselves.
        totals: The rows in each level in the whole data, if these rows are only a part of it.
    """

    codes: Integers
    levels: tuple[Any, ...]
    kind: Literal["text", "logical", "declared"]
    ordered: bool = False
    contrast: Any = None
    source: str = ""
    ranks: tuple[Any, ...] = ()
    totals: Integers | None = None

    def lookup(self, by_level: Any, absent: Any) -> Any:
        """Each row's entry in a table by level, or `absent` where the row is missing."""
        table = np.empty(len(by_level) + 1, dtype=np.asarray(absent).dtype)
        table[:-1], table[-1] = by_level, absent
        return table.take(self.codes)

    def recoded(self, positions: Any, levels: tuple[Any, ...]) -> Factor:
        """The same rows under other levels, given each old level's new position or -1."""
        codes = self.lookup(positions, code_type(len(levels))(-1))
        return Factor(codes, levels, self.kind, self.ordered, self.contrast, self.source)

    def under(self, levels: tuple[Any, ...]) -> Factor:
        """The same rows under these levels. A row in any other level becomes missing."""
        return self.recoded(positions_in(levels, self.levels), levels)

    def within(self, levels: tuple[Any, ...]) -> Factor:
        """The same rows under these levels, followed by any of its own that they lack."""
        known = positions_in(levels, self.levels)
        levels += tuple([level for level, at in zip(self.levels, known, strict=True) if at < 0])
        return self.under(levels)

    def objects(self) -> Any:
        return self.lookup(np.fromiter(self.levels, object, len(self.levels)), None)


@dataclass(slots=True)
class Times:
    """Dates or durations, as a Series with a default index. As numbers they are days."""

    values: pd.Series

    @property
    def are_dates(self) -> bool:
        return bool(self.values.dtype.kind == "M")


Column: TypeAlias = Numbers | Matrix | Factor | Times


def code_type(n_levels: int) -> Any:
    return np.int8 if n_levels < 2**7 else np.int16 if n_levels < 2**15 else np.int32


def logical(truth: Flags, missing: Flags) -> Factor:
    return Factor(np.where(missing, np.int8(-1), truth.astype(np.int8)), (False, True), "logical")


def label(level: object) -> str:
    """A level as coefficient names show it. A gap in a column makes its integers floats."""
    if isinstance(level, float) and level.is_integer() and abs(level) < 1e16:
        return str(int(level))
    if isinstance(level, pd.Timestamp) and level.time() == datetime.time() and not level.nanosecond:
        return str(level.date())
    return str(level)


def positions_in(levels: tuple[Any, ...], wanted: Any) -> list[int]:
    """Where each wanted value is among the levels, or -1. The text "1" finds the number 1."""
    by_value = {level: position for position, level in enumerate(levels)}
    found = [by_value.get(value, -1) for value in wanted]
    if -1 not in found:
        return found
    by_label = {label(level): position for position, level in enumerate(levels)}
    pairs = zip(found, wanted, strict=True)
    return [by_label.get(label(value), -1) if at < 0 else at for at, value in pairs]


def missing_in(column: Column) -> Flags:
    if isinstance(column, Factor):
        return column.codes < 0
    if isinstance(column, Times):
        return np.asarray(column.values.isna())
    if isinstance(column, Matrix):
        return np.asarray(np.logical_or.reduce([np.isnan(values) for values in column.columns]))
    return np.asarray(np.isnan(column.values))


def blanked(column: Column, rows: Flags) -> Column:
    """The column with these rows missing too."""
    if not rows.any():
        return column
    if isinstance(column, Factor):
        return replace(column, codes=np.where(rows, np.int8(-1), column.codes))
    if isinstance(column, Times):
        return Times(column.values.mask(rows))
    if isinstance(column, Matrix):
        return Matrix(tuple([np.where(rows, np.nan, c) for c in column.columns]), column.labels)
    exact = np.where(rows, np.array(None), column.exact.astype(object)) if column.are_long else None
    return Numbers(np.where(rows, np.nan, column.values), exact)


def take(column: Column, rows: Integers) -> Column:
    """These rows of a column."""
    if isinstance(column, Factor):
        return replace(column, codes=column.codes[rows])
    if isinstance(column, Times):
        return Times(column.values.iloc[rows].reset_index(drop=True))
    if isinstance(column, Matrix):
        return Matrix(tuple([values[rows] for values in column.columns]), column.labels)
    return Numbers(column.values[rows], None if column.exact is None else column.exact[rows])


def as_column(value: object) -> Column:
    if isinstance(value, Column):
        return value
    as_numbers(value)  # Explains an array from outside the data.
    raise FormulaError(f"a column is needed, not {value!r}.")


def as_numbers(value: object) -> Any:
    """A column as a float64 array, or a single value as a float64."""
    if isinstance(value, Numbers):
        return value.values
    if isinstance(value, Times):
        return _days(value.values).to_numpy(dtype=float, na_value=np.nan)
    if isinstance(value, Factor):
        return _factor_as_numbers(value)
    if isinstance(value, DATE_TYPES):
        return np.float64(_days(pd.Timestamp(value)))
    if isinstance(value, DURATION_TYPES):
        return np.float64(pd.Timedelta(value) / _DAY)
    if isinstance(value, numbers.Real | np.bool_):
        return np.float64(float(value))
    if isinstance(value, Matrix):
        if len(value.columns) == 1:
            return value.columns[0]
        raise FormulaError(f"one column is needed where there are {len(value.columns)}.")
    if isinstance(value, list | tuple | np.ndarray | pd.Series | pd.DataFrame):
        raise FormulaError(
            "a list or an array from outside the data can't stand in for a column. Add it to "
            "the data, and use its name there."
        )
    raise FormulaError(f"a number or a column is needed, not {shorten(repr(value))}.")


def in_days(constant: Any) -> Any:
    """Dates or durations, one or a list, in the units of such a column. Anything else as it is."""
    times = DATE_TYPES + DURATION_TYPES
    if isinstance(constant, times):
        return as_numbers(constant)
    if are_all(constant, times):
        return [*map(as_numbers, constant)]
    return constant


def are_all(values: Any, types: tuple[type, ...]) -> bool:
    """Whether this is a list of any kind that has items, and only of these types."""
    is_list = isinstance(values, list | tuple | np.ndarray | pd.Series | pd.Index)
    if not is_list or not getattr(values, "ndim", 1) or not len(values):
        return False
    return all(isinstance(value, types) for value in values)


def as_series(column: Column) -> Any:
    """A copy for code that isn't ours, which expects pandas and may write to it."""
    if isinstance(column, Times):
        return column.values.copy()
    if isinstance(column, Numbers):
        return pd.Series(column.exact if column.are_long else column.values, copy=True)
    if isinstance(column, Matrix):
        return np.column_stack(column.columns)
    if column.kind == "declared":
        categories = pd.Index(list(column.levels), tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(column.codes.copy(), categories, column.ordered))
    if column.kind == "text":
        return pd.Series(column.objects(), dtype=object)
    truth, missing = column.codes > 0, column.codes < 0
    return pd.Series(pd.arrays.BooleanArray(truth, missing) if missing.any() else truth)


def _days(times: Any) -> Any:
    """Durations in days, and dates in days since 1970 as in R."""
    is_series = isinstance(times, pd.Series)
    if not is_series or times.dtype.kind == "M":
        zone = times.dt.tz if is_series else times.tz
        times = times - pd.Timestamp("1970-01-01", tz="UTC" if zone else None).as_unit("s")
    return times / np.timedelta64(1, "D")


def _factor_as_numbers(factor: Factor) -> Any:
    if all(isinstance(level, bool) for level in factor.levels):
        return factor.lookup(factor.levels, np.nan)
    if factor.kind == "text":
        check_not_numbers(factor.source, factor.codes, factor.levels, False, factor.totals)
    subject = f"column {factor.source!r}" if factor.source else "the value"
    raise DataError(
        f"{subject} is {'text' if factor.kind == 'text' else 'a factor'} "
        f"({listing(factor.levels, 3)}), and numbers are needed. Convert it with pd.to_numeric, "
        "or use it as a term of its own."
    )
