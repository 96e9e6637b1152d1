"""Which rows are complete, and counts of the others that add up across parts of the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Floats, Integers
from glmkit.data.columns import Column, Factor, Matrix, as_numbers
from glmkit.data.csv_mistakes import check_not_numbers
from glmkit.errors import DataError, counted, listing, shorten

Key = TypeVar("Key")
Value = TypeVar("Value")

_EXAMPLES = 3
_MOST_UNTHREADED = 10_000  # The longest dot product that OpenBLAS keeps in one thread.


@dataclass(frozen=True, slots=True)
class RowExamples:
    """How many rows there are, the labels of the first few, and the first one's value."""

    count: int
    labels: tuple[Any, ...]
    value: float = np.nan

    @staticmethod
    def of(chosen: Flags, index: pd.Index, values: Floats | None = None) -> RowExamples:
        rows = np.flatnonzero(chosen)
        value = np.nan if values is None or not len(rows) else float(values[rows[0]])
        return RowExamples(len(rows), tuple(index[rows[:_EXAMPLES]]), value)

    def __add__(self, later: RowExamples) -> RowExamples:
        labels = (self.labels + later.labels)[:_EXAMPLES]
        return RowExamples(
            self.count + later.count, labels, self.value if self.count else later.value
        )

    def __str__(self) -> str:
        first = f"row {listing(self.labels[:1])}"
        return first if self.count == 1 else f"{counted(self.count, 'row')}, such as {first}"


def merged(
    a: dict[Key, Value], b: dict[Key, Value], merge: Callable[[Value, Value], Value]
) -> dict[Key, Value]:
    return a | {key: merge(a[key], value) if key in a else value for key, value in b.items()}


class RowCounts(NamedTuple):
    """What became of the rows.

    Attributes:
        size: How many the data has.
        n_outside: How many `subset` leaves out.
        n_zero: How many of the rest have a zero weight, freq or number of trials.
        n_wanted: How many would be used if nothing were missing.
        n_used: How many of those are complete.
        gaps: By variable, the wanted rows where it is missing.
        infinite: By variable, the rows used where it is infinite.
        undefined: By expression, the wanted rows that it made missing by itself.
    """

    size: int
    n_outside: int
    n_zero: int
    n_wanted: int
    n_used: int
    gaps: dict[str, RowExamples]
    infinite: dict[str, RowExamples]
    undefined: dict[str, RowExamples]

    @property
    def n_missing(self) -> int:
        return self.size - self.n_outside - self.n_zero - self.n_used

    def merge(self, later: RowCounts) -> RowCounts:
        pairs: list[Any] = list(zip(self, later, strict=True))
        both: list[Any] = [
            merged(a, b, RowExamples.__add__) if isinstance(a, dict) else a + b for a, b in pairs
        ]
        return RowCounts(*both)

    def check(self, missing: str, is_fixed: bool) -> list[str]:
        """Refuse rows that can't be fitted, and return sentences for warnings.

        Args:
            missing: "drop" or "raise".
            is_fixed: Whether the rows must be those of another fit.
        """
        if self.n_used < self.n_wanted and (is_fixed or missing == "raise"):
            remedy = "Fill them in, or pass missing='drop' to leave those rows out."
            if is_fixed:
                remedy = "Models are compared on the same rows, so drop those from the data first."
            raise DataError(f"Values are missing: {self._worst_gaps()}. {remedy}")
        if not self.n_used:
            raise self._no_rows()
        refuse_infinite(self.infinite)
        return [
            f"{shorten(name)} is undefined in {rows}, though no input is missing there. Such rows "
            "were dropped. Check the range of its values."
            for name, rows in self.undefined.items()
        ]

    def _worst_gaps(self) -> str:
        worst = sorted(self.gaps, key=lambda name: -self.gaps[name].count)[:5]
        return "; ".join([f"{shorten(name)} in {self.gaps[name]}" for name in worst])

    def _no_rows(self) -> DataError:
        if not self.size:
            return no_rows()
        if self.n_outside == self.size:
            return DataError(
                f"subset is true for none of the {counted(self.size, 'row')}. Check its values "
                "against the data's, capitals included."
            )
        if not self.n_wanted:
            return DataError("No rows can be used: each has a weight, freq or total of zero.")
        remedy = "Fill in or remove those."
        if self.undefined:
            remedy = (
                f"{shorten(next(iter(self.undefined)))} is undefined though no input is missing: "
                "check the range of its values, and that any text is written as numbers."
            )
        return DataError(
            f"None of the {counted(self.size - self.n_outside, 'row')} can be used, as each has a "
            f"value that is missing or undefined: {self._worst_gaps()}. {remedy}"
        )


def no_rows() -> DataError:
    return DataError("The data has no rows. Check the filter or the file that it came from.")


def refuse_infinite(found: dict[str, RowExamples]) -> None:
    for name, rows in found.items():
        hint = " The log of 0 is -inf: log1p() may suit." if "log" in name else ""
        if name.startswith("offset") and rows.value < 0:
            hint = " An exposure of 0 has a log of -inf, and such a row says nothing about a rate."
        raise DataError(
            f"{shorten(name)} is {rows.value} in {rows}. Drop those rows, or make the values "
            f"missing.{hint}"
        )


def bad_counts(what: str, rows: RowExamples, whole: bool) -> DataError:
    need = "whole numbers of 0 or more" if whole else "finite and not negative"
    hint = " For fractions, use weights=." if whole and rows.value > 0 else ""
    if what.startswith(("The successes", "The failures")):
        hint = " If the two columns are separate responses, fit one response at a time."
    return DataError(
        f"{what} must be {need}, but row {listing(rows.labels[:1])} has {rows.value:g} "
        f"({counted(rows.count, 'such row')}). Correct or drop them.{hint}"
    )


def _is_surely_finite(values: Floats) -> bool:
    """A finite sum shows it in one pass, and neither of these warns if it overflows."""
    # On a long column BLAS would wake its threads, which then spin through the fit's first pass.
    is_short = len(values) <= _MOST_UNTHREADED
    return math.isfinite(np.vdot(values, values) if is_short else np.einsum("i->", values))


class MissingMask:
    """Collects the gaps and infinities of a model's columns, at the cost of one read each."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self.gaps: dict[str, Flags] = {}
        self.subset: Flags | None = None  # Counts outside it may be anything.
        self._infinite: list[tuple[str, Floats]] = []

    def numbers(self, name: str, values: Floats) -> Floats:
        if not _is_surely_finite(values):
            self._note_gaps(name, np.isnan(values))
            if np.isinf(values).any():
                self._infinite.append((name, values))
        return values

    def columns(self, name: str, column: Column) -> Matrix:
        """A numeric variable as labelled columns."""
        matrix = column if isinstance(column, Matrix) else Matrix((as_numbers(column),))
        arrays = tuple([self.numbers(name, values) for values in matrix.columns])
        return Matrix(arrays, matrix.labels or tuple([str(i + 1) for i in range(len(arrays))]))

    def codes(self, name: str, codes: Integers) -> Integers:
        if len(codes) and codes.min() < 0:
            self._note_gaps(name, codes < 0)
        return codes

    def factor(self, name: str, factor: Factor, is_response: bool) -> Factor:
        """A factor of the data to be fitted, whose text must not be numbers."""
        if factor.kind == "text":
            self.text(factor, is_response)
        self.codes(name, factor.codes)
        return factor

    def complete(self, ignoring: tuple[str, ...] = ()) -> Flags:
        complete = np.ones(len(self.index), dtype=bool)
        for name, gaps in self.gaps.items():
            if name not in ignoring:
                complete &= ~gaps
        return complete

    def counts(self, what: str, values: Floats, whole: bool = False) -> None:
        """Refuse weights or counts that are negative or infinite. Missing ones pass."""
        bad = (values < 0) | np.isinf(values)
        if whole:
            bad |= (np.floor(values) < values) | (values > 1e290)  # Or their sum may overflow.
        if self.subset is not None:
            bad &= self.subset
        if bad.any():
            self.refuse_counts(what, RowExamples.of(bad, self.index, values), whole)

    def text(self, factor: Factor, is_response: bool) -> None:
        refuse_numbers_as_text(factor, is_response)

    def examples(self, flags: dict[str, Flags], among: Flags) -> dict[str, RowExamples]:
        """The flagged rows among these, for the names that have any."""
        found = {name: rows & among for name, rows in flags.items()}
        return {
            name: RowExamples.of(rows, self.index) for name, rows in found.items() if rows.any()
        }

    def infinite(self, used: Flags) -> dict[str, RowExamples]:
        found: dict[str, RowExamples] = {}
        for name, values in self._infinite:
            if name not in found and (rows := np.isinf(values) & used).any():
                found[name] = RowExamples.of(rows, self.index, values)
        return found

    def refuse_counts(self, what: str, rows: RowExamples, whole: bool) -> None:
        raise bad_counts(what, rows, whole)

    def _note_gaps(self, name: str, gaps: Flags) -> None:
        if gaps.any():
            self.gaps[name] = self.gaps[name] | gaps if name in self.gaps else gaps


def refuse_numbers_as_text(factor: Factor, is_response: bool) -> None:
    """Refuse text that is really numbers. A response of two classes may be named anyhow."""
    if len(factor.levels) > 2 if is_response else factor.source:
        check_not_numbers(
            factor.source, factor.codes, factor.levels, not is_response, factor.totals
        )


def positions_of(used: Flags) -> Integers | None:
    """The rows to take, or None for all of them."""
    return None if np.count_nonzero(used) == len(used) else np.flatnonzero(used)


def taken(values: Floats, rows: Integers | None) -> Floats:
    return values if rows is None else values.take(rows)


def without_unused_levels(factor: Factor, rows: Integers | None) -> Factor:
    """The factor on these rows, which must have no missing codes."""
    codes, n_levels = taken(factor.codes, rows), len(factor.levels)
    # Most factors show all their levels early, which spares a count of the whole column.
    counts = np.bincount(codes[: 2_000 + 20 * n_levels], minlength=n_levels)
    if np.count_nonzero(counts) == n_levels:
        return replace(factor, codes=codes) if rows is not None else factor
    present = np.bincount(codes, minlength=n_levels) > 0
    levels = tuple(
        [level for level, is_used in zip(factor.levels, present, strict=True) if is_used]
    )
    return replace(factor, codes=codes).recoded(np.cumsum(present) - 1, levels)
