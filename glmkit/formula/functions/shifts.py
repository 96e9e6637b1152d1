"""`lag()`, `lead()` and `diff()`: values from other rows, within groups and by time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.data.columns import Column, Factor, Matrix, Numbers, Times, as_column, as_numbers
from glmkit.data.dtypes import as_factor
from glmkit.errors import DataError, FormulaError, check_count, counted


def lag(x: Any, k: int = 1, *, by: Any = None, time: Any = None) -> Column:
    """The value k rows earlier in the same group of `by`, or with `time`, k periods earlier."""
    return _shifted(as_column(x), check_count("k", k, least=0), by, time)


def lead(x: Any, k: int = 1, *, by: Any = None, time: Any = None) -> Column:
    return _shifted(as_column(x), -check_count("k", k, least=0), by, time)


def diff(x: Any, k: int = 1, *, by: Any = None, time: Any = None) -> Column:
    """The value less its lag."""
    column, earlier = as_column(x), lag(x, k, by=by, time=time)
    if isinstance(column, Matrix) and isinstance(earlier, Matrix):
        return replace(column, columns=tuple(map(np.subtract, column.columns, earlier.columns)))
    return Numbers(as_numbers(column) - as_numbers(earlier))


SHIFTS = {"lag": lag, "lead": lead, "diff": diff}


def _shifted(column: Column, steps: int, by: Any, time: Any) -> Column:
    def moved(values: Any, gap: Any) -> Any:
        rows = _sources(len(values), steps, by, time)
        return np.where(rows < 0, gap, values[..., rows])

    if isinstance(column, Factor):
        return replace(column, codes=moved(column.codes, -1))
    if isinstance(column, Times):
        rows = _sources(len(column.values), steps, by, time)
        return Times(pd.Series(column.values.array.take(rows, allow_fill=True)))
    if isinstance(column, Matrix):
        return replace(column, columns=tuple([moved(c, np.nan) for c in column.columns]))
    return Numbers(moved(column.values, np.nan))


def _sources(size: int, steps: int, by: Any, time: Any) -> Integers:
    """The row that each row takes its value from, or -1 if there is none."""
    for name, given in {"by": by, "time": time}.items():
        if given is not None and not isinstance(given, Numbers | Factor | Times):
            raise FormulaError(
                f"{name} must be one column, without quotes, as in by=firm, time=year. To group by "
                "several, write by=interaction(a, b)."
            )
    groups = np.zeros(size, dtype=np.int64) if by is None else as_factor(by).codes.astype(np.int64)
    sources = np.full(size, -1)
    if time is None:
        order, steps = np.argsort(groups, kind="stable"), min(max(steps, -size), size)
        here = order[max(steps, 0) : size + min(steps, 0)]
        there = order[max(-steps, 0) : size + min(-steps, 0)]
        sources[here] = np.where((groups[here] == groups[there]) & (groups[here] >= 0), there, -1)
        return sources
    periods = _periods(time)
    rows = np.flatnonzero((groups >= 0) & ~np.isnan(periods))
    codes, distinct = pd.factorize(periods[rows])
    cells = pd.Index(groups[rows] * len(distinct) + codes)
    if cells.has_duplicates:
        raise DataError(
            f"{counted(int(cells.duplicated().sum()), 'row')} of the data repeat a time within a "
            "group, so no single row comes before the next. Give by= the column that tells them "
            "apart, or keep one row for each."
        )
    wanted = pd.Index(distinct).get_indexer(distinct - steps)[codes]
    found = cells.get_indexer(groups[rows] * len(distinct) + wanted)
    sources[rows] = np.where((wanted >= 0) & (found >= 0), rows[found], -1)
    return sources


def _periods(time: Column) -> Floats:
    """Whole numbers, which rise by 1 from each period to the next. NaN where missing."""
    if isinstance(time, Factor):
        if all(isinstance(level, int | float) for level in time.levels):
            time = Numbers(time.lookup(np.array(time.levels, dtype=float), np.nan))
        elif all(isinstance(level, pd.Period) for level in time.levels):
            time = Numbers(time.lookup(np.array([it.ordinal for it in time.levels], float), np.nan))
        elif time.ordered:
            return np.where(time.codes < 0, np.nan, time.codes)
    if isinstance(time, Times) and time.values.dtype.kind == "M":
        time = Numbers(_calendar_periods(time.values.dt.tz_localize(None)))
    periods = None if isinstance(time, Factor) else as_numbers(time)
    if periods is None or (periods % 1 > 0).any() or (np.abs(periods) > 2**53).any():
        raise DataError(
            "time must be whole numbers that count the periods, dates without a time of day, or "
            "an ordered categorical. Convert it, as in time=12 * year + month."
        )
    return periods


def _calendar_periods(dates: pd.Series) -> Floats:
    """In the longest of years, quarters, months, weeks and days that all the dates keep to."""
    days, known = as_numbers(Times(dates)), dates.dropna().dt
    is_monthly = known.day.nunique() == 1 or known.is_month_end.all()
    if is_monthly and known.time.nunique() == 1:
        values, lengths = (12 * dates.dt.year + dates.dt.month).to_numpy(dtype=float), (12, 3, 1)
    else:
        values, lengths = days, (7, 1, 1)
    values = values - np.nanmin(values, initial=np.inf)
    return values / next((n for n in lengths if not (values % n > 0).any()), 1)
