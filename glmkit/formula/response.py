"""The left side of a formula: numbers, two classes, or counts of successes and failures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from glmkit.arrays import Floats, Integers
from glmkit.errors import DataError, FormulaError, counted, listing, shorten
from glmkit.formula.arguments import check_counts
from glmkit.formula.screening import Screen, taken, without_unused_levels
from glmkit.formula.spreadsheet import check_not_numbers
from glmkit.formula.values import Column, Factor


@dataclass(frozen=True)
class Response:
    """What the model explains.

    Attributes:
        name: The left side as written.
        kind: "binary" for a bool or a factor of two levels, and "counts" for `cbind()`.
        labels: For a binary response, the data's values for failure and for success.
    """

    name: str
    kind: Literal["numeric", "binary", "counts"]
    labels: tuple[Any, ...] | None = None


class LeftSide:
    """A response's values on all rows, before the rows to use are known."""

    def __init__(self, name: str, column: Column, screen: Screen) -> None:
        self.name = name
        self.trials: Floats | None = None
        self._values: Factor | Floats
        if isinstance(column, Factor):
            if column.kind == "text" and len(column.levels) > 2:
                check_not_numbers(column.source, column.codes, column.levels, as_factor=False)
            self._values = screen.factor(name, column)
            return
        self._values, *others = screen.columns(name, column)
        if others:
            if len(others) > 1 or not name.startswith("cbind"):
                raise FormulaError(
                    f"The response {shorten(name)} has {len(others) + 1} columns. Fit one response "
                    "at a time, or write cbind(successes, failures)."
                )
            check_counts(f"The successes in {shorten(name)}", self._values, screen.index)
            check_counts(f"The failures in {shorten(name)}", others[0], screen.index)
            self.trials = self._values + others[0]

    def on(self, rows: Integers | None) -> tuple[Response, Floats]:
        """The kind of response, and y on these rows."""
        if not isinstance(self._values, Factor):
            y = taken(self._values, rows)
            if self.trials is None:
                return Response(self.name, "numeric"), y
            return Response(self.name, "counts"), y / taken(self.trials, rows)
        factor = self._values
        if len(factor.levels) != 2:
            factor, rows = without_unused_levels(factor, rows), None
        if len(factor.levels) != 2:
            raise DataError(
                f"The response {shorten(self.name)} has {counted(len(factor.levels), 'level')} "
                f"({listing(factor.levels)}), but it must be numbers or two classes. To model one "
                f"class against the rest, write ({self.name} == {factor.levels[-1]!r}) ~ ..."
            )
        return Response(self.name, "binary", factor.levels), taken(factor.codes, rows).astype(float)
