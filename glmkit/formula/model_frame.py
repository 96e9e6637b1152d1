"""Evaluate a model's expressions on a frame, and choose the rows to use."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmkit.arrays import Flags, Floats, Integers
from glmkit.data.columns import Column, Factor, Matrix
from glmkit.data.missing import Screen, positions_of, taken
from glmkit.data.row_counts import Attendance
from glmkit.data.snapshot import Frame
from glmkit.design.block import Block
from glmkit.errors import FormulaError, GlmkitError, check_choice, shorten
from glmkit.formula.evaluation.caller_names import Scope
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.evaluation.state import Context, Memory
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.formula import Formula
from glmkit.formula.response import LeftSide
from glmkit.formula.row_arguments import (
    Given,
    check_aligned,
    given_numbers,
    numbers_for,
    read_argument,
)

Evaluated = tuple[Column, Flags | None]


@dataclass(frozen=True, eq=False)
class Request:
    """A model as it was asked for.

    Attributes:
        text: The formula's text.
        formula: The formula, expanded.
        frame: The data, keeping the columns in use.
        arguments: Those of `weights`, `freq` and `offset` that were given.
        missing: "drop" or "raise".
        only: The rows that must be used, and no others, or None for every complete row.
    """

    text: str
    formula: Formula
    frame: Frame
    arguments: dict[str, Expression | Given]
    missing: str
    only: Flags | None = None

    @staticmethod
    def of(
        text: str, formula: Formula, frame: Frame, given: dict[str, Any], missing: str
    ) -> Request:
        """Check the user's arguments, and take hold of the columns in use."""
        check_choice("missing", missing, ["drop", "raise"])
        arguments = {k: read_argument(k, v, frame) for k, v in given.items() if v is not None}
        for expression in formula.removed:
            _check_exists(expression, frame)
        read = [name for a in arguments.values() if isinstance(a, Expression) for name in a.columns]
        return Request(text, formula, frame.keeping([*formula.columns, *read]), arguments, missing)


def _check_exists(removed: Expression, frame: Frame) -> None:
    """Refuse a misspelt name after a minus, which would leave the real column in the model."""
    for name in removed.columns:
        if name not in frame.names:
            raise frame.not_found(name)
    if not removed.columns:
        try:
            evaluate(removed, Context(frame, {}, Scope()), Memory())
        except GlmkitError as error:
            raise FormulaError(f"Can't remove {shorten(removed.text)}. {error}") from None


class Reading:
    """A request's values on one frame, which is all the data or a partition of it.

    Attributes:
        left: The response.
        columns: The variables of the right side, on all rows.
        used: Which rows are complete and have some weight.
        rows: Their positions, or None for all.
        attendance: What became of the others.
        notes: Sentences for the summary.
    """

    def __init__(
        self,
        request: Request,
        context: Context,
        screen: Screen,
        evaluate: Callable[[Expression], Evaluated],
    ) -> None:
        self._request, self._context, self._screen = request, context, screen
        self._evaluate = evaluate
        self._undefined: dict[str, Flags] = {}
        self._absent: dict[str, Flags | None] = {}
        self.notes: list[str] = []

        formula = request.formula
        self._weights, self._freq = self._counts("weights"), self._counts("freq")
        context.counts = _learning_counts(self._weights, self._freq)
        self.left = LeftSide(formula.response.text, self._column(formula.response), screen)
        self.columns = [self._variable(expression) for expression in formula.variables]
        self._offsets = [self._numbers(offset.text, offset) for offset in formula.offsets]
        if "offset" in request.arguments:
            self._offsets.append(self._numbers("offset", request.arguments["offset"]))
        self.used, self.attendance = self._choose_rows()
        self.rows = positions_of(self.used)

    @property
    def nobs(self) -> int:
        """The number of rows used, each counted `freq` times."""
        freq = self._freq
        return self.attendance.n_used if freq is None else int(taken(freq, self.rows).sum())

    def block(self, y: Floats, codes: Iterable[Integers]) -> Block:
        """The rows used, given their response and their factors' final codes."""
        rows, weights, trials, offsets = self.rows, self._weights, self.left.trials, self._offsets
        numbers = [taken(a, rows) for c in self.columns if isinstance(c, Matrix) for a in c.columns]
        if trials is not None:
            weights = trials if weights is None else weights * trials
        offset = sum(offsets[1:], offsets[0]) if offsets else None
        per_row = [
            a if a is None else taken(a, rows) for a in (weights, self._freq, offset, trials)
        ]
        return Block(len(y), tuple(numbers), tuple(codes), y, *per_row)

    def _column(self, expression: Expression) -> Column:
        column, made = self._evaluate(expression)
        if made is not None:
            self._undefined[expression.text] = made
        if not isinstance(column, Factor) and ".dt." not in expression.text:
            for name in expression.columns:
                kind = self._context.schema[name].kind
                if kind in ("dates", "durations"):
                    origin = " since 1970-01-01" if kind == "dates" else ""
                    self.notes.append(f"The {kind} in {name} count as days{origin}.")
        return column

    def _variable(self, expression: Expression) -> Factor | Matrix:
        column = self._column(expression)
        if isinstance(column, Factor):
            if column.kind == "text":
                self._screen.text(column, is_response=False)
            return self._screen.factor(expression.text, column)
        arrays = self._screen.columns(expression.text, column)
        labels = column.labels if isinstance(column, Matrix) else ()
        return Matrix(tuple(arrays), labels or tuple([str(i + 1) for i in range(len(arrays))]))

    def _numbers(self, what: str, argument: Expression | Given) -> Floats:
        if isinstance(argument, Expression):
            return self._screen.numbers(what, numbers_for(what, self._column(argument)))
        values, self._absent[what] = given_numbers(what, argument, self._screen.index)
        if argument.values.dtype.kind == "m":
            self.notes.append(f"The durations in {what} count as days.")
        return self._screen.numbers(what, values)

    def _counts(self, what: str) -> Floats | None:
        if what not in self._request.arguments:
            return None
        values = self._numbers(what, self._request.arguments[what])
        self._screen.counts(what, values, whole=what == "freq")
        return values

    def _choose_rows(self) -> tuple[Flags, Attendance]:
        screen, only, size = self._screen, self._request.only, self._request.frame.size
        wanted = np.ones(size, dtype=bool)
        for values in (self._weights, self._freq, self.left.trials):
            if values is not None:
                wanted &= values != 0
        n_zero = size - int(np.count_nonzero(wanted))
        if only is not None:
            wanted &= only
        for what, absent in self._absent.items():
            check_aligned(what, absent, wanted & screen.complete(tuple(self._absent)), screen.index)
        used = wanted & screen.complete() if screen.gaps else wanted
        return used, Attendance(
            size,
            n_zero,
            int(np.count_nonzero(wanted)),
            int(np.count_nonzero(used)),
            screen.tallies(screen.gaps, wanted),
            screen.infinite(used),
            screen.tallies(self._undefined, wanted),
        )


def _learning_counts(weights: Floats | None, freq: Floats | None) -> Any:
    """How often each row counts when a transform learns: `freq` times, unless its weight is 0."""
    counts = None if freq is None else np.nan_to_num(freq)
    if weights is not None and not weights.all():
        counts = (weights != 0) * (1.0 if counts is None else counts)
    return counts
