"""The left side of a formula: numbers, two classes, or counts of successes and failures."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

from glmkit.arrays import Floats, Integers
from glmkit.data.columns import Column, Factor
from glmkit.data.missing import Screen, taken, without_unused_levels
from glmkit.errors import DataError, FormulaError, counted, listing, shorten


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
        self.values: Factor | Floats
        if isinstance(column, Factor):
            if column.kind == "text":
                screen.text(column, is_response=True)
            self.values = screen.factor(name, column)
            return
        self.values, *others = screen.columns(name, column)
        if others:
            if len(others) > 1 or not name.startswith("cbind"):
                raise FormulaError(
                    f"The response {shorten(name)} has {len(others) + 1} columns. Fit one response "
                    "at a time, or write cbind(successes, failures)."
                )
            screen.counts(f"The successes in {shorten(name)}", self.values)
            screen.counts(f"The failures in {shorten(name)}", others[0])
            self.trials = self.values + others[0]

    def on(self, rows: Integers | None) -> tuple[Response, Floats]:
        """The kind of response, and y on these rows."""
        if not isinstance(self.values, Factor):
            y = taken(self.values, rows)
            if self.trials is None:
                return Response(self.name, "numeric"), y
            return Response(self.name, "counts"), y / taken(self.trials, rows)
        response, factor = two_classes(self.name, self.values, rows)
        return response, factor.codes.astype(float)


def two_classes(name: str, factor: Factor, rows: Integers | None) -> tuple[Response, Factor]:
    """A binary response, and its factor on these rows."""
    if len(factor.levels) == 2:
        factor = replace(factor, codes=taken(factor.codes, rows))
    else:
        factor = without_unused_levels(factor, rows)
    if len(factor.levels) != 2:
        raise DataError(
            f"The response {shorten(name)} has {counted(len(factor.levels), 'level')} "
            f"({listing(factor.levels)}), but it must be numbers or two classes. To model one "
            f"class against the rest, write ({name} == {factor.levels[-1]!r}) ~ ..."
        )
    return Response(name, "binary", factor.levels), factor
