"""Evaluate a formula on rows in memory, and learn its recipe on the way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmkit.arrays import Flags, Floats, Integers
from glmkit.config import options
from glmkit.design.block import Block
from glmkit.errors import DataError, counted, shorten
from glmkit.formula.arguments import Given, check_aligned, check_counts, given_numbers, numbers_for
from glmkit.formula.coding import Shape, lay_out
from glmkit.formula.context import Context, Memory
from glmkit.formula.contrasts import TREATMENT
from glmkit.formula.expression import Expression
from glmkit.formula.frame import Frame
from glmkit.formula.interpreter import evaluate
from glmkit.formula.parse import Formula
from glmkit.formula.recipe import Recipe, Variable
from glmkit.formula.response import LeftSide
from glmkit.formula.scope import Scope
from glmkit.formula.screening import Screen, positions_of, taken, without_unused_levels
from glmkit.formula.spreadsheet import check_not_numbers, doubts_about_levels
from glmkit.formula.syntax import Node, Read
from glmkit.formula.values import Basis, Column, Factor, label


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


class Learning:
    """One evaluation of a request.

    Attributes:
        recipe: What was learnt.
        block: The rows in use.
        rows: Their positions in the data, or None for all.
        n_missing: How many rows were dropped as incomplete.
        n_zero: How many were dropped for a zero weight, freq or number of trials.
        cautions: Sentences for warnings.
        notes: Sentences for the summary.
    """

    def __init__(self, request: Request, inherited: dict[Node, Memory]) -> None:
        self._request, self._inherited = request, inherited
        formula, frame = request.formula, request.frame
        self._context, self._screen = Context(frame, {}, Scope()), Screen(frame.index)
        self._memories: dict[Node, Memory] = {}
        self._undefined: dict[str, Flags] = {}
        self._absent: dict[str, Flags | None] = {}
        self.cautions = self._context.cautions
        self.notes: list[str] = []

        weights, freq = self._counts("weights"), self._counts("freq")
        self._context.counts = _learning_counts(weights, freq)
        left = LeftSide(formula.response.text, self._column(formula.response), self._screen)
        columns = [self._variable(expression) for expression in formula.variables]
        offsets = [self._numbers(offset.text, offset) for offset in formula.offsets]
        if "offset" in request.arguments:
            offsets.append(self._numbers("offset", request.arguments["offset"]))

        self.rows = rows = self._choose_rows([weights, freq, left.trials])
        response, y = left.on(rows)
        numbers: list[Floats] = []
        factors: dict[str, Factor] = {}
        shapes = []
        for expression, column in zip(formula.variables, columns, strict=True):
            if isinstance(column, Factor):
                factors[expression.text] = factor = without_unused_levels(column, rows)
                shapes.append(_factor_shape(expression.text, factor))
            else:
                numbers += [taken(values, rows) for values in column.columns]
                shapes.append(Shape(expression.text, column.labels))
        layout = lay_out(formula.terms, formula.intercept, tuple(shapes))
        self._doubt(factors)

        if left.trials is not None:
            weights = left.trials if weights is None else weights * left.trials
        offset = sum(offsets[1:], offsets[0]) if offsets else None
        per_row = [a if a is None else taken(a, rows) for a in (weights, freq, offset, left.trials)]
        codes = tuple([factor.codes for factor in factors.values()])
        self.block = Block(len(y), tuple(numbers), codes, y, *per_row)
        variables = {
            e.text: Variable(
                e.text, e.columns, factors[e.text].levels if e.text in factors else None
            )
            for e in formula.variables
        }
        argument = request.arguments.get("offset")
        self.recipe = Recipe(
            formula=request.text,
            layout=layout,
            response=response,
            variables=variables,
            parsed=formula,
            shapes=tuple(shapes),
            memories=self._memories,
            schema=self._context.schema,
            offset_argument="array" if isinstance(argument, Given) else argument,
        )

    def _column(self, expression: Expression) -> Column:
        memory = Memory()
        if not isinstance(expression.tree, Read):
            if earlier := self._inherited.get(expression.tree):
                memory.captured.update({n: c for n, c in earlier.captured.items() if not c.is_lost})
            self._memories[expression.tree] = memory
        column, made = evaluate(expression, self._context, memory)
        if made is not None:
            self._undefined[expression.text] = made
        if not isinstance(column, Factor) and ".dt." not in expression.text:
            for name in expression.columns:
                kind = self._context.schema[name].kind
                if kind in ("dates", "durations"):
                    origin = " since 1970-01-01" if kind == "dates" else ""
                    self.notes.append(f"The {kind} in {name} count as days{origin}.")
        return column

    def _variable(self, expression: Expression) -> Factor | Basis:
        column = self._column(expression)
        if isinstance(column, Factor):
            if column.kind == "text" and column.source:
                check_not_numbers(column.source, column.codes, column.levels)
            return self._screen.factor(expression.text, column)
        arrays = self._screen.columns(expression.text, column)
        labels = column.labels if isinstance(column, Basis) else ()
        return Basis(tuple(arrays), labels or tuple([str(i + 1) for i in range(len(arrays))]))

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
        check_counts(what, values, self._screen.index, whole=what == "freq")
        return values

    def _choose_rows(self, counts: list[Floats | None]) -> Integers | None:
        screen, only, size = self._screen, self._request.only, self._request.frame.size
        wanted = np.ones(size, dtype=bool)
        for values in counts:
            if values is not None:
                wanted &= values != 0
        self.n_zero = size - int(np.count_nonzero(wanted))
        if only is not None:
            wanted &= only
        for what, absent in self._absent.items():
            check_aligned(what, absent, wanted & screen.complete(tuple(self._absent)), screen.index)
        used = wanted & screen.complete() if screen.gaps else wanted
        n_used = int(np.count_nonzero(used))
        self.n_missing = size - self.n_zero - n_used
        if n_used < np.count_nonzero(wanted) and (
            only is not None or self._request.missing == "raise"
        ):
            remedy = "Fill them in, or pass missing='drop' to leave those rows out."
            if only is not None:
                remedy = "Models are compared on the same rows, so drop those from the data first."
            raise DataError(f"Values are missing: {screen.describe_gaps(wanted)}. {remedy}")
        if not n_used:
            raise self._no_rows(wanted)
        screen.refuse_infinite(used)
        for name, made in self._undefined.items():
            if (lost := made & wanted).any():
                self.cautions.append(
                    f"{shorten(name)} is undefined in {screen.rows(lost)}, though no input is "
                    "missing there. Such rows were dropped. Check the range of its values."
                )
        return positions_of(used)

    def _no_rows(self, wanted: Flags) -> DataError:
        if not len(wanted):
            return DataError(
                "The data has no rows. Check the filter or the file that it came from."
            )
        if not wanted.any():
            return DataError("No rows can be used: each has a weight, freq or total of zero.")
        return DataError(
            f"None of the {counted(len(wanted), 'row')} can be used, as each has a value that is "
            f"missing or undefined: {self._screen.describe_gaps(wanted)}. Fill in or remove those."
        )

    def _doubt(self, factors: dict[str, Factor]) -> None:
        for name, factor in factors.items():
            if len(factor.levels) == 1:
                self.cautions.append(
                    f"{shorten(name)} is {factor.levels[0]!r} in every row used, so it has no "
                    "effect to estimate, and its contrasts were left out."
                )
            self.cautions += doubts_about_levels(name, factor.levels, factor.kind != "text")


def _learning_counts(weights: Floats | None, freq: Floats | None) -> Any:
    """How often each row counts when a transform learns: `freq` times, unless its weight is 0."""
    counts = None if freq is None else np.nan_to_num(freq)
    if weights is not None and not weights.all():
        counts = (weights != 0) * (1.0 if counts is None else counts)
    return counts


def _factor_shape(name: str, factor: Factor) -> Shape:
    contrast = (factor.contrast or TREATMENT).settled(name, factor.levels)
    # Too many levels are about to be refused, and labelling a million would only delay that.
    is_refused = contrast.n_columns(len(factor.levels)) > options.max_columns
    labels = (
        factor.levels if factor.kind == "text" or is_refused else tuple(map(label, factor.levels))
    )
    return Shape(name, labels, contrast)
