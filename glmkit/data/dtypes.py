"""Turn stored arrays of any dtype into columns, and cast new data to what a fit saw."""

from __future__ import annotations

import decimal
import numbers
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmkit.arrays import Integers
from glmkit.config import options
from glmkit.data.columns import (
    DATE_TYPES,
    DURATION_TYPES,
    LONGEST_EXACT,
    Column,
    Factor,
    Matrix,
    Numbers,
    Times,
    as_numbers,
    code_type,
    label,
    missing_in,
)
from glmkit.errors import DataError, listing, plain, shorten

# Up to here, plain Python finds the levels of text sooner than pandas gets started.
_FEW_ROWS = 400
_UTC_OFFSET = re.compile(r"\d[T ]\d[\d:.]* ?(?:Z|[-+]\d\d(?::?\d\d)?)$")
_TRUTHS = {"false": 0, "true": 1, "0": 0, "1": 1}


def to_column(array: Any, name: str) -> Column:
    """A NumPy or pandas array as a column. Float64 values and category codes aren't copied."""
    dtype = array.dtype
    if isinstance(array, np.ndarray):
        if array.ndim == 2:
            return Matrix(tuple(np.ascontiguousarray(array.T, dtype=float)))
        if dtype == np.float64:
            return Numbers(array)
        if dtype.kind in "fiu":
            is_exact = dtype.isnative and (dtype.kind != "f" or dtype == np.float32)
            return Numbers(array.astype(float), array if is_exact else None)
        if dtype.kind == "b":
            return Factor(array.astype(np.int8), (False, True), "logical", source=name)
    elif isinstance(dtype, pd.CategoricalDtype):
        levels = tuple(labels_in(dtype.categories))
        return Factor(array.codes, levels, "declared", bool(dtype.ordered), source=name)
    elif isinstance(dtype, pd.StringDtype):
        return _text(array, name)
    elif isinstance(dtype, pd.ArrowDtype):
        return to_column(arrow_array(array.__arrow_array__()), name)
    elif isinstance(dtype, pd.SparseDtype):
        return to_column(np.asarray(array), name)
    elif isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return to_column(pd.Categorical(array), name)
    elif dtype.kind == "f":
        return to_column(
            array.to_numpy(getattr(dtype, "numpy_dtype", float), na_value=np.nan), name
        )
    elif dtype.kind in "iu":
        return Numbers(array.to_numpy(dtype=float, na_value=np.nan), array)
    if dtype.kind in "mM":
        return Times(pd.Series(array))
    return _objects(np.asarray(array, dtype=object), name)


def labels_in(index: pd.Index) -> list[Any]:
    """As `tolist`, which is so slow on text held by Arrow that it shows in a small fit."""
    dtype = index.dtype
    if isinstance(dtype, pd.StringDtype) and dtype.storage == "pyarrow":
        labels: list[Any] = index.array.__arrow_array__().to_pylist()
        if None not in labels:
            return labels
    return list(index.tolist())


def stored_array(series: Any) -> Any:
    """A Series' or an Index's values, as a NumPy array where that is what it holds."""
    is_numpy = isinstance(series.dtype, np.dtype) and series.dtype.kind not in "mM"
    return series.to_numpy() if is_numpy else series.array


def arrow_array(column: Any) -> Any:
    try:
        values = stored_array(column.to_pandas(date_as_object=False))
    except (NotImplementedError, ValueError):  # A type that pandas has no counterpart for.
        return np.fromiter(column.to_pylist(), object, len(column))
    if str(column.type) in ("int64", "uint64") and may_be_rounded(values):
        return pd.arrays.IntegerArray(np.asarray(column.fill_null(0)), np.isnan(values))
    return values


def may_be_rounded(values: Any) -> bool:
    """Whether these are floats too large to hold every integer, as a gap makes of long IDs."""
    return values.dtype == np.float64 and bool((np.abs(values) >= LONGEST_EXACT).any())


def counted_codes(values: Any) -> tuple[Integers, Any] | None:
    """Codes and sorted distinct values without hashing, for many integers in a narrow range."""
    if not isinstance(values, np.ndarray) or values.dtype.kind != "i" or len(values) < 10_000:
        return None
    low, high = int(values.min()), int(values.max())
    if high - low > len(values):
        return None
    places = values.astype(np.intp, copy=False) - low if low else values
    occurs = np.zeros(high - low + 1, dtype=bool)
    occurs[places] = True
    distinct = np.flatnonzero(occurs) + low
    return (np.cumsum(occurs) - 1).astype(code_type(len(distinct))).take(places), distinct


def combined_codes(columns: Sequence[Integers]) -> Integers:
    """A code for each combination of codes that occurs."""
    cells = np.zeros(len(columns[0]), dtype=np.intp)
    for codes in columns:
        cells = pd.factorize(cells * (int(codes.max()) + 1) + codes)[0]
    return cells


def as_factor(column: Column) -> Factor:
    """A column's distinct values as levels, in order."""
    if isinstance(column, Factor):
        return column
    if isinstance(column, Times):
        codes, dates = pd.factorize(column.values, sort=True)
        return Factor(codes, tuple(dates), "declared")
    exact = column.exact if isinstance(column, Numbers) else None
    stored = as_numbers(column) if exact is None else exact
    codes, distinct = counted_codes(stored) or pd.factorize(stored, sort=True)
    distinct = np.asarray(distinct)
    if distinct.dtype.kind != "f" or len(distinct) > options.max_columns:
        return Factor(codes.astype(code_type(len(distinct))), tuple(distinct.tolist()), "declared")
    # As in R, numbers that print alike are one level: 0.1 + 0.2 is 0.3.
    values = distinct.tolist() if distinct.itemsize >= 8 else [float(str(v)) for v in distinct]
    return _merged(codes, [v if v.is_integer() else float(f"{v:.15g}") for v in values], "declared")


def codes_in(levels: tuple[Any, ...], column: Column) -> Integers:
    """Each row's place among a fit's levels, or -1 if its value is missing or not one of them."""
    factor = as_factor(column)
    return factor.codes if factor.levels == levels else factor.under(levels).codes


def _merged(codes: Any, values: list[Any], kind: Literal["text", "declared"]) -> Factor:
    """A factor with sorted levels, from codes into values that may repeat."""
    levels = tuple(sorted(dict.fromkeys(values)))
    return Factor(codes, tuple(values), kind).under(levels)


def _text(array: Any, name: str) -> Factor:
    if len(array) <= _FEW_ROWS:
        cells = np.asarray(array, dtype=object).tolist()
        levels = sorted([cell for cell in set(cells) if isinstance(cell, str)])
        code_of = dict.fromkeys(cells, -1) | {level: code for code, level in enumerate(levels)}
        codes = np.fromiter(map(code_of.__getitem__, cells), code_type(len(levels)), len(cells))
        return Factor(codes, tuple(map(str, levels)), "text", source=name)
    codes, distinct = pd.factorize(array) if isinstance(array, np.ndarray) else array.factorize()
    order = distinct.argsort()
    ranks = np.full(len(order) + 1, -1, dtype=code_type(len(order)))
    ranks[order] = np.arange(len(order))
    in_order = np.asarray(distinct.take(order), dtype=object)
    return Factor(ranks.take(codes), tuple(map(str, in_order)), "text", source=name)


def _objects(array: Any, name: str) -> Column:
    """Python objects, by what they are and not by how they are stored."""
    if pd.api.types.infer_dtype(array, skipna=True) == "string":
        return _text(array, name)
    missing = pd.isna(array)
    absent: Any = None
    types = set(map(type, array[~missing]))

    def are_all(*kinds: Any) -> bool:
        return all(issubclass(kind, kinds) for kind in types)

    try:
        if types and are_all(bool, np.bool_):
            codes = np.where(missing, -1, array).astype(np.int8)
            return Factor(codes, (False, True), "logical", source=name)
        if types and are_all(*DURATION_TYPES):
            return Times(pd.Series(pd.to_timedelta(np.where(missing, absent, array))))
        if are_all(numbers.Real, decimal.Decimal, np.bool_):
            exact = None
            if are_all(numbers.Integral, decimal.Decimal) and (wholes := _wholes(array[~missing])):
                exact = np.full(len(array), absent)
                exact[~missing] = np.array(wholes, dtype=object)
            return Numbers(np.where(missing, np.nan, array).astype(float), exact)
        if are_all(*DATE_TYPES):
            zoned = any(getattr(date, "tzinfo", None) for date in array[~missing])
            return Times(as_dates(np.where(missing, absent, array), zoned))
        if not any(issubclass(kind, complex | np.complexfloating) for kind in types):
            codes, distinct = pd.factorize(array)
            values = [v.decode() if isinstance(v, bytes) else label(plain(v)) for v in distinct]
            return replace(_merged(codes, values, "text"), source=name)
    except (TypeError, ValueError, ArithmeticError):
        pass
    raise DataError(
        f"Column {name!r} holds values such as {listing(array[~missing][:2])}, which can't be "
        "used. Convert it to real numbers, text or dates, one value a row."
    )


def _wholes(values: Any) -> list[int]:
    """The values as Python's integers, or none of them if any has a fraction."""
    with suppress(OverflowError):
        if (wholes := list(map(int, values))) == values.tolist():
            return wholes
    return []


@dataclass(frozen=True, slots=True)
class Schema:
    """What a column was when the model was fitted."""

    kind: Literal["numbers", "text", "logical", "declared", "dates", "durations"]
    categories: tuple[Any, ...] = ()
    ordered: bool = False
    zone: Any = None

    @staticmethod
    def of(column: Column) -> Schema:
        if isinstance(column, Times):
            if column.are_dates:
                return Schema("dates", zone=column.values.dt.tz)
            return Schema("durations")
        if not isinstance(column, Factor):
            return _NUMBERS
        categories = column.levels if column.kind == "declared" else ()
        return Schema(column.kind, categories, column.ordered)

    def cast(self, column: Column, name: str) -> Column:
        """New values as the kind of column that was fitted, where the meaning is plain."""
        try:
            if self.kind == "numbers":
                return _to_numbers(column)
            if self.kind in ("dates", "durations"):
                return self._to_times(column)
            return replace(self._to_factor(as_factor(column)), source=name)
        except (TypeError, ValueError, KeyError, OverflowError):
            was = "True or False" if self.kind == "logical" else self.kind
            given = listing(as_factor(column).levels, 3)
            raise DataError(
                f"Column {name!r} held {was} when the model was fitted, but the new data has "
                f"{shorten(given, 120)}. Convert it to {was}."
            ) from None

    def _to_factor(self, factor: Factor) -> Factor:
        if self.kind == "text":
            return _merged(factor.codes, [label(level) for level in factor.levels], "text")
        if self.kind == "logical":
            truths = [_TRUTHS[label(level).lower()] for level in factor.levels]
            return replace(factor.recoded(truths, (False, True)), kind="logical")
        factor = factor.within(self.categories)
        # An unseen level has no place in the order, so < must fail on it.
        is_ordered = self.ordered and not (factor.codes >= len(self.categories)).any()
        return replace(factor, kind="declared", ordered=is_ordered)

    def _to_times(self, column: Column) -> Times:
        is_dates = self.kind == "dates"
        if not isinstance(column, Times):
            if not isinstance(column, Factor) and not missing_in(column).all():
                raise TypeError
            values = pd.Series(as_factor(column).objects())
            column = Times(_iso_dates(values) if is_dates else pd.to_timedelta(values))
        if column.are_dates != is_dates:
            raise TypeError
        if not is_dates:
            return column
        dates = column.values.dt
        if dates.tz:
            return Times(dates.tz_convert(self.zone))
        # Where the clocks go forward at midnight, that day starts at one o'clock.
        return Times(dates.tz_localize(self.zone, nonexistent="shift_forward"))


def as_dates(objects: Any, zoned: bool = False) -> pd.Series:
    try:
        return pd.Series(pd.to_datetime(objects, utc=zoned))
    except pd.errors.OutOfBoundsDatetime:  # Before version 3, pandas stops at 1677 and 2262.
        if zoned:
            raise
        dates = [None if pd.isna(date) else date for date in objects]
        return pd.Series(np.array(dates, dtype="M8[us]"))


def _iso_dates(values: pd.Series) -> Any:
    """Only ISO dates are read: 01/02/2024 could be either of two days."""
    # Offsets differ between summer and winter, and pandas joins them only in UTC.
    have_offsets = all(_UTC_OFFSET.search(str(value)) for value in values.dropna().unique())
    return pd.to_datetime(values, format="ISO8601", utc=have_offsets)


_NUMBERS = Schema("numbers")


def _to_numbers(column: Column) -> Column:
    if isinstance(column, Numbers | Matrix):
        return column
    if isinstance(column, Times):
        raise TypeError
    values = column.lookup([float(level) for level in column.levels], np.nan)
    if may_be_rounded(values) and all(str(level).isdecimal() for level in column.levels):
        return Numbers(values, column.lookup([int(level) for level in column.levels], None))
    return Numbers(values)
