"""The data's columns as imputation sees them, and how their gaps are written back."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.data.columns import Column, Factor, Matrix, Numbers, as_numbers, missing_in, take
from glmkit.data.dtypes import to_column
from glmkit.data.missing import RowExamples, refuse_infinite, refuse_numbers_as_text
from glmkit.data.snapshot import Frame
from glmkit.errors import DataError, GlmkitError, counted

_MOST_LEVELS = 50

# For each column, every row's entry: see `Incomplete.entries`.
Sources = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Incomplete:
    """A column, with the positions of its gaps and of its values.

    Attributes:
        values: Its numbers, or a factor's codes among the levels that occur.
        examples: For a factor, a row in each of those levels.
    """

    column: Column
    dtype: Any
    gaps: Integers
    seen: Integers
    values: np.ndarray
    examples: Integers | None = None

    @property
    def is_label(self) -> bool:
        """Whether it has too many levels to learn from, as an ID or a name has."""
        count = 0 if self.examples is None else len(self.examples)
        return count > min(_MOST_LEVELS, max(len(self.seen) / 2, 5))

    @cached_property
    def tally(self) -> tuple[Floats, Integers]:
        """The distinct values in order, and how many rows have each."""
        return np.unique(self.values[self.seen], return_counts=True)

    @property
    def is_coarse(self) -> bool:
        """Whether it has so few values that the observed ones can be taken for all there are."""
        return len(self.tally[0]) < 10

    @cached_property
    def is_continuous(self) -> bool:
        """Whether a gap may get a value that no row has. Codes and piles of zeros rule that out."""
        is_long = isinstance(self.column, Numbers) and self.column.are_long
        if not len(self.gaps) or self.dtype.kind not in "fiu" or is_long:
            return False
        return not self.is_coarse and bool(self.tally[1].max() <= max(len(self.seen) / 10, 3))

    @cached_property
    def entries(self) -> np.ndarray:
        """What stands for each row's value: itself if continuous, or else the row to copy from."""
        return self.values if self.is_continuous else np.arange(len(self.values))

    @cached_property
    def limits(self) -> tuple[float, float]:
        """What new values lie between. A column keeps its sign, and a share stays a share."""
        (low, high), counts = (it[[0, -1]] for it in self.tally)
        stops = [low - 10 * (high - low), high + 10 * (high - low), 0.0]
        stops += [it for it in (1, 100) if low >= 0 and high <= it]
        stops += [it for it, count in zip((low, high), counts, strict=True) if count > 2]  # A cap.
        if self.dtype.kind in "iu":
            span = np.iinfo(f"{self.dtype.kind}{self.dtype.itemsize}")
            stops += [span.min, span.max]
        return max(it for it in stops if it <= low), min(it for it in stops if it >= high)

    def admitted(self, new: Floats) -> Floats:
        """New values as the column can have them: within its limits, and whole if it is."""
        distinct, (low, high) = self.tally[0], self.limits
        new = new if np.any(distinct % 1) else np.round(new)
        return np.where(new <= low, distinct[0], np.where(new >= high, distinct[-1], new))

    def nearest(self, new: Floats) -> Floats:
        """The observed values that are nearest to these."""
        distinct = self.tally[0]
        return distinct[nearest_places(distinct, new)]

    def numbers(self, entries: np.ndarray) -> np.ndarray:
        return entries if self.is_continuous else self.values[entries]

    def typed(self, entries: np.ndarray) -> Column:
        """As a formula reads them."""
        if not self.is_continuous:
            return take(self.column, entries)
        if isinstance(self.dtype, np.dtype):  # A Series would slow a small chain by a third.
            return to_column(entries.astype(self.dtype), "")
        return to_column(pd.Series(entries).astype(self.dtype).array, "")

    def as_predictor(self, rows: np.ndarray) -> Floats:
        if self.examples is None:
            return self.numbers(rows)[:, None]
        levels = np.arange(1, 1 if self.is_label else len(self.examples))
        return (self.values[rows, None] == levels).astype(float)


def nearest_places(values: Floats, wanted: Floats) -> Integers:
    """For each wanted number, where the nearest of the values is."""
    order = np.argsort(values, kind="stable")
    return order[np.searchsorted((values[order[1:]] + values[order[:-1]]) / 2, wanted)]


def read_columns(frame: Frame, names: Collection[str]) -> dict[str, Incomplete]:
    """These columns, less any complete ones that no model could read."""
    found = {}
    for name in names:
        array = frame.array(name)
        try:
            column = to_column(array, name)
        except GlmkitError:
            if pd.isna(array).any():
                raise
            continue
        if not isinstance(column, Matrix):
            found[name] = _read(name, column, array.dtype, frame.index)
    return found


def _read(name: str, column: Column, dtype: Any, index: pd.Index) -> Incomplete:
    is_gap = missing_in(column)
    gaps, seen = np.flatnonzero(is_gap), np.flatnonzero(~is_gap)
    if not len(seen):
        raise DataError(
            f"Column {name!r} is missing in every row, so there is nothing to learn its values "
            "from. Drop it before imputing."
        )
    if not isinstance(column, Factor):
        values = as_numbers(column)
        if np.isinf(values).any():
            refuse_infinite({name: RowExamples.of(np.isinf(values), index, values)})
        return Incomplete(column, dtype, gaps, seen, values)
    if len(gaps) and column.kind == "text":
        refuse_numbers_as_text(column, is_response=False)
    levels, first = np.unique(column.codes[seen], return_index=True)
    codes = np.searchsorted(levels, column.codes)
    factor = Incomplete(column, dtype, gaps, seen, codes, seen[first])
    if len(gaps) and factor.is_label:
        raise DataError(
            f"Column {name!r} has {counted(len(levels), 'level')} in {counted(len(seen), 'row')}, "
            "so there is nothing to learn its missing values from. Drop it, or merge its levels."
        )
    return factor


def random_sources(columns: Mapping[str, Incomplete], rng: np.random.Generator) -> Sources:
    """Each gap has a value of its column, at random."""
    sources = {name: column.entries.copy() for name, column in columns.items()}
    for name, column in columns.items():
        sources[name][column.gaps] = column.entries[rng.choice(column.seen, len(column.gaps))]
    return sources


def predictors(
    columns: Mapping[str, Incomplete], sources: Sources, names: Collection[str], size: int
) -> Floats:
    """These columns as a matrix, with indicators for a factor's levels."""
    blocks = [columns[name].as_predictor(sources[name]) for name in names]
    return np.hstack([np.empty((size, 0)), *blocks])


def completed(
    data: pd.DataFrame, columns: Mapping[str, Incomplete], sources: Sources, among: Integers
) -> pd.DataFrame:
    """A copy with these columns' gaps filled, and their types kept. They hold the rows `among`."""
    result = data.copy()
    for place, label in enumerate(data.columns):
        if (column := columns.get(str(label))) is None or not len(column.gaps):
            continue
        values, rows = data.iloc[:, place], np.arange(len(data))
        drawn = sources[str(label)][column.gaps]
        if column.is_continuous:
            values = pd.concat([values, pd.Series(drawn).astype(values.dtype)], ignore_index=True)
            rows[among[column.gaps]] = np.arange(len(data), len(values))
        else:
            rows[among[column.gaps]] = among[drawn]
        result.isetitem(place, values.take(rows).set_axis(data.index))
    return result
