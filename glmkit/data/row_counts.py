"""Counts of the rows that a message is about. They add up across the parts of the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Floats
from glmkit.errors import DataError, counted, listing, shorten

Key = TypeVar("Key")
Value = TypeVar("Value")

_EXAMPLES = 3


@dataclass(frozen=True, slots=True)
class Tally:
    """How many rows there are, the labels of the first few, and the first one's value."""

    count: int
    labels: tuple[Any, ...]
    value: float = np.nan

    @staticmethod
    def of(chosen: Flags, index: pd.Index, values: Floats | None = None) -> Tally:
        rows = np.flatnonzero(chosen)
        value = np.nan if values is None or not len(rows) else float(values[rows[0]])
        return Tally(len(rows), tuple(index[rows[:_EXAMPLES]]), value)

    def __add__(self, later: Tally) -> Tally:
        labels = (self.labels + later.labels)[:_EXAMPLES]
        return Tally(self.count + later.count, labels, self.value if self.count else later.value)

    def __str__(self) -> str:
        first = f"row {listing(self.labels[:1])}"
        return first if self.count == 1 else f"{counted(self.count, 'row')}, such as {first}"


def merged(
    a: dict[Key, Value], b: dict[Key, Value], merge: Callable[[Value, Value], Value]
) -> dict[Key, Value]:
    return a | {key: merge(a[key], value) if key in a else value for key, value in b.items()}


class Attendance(NamedTuple):
    """What became of the rows.

    Attributes:
        size: How many the data has.
        n_zero: How many have a zero weight, freq or number of trials.
        n_wanted: How many would be used if nothing were missing.
        n_used: How many of those are complete.
        gaps: By variable, the wanted rows where it is missing.
        infinite: By variable, the rows used where it is infinite.
        undefined: By expression, the wanted rows that it made missing by itself.
    """

    size: int
    n_zero: int
    n_wanted: int
    n_used: int
    gaps: dict[str, Tally]
    infinite: dict[str, Tally]
    undefined: dict[str, Tally]

    @property
    def n_missing(self) -> int:
        return self.size - self.n_zero - self.n_used

    def merge(self, later: Attendance) -> Attendance:
        pairs: list[Any] = list(zip(self, later, strict=True))
        both: list[Any] = [
            merged(a, b, Tally.__add__) if isinstance(a, dict) else a + b for a, b in pairs
        ]
        return Attendance(*both)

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
        if not self.n_wanted:
            return DataError("No rows can be used: each has a weight, freq or total of zero.")
        return DataError(
            f"None of the {counted(self.size, 'row')} can be used, as each has a value that is "
            f"missing or undefined: {self._worst_gaps()}. Fill in or remove those."
        )


def no_rows() -> DataError:
    return DataError("The data has no rows. Check the filter or the file that it came from.")


def refuse_infinite(found: dict[str, Tally]) -> None:
    for name, rows in found.items():
        hint = " The log of 0 is -inf: log1p() may suit." if "log" in name else ""
        raise DataError(
            f"{shorten(name)} is {rows.value} in {rows}. Drop those rows, or make the values "
            f"missing.{hint}"
        )


def bad_counts(what: str, rows: Tally, whole: bool) -> DataError:
    need = "whole numbers of 0 or more" if whole else "finite and not negative"
    hint = " For fractions, use weights=." if whole and rows.value > 0 else ""
    return DataError(
        f"{what} must be {need}, but row {listing(rows.labels[:1])} has {rows.value:g} "
        f"({counted(rows.count, 'such row')}). Correct or drop them.{hint}"
    )


def missing_cluster(name: str, rows: Tally) -> DataError:
    return DataError(
        f"The cluster ({name}) is missing in {counted(rows.count, 'row')} of the fit, such as "
        f"{listing(rows.labels)}. Fill those in, or refit without them."
    )
