"""The data's columns as imputation sees them. A gap is filled by naming a row to copy from."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.data.columns import Column, Factor, Matrix, as_numbers, missing_in
from glmkit.data.dtypes import to_column
from glmkit.data.missing import RowExamples, refuse_infinite, refuse_numbers_as_text
from glmkit.data.snapshot import Frame
from glmkit.errors import DataError, GlmkitError, counted

_MOST_LEVELS = 50

# For each column, the row that each row takes its value from: itself, unless it has a gap.
Sources = dict[str, Integers]


@dataclass(frozen=True, eq=False)
class Incomplete:
    """A column, with the positions of its gaps and of its values.

    Attributes:
        values: Its numbers, or a factor's codes among the levels that occur.
        examples: For a factor, a row in each of those levels.
    """

    column: Column
    gaps: Integers
    seen: Integers
    values: np.ndarray
    examples: Integers | None = None

    @property
    def is_label(self) -> bool:
        """Whether it has too many levels to learn from, as an ID or a name has."""
        count = 0 if self.examples is None else len(self.examples)
        return count > min(_MOST_LEVELS, max(len(self.seen) / 2, 5))

    def as_predictor(self, rows: Integers) -> Floats:
        if self.examples is None:
            return self.values[rows, None]
        levels = np.arange(1, 1 if self.is_label else len(self.examples))
        return (self.values[rows, None] == levels).astype(float)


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
            found[name] = _read(name, column, frame.index)
    return found


def _read(name: str, column: Column, index: pd.Index) -> Incomplete:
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
        return Incomplete(column, gaps, seen, values)
    if len(gaps) and column.kind == "text":
        refuse_numbers_as_text(column, is_response=False)
    levels, first = np.unique(column.codes[seen], return_index=True)
    factor = Incomplete(column, gaps, seen, np.searchsorted(levels, column.codes), seen[first])
    if len(gaps) and factor.is_label:
        raise DataError(
            f"Column {name!r} has {counted(len(levels), 'level')} in {counted(len(seen), 'row')}, "
            "so there is nothing to learn its missing values from. Drop it, or merge its levels."
        )
    return factor


def random_sources(columns: Mapping[str, Incomplete], rng: np.random.Generator) -> Sources:
    """Where a chain starts: each gap has a value of its column, at random."""
    sources = {name: np.arange(len(column.values)) for name, column in columns.items()}
    for name, column in columns.items():
        sources[name][column.gaps] = rng.choice(column.seen, len(column.gaps))
    return sources


def predictors(
    columns: Mapping[str, Incomplete], sources: Sources, names: Collection[str], size: int
) -> Floats:
    """These columns as a matrix, with indicators for a factor's levels."""
    blocks = [columns[name].as_predictor(sources[name]) for name in names]
    return np.hstack([np.empty((size, 0)), *blocks])


def completed(data: pd.DataFrame, sources: Sources) -> pd.DataFrame:
    """A copy with its gaps filled. Values are copied within a column, so its type stays."""
    result = data.copy()
    for place, label in enumerate(data.columns):
        if (rows := sources.get(str(label))) is not None:
            values = data.iloc[:, place].take(rows)
            result.isetitem(place, values.set_axis(data.index))
    return result
