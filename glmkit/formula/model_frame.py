"""Evaluate a model on a frame, choose the rows to use, and learn the recipe from them."""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Floats, Integers
from glmkit.config import options
from glmkit.data.columns import Column, Factor, Matrix, Numbers, label
from glmkit.data.csv_mistakes import rounded_ids, warnings_about_levels
from glmkit.data.dtypes import as_factor, may_be_rounded, to_column
from glmkit.data.missing import MissingMask, RowCounts, positions_of, taken, without_unused_levels
from glmkit.design.block import Block
from glmkit.errors import (
    DataError,
    FormulaError,
    counted,
    listing,
    shorten,
)
from glmkit.formula.chosen_contrasts import chosen_contrast
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.evaluation.state import Environment
from glmkit.formula.functions.contrasts import TREATMENT, Contrast
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import calls
from glmkit.formula.recipe import Recipe, Response, Variable
from glmkit.formula.request import (
    Given,
    Request,
    check_aligned,
    condition_for,
    given_numbers,
    numbers_for,
)
from glmkit.formula.term_columns import Shape, lay_out


class ModelFrame:
    """A request's values on one frame, which is all the data or a partition of it.

    Attributes:
        left: The response.
        columns: The variables of the right side, on all rows.
        used: Which rows are complete and have some weight.
        rows: Their positions, or None for all.
        row_counts: What became of the others.
        notes: Sentences for the summary.
    """

    def __init__(
        self,
        request: Request,
        environment: Environment,
        mask: MissingMask,
        factors: Container[str] = (),
    ) -> None:
        """`factors` names the known factors, which a partition with only gaps wouldn't show."""
        self._request, self._environment, self._mask = request, environment, mask
        self._factors = factors
        self._undefined: dict[str, Flags] = {}
        self._absent: dict[str, Flags | None] = {}
        self.notes: list[str] = []

        formula = request.formula
        self._subset = self._read_subset()
        self._weights, self._freq = self._counts("weights"), self._counts("freq")
        environment.counts = _learning_counts(self._weights, self._freq)
        response = self._column(formula.response)
        self.left = LeftSide(formula.response.text, response, mask, request.as_classes)
        self.columns = [self._variable(expression) for expression in formula.variables]
        for place in formula.second.offsets if formula.second else ():
            numbers_for(formula.variables[place].text, self.columns[place])  # Or it is refused.
        self._offsets = [self._numbers(offset.text, offset) for offset in formula.offsets]
        if "offset" in request.arguments:
            self._offsets.append(self._numbers("offset", request.arguments["offset"]))
        self.used, self.row_counts = self._choose_rows()
        self.rows = positions_of(self.used)

    @property
    def nobs(self) -> int:
        """The number of rows used, each counted `freq` times."""
        freq = self._freq
        return self.row_counts.n_used if freq is None else int(taken(freq, self.rows).sum())

    def block(self, y: Floats, codes: Iterable[Integers]) -> Block:
        """The rows used, given their response and their factors' final codes."""
        rows = self.rows
        numbers = [taken(a, rows) for c in self.columns if isinstance(c, Matrix) for a in c.columns]
        return Block(len(y), tuple(numbers), tuple(codes), y, *self._per_row())

    def response_block(self, y: Floats) -> Block:
        """As `block`, without the variables of the right side."""
        return Block(len(y), (), (), y, *self._per_row())

    def _per_row(self) -> list[Any]:
        """The weights, freq, offset and trials of the rows used."""
        rows, weights, trials, offsets = self.rows, self._weights, self.left.trials, self._offsets
        if trials is not None:
            weights = trials if weights is None else weights * trials
        offset = sum(offsets[1:], offsets[0]) if offsets else None
        return [a if a is None else taken(a, rows) for a in (weights, self._freq, offset, trials)]

    def _column(self, expression: Expression) -> Column:
        column, undefined = evaluate(expression, self._environment)
        if expression.text in self._factors:
            column = as_factor(column)
        if undefined is not None:
            self._undefined[expression.text] = undefined
        if not isinstance(column, Factor) and ".dt." not in expression.text:
            for name in expression.columns:
                kind = self._environment.schema[name].kind
                if kind in ("dates", "durations"):
                    origin = " since 1970-01-01" if kind == "dates" else ""
                    self.notes.append(f"The {kind} in {name} count as days{origin}.")
        return column

    def _variable(self, expression: Expression) -> Factor | Matrix:
        column = self._column(expression)
        if isinstance(column, Factor):
            return self._mask.factor(expression.text, column, is_response=False)
        return self._mask.columns(expression.text, column)

    def _numbers(self, what: str, argument: Expression | Given) -> Floats:
        if isinstance(argument, Expression):
            return self._mask.numbers(what, numbers_for(what, self._column(argument)))
        values, self._absent[what] = given_numbers(what, argument, self._mask.index)
        if argument.values.dtype.kind == "m":
            self.notes.append(f"The durations in {what} count as days.")
        return self._mask.numbers(what, values)

    def _read_subset(self) -> Flags | None:
        """The rows that `subset` doesn't rule out. Where it is missing, the row is incomplete."""
        argument = self._request.arguments.get("subset")
        if argument is None:
            return None
        if isinstance(argument, Expression):
            column = evaluate(argument, self._environment).column
        else:
            values, self._absent["subset"] = argument.aligned("subset", self._mask.index)
            column = to_column(values, "subset")
        self._mask.subset = self._mask.numbers("subset", condition_for("subset", column)) != 0
        return self._mask.subset

    def _counts(self, what: str) -> Floats | None:
        if what not in self._request.arguments:
            return None
        values = self._numbers(what, self._request.arguments[what])
        self._mask.counts(what, values, whole=what == "freq")
        return values

    def _choose_rows(self) -> tuple[Flags, RowCounts]:
        mask, only, size = self._mask, self._request.only, self._request.frame.size
        wanted = np.ones(size, dtype=bool) if self._subset is None else self._subset.copy()
        n_outside = size - int(np.count_nonzero(wanted))
        for values in (self._weights, self._freq, self.left.trials):
            if values is not None:
                wanted &= values != 0
        n_zero = size - n_outside - int(np.count_nonzero(wanted))
        if only is not None:
            wanted &= only
        for what, absent in self._absent.items():
            check_aligned(what, absent, wanted & mask.complete(tuple(self._absent)), mask.index)
        used = wanted & mask.complete() if mask.gaps else wanted
        return used, RowCounts(
            size,
            n_outside,
            n_zero,
            int(np.count_nonzero(wanted)),
            int(np.count_nonzero(used)),
            mask.examples(mask.gaps, wanted),
            mask.infinite(used),
            mask.examples(self._undefined, wanted),
        )


def _learning_counts(weights: Floats | None, freq: Floats | None) -> Any:
    """How often each row counts when a transform learns: `freq` times, unless its weight is 0."""
    counts = None if freq is None else np.nan_to_num(freq, posinf=0).clip(0)
    if weights is not None and not weights.all():
        counts = np.where(weights == 0, 0.0, 1.0 if counts is None else counts)
    return counts


class LeftSide:
    """A response's values on all rows, before the rows to use are known."""

    def __init__(self, name: str, column: Column, mask: MissingMask, as_classes: bool) -> None:
        self.name, self._as_classes = name, as_classes
        self.trials: Floats | None = None
        self.values: Factor | Floats
        if as_classes:
            column = _classes_in(name, column, mask)
        if isinstance(column, Factor):
            self.values = mask.factor(name, column, is_response=True)
            return
        self.values, *others = mask.columns(name, column).columns
        if others:
            is_stored = not name.endswith(")")  # A matrix of the data, and not one like poly(y, 2).
            if len(others) > 1 or not (name.startswith("cbind") or is_stored):
                raise FormulaError(
                    f"The response {shorten(name)} has {len(others) + 1} columns, and glmkit "
                    "doesn't fit several responses together. Fit one response at a time."
                )
            mask.counts(f"The successes in {shorten(name)}", self.values)
            mask.counts(f"The failures in {shorten(name)}", others[0])
            self.trials = self.values + others[0]

    def on(self, rows: Integers | None) -> tuple[Response, Floats]:
        """The kind of response, and y on these rows."""
        if not isinstance(self.values, Factor):
            y = taken(self.values, rows)
            if self.trials is None:
                return Response(self.name, "numeric"), y
            return Response(self.name, "counts"), y / taken(self.trials, rows)
        read = many_classes if self._as_classes else two_classes
        response, factor = read(self.name, self.values, rows)
        return response, factor.codes.astype(float)


def _classes_in(name: str, column: Column, mask: MissingMask) -> Factor:
    if isinstance(column, Matrix) and len(column.columns) > 1:
        raise FormulaError(
            f"The response {shorten(name)} has {len(column.columns)} columns, but must be one "
            "column of classes. Give each class's count a row of its own, and pass freq=."
        )
    if isinstance(column, Numbers):
        mask.numbers(name, column.values)  # So that an infinite value is refused.
    return as_factor(column)


def many_classes(name: str, factor: Factor, rows: Integers | None) -> tuple[Response, Factor]:
    """A response of two or more classes, and its factor on these rows."""
    used = without_unused_levels(factor, rows)
    if len(used.levels) < 2:
        raise DataError(
            f"The response {shorten(name)} is {used.levels[0]!r} in every row used, so there is "
            "nothing to model. Check the column and any subset."
        )
    present = set(used.levels)
    empty = tuple([level for level in factor.levels if level not in present])
    is_text = factor.kind == "text"
    return Response(name, "classes", used.levels, empty, is_text, factor.ordered), used


def two_classes(name: str, factor: Factor, rows: Integers | None) -> tuple[Response, Factor]:
    """A binary response, and its factor on these rows."""
    if len(factor.levels) == 2:
        factor = replace(factor, codes=taken(factor.codes, rows))
    else:
        factor = without_unused_levels(factor, rows)
    if len(factor.levels) != 2:
        raise DataError(
            f"The response {shorten(name)} has {counted(len(factor.levels), 'level')} "
            f"({listing(factor.levels)}), but it must be numbers or two classes. For more classes "
            "use gk.multinomial(), or gk.ordinal() if they have an order. To model one "
            f"class against the rest, write ({name} == {factor.levels[-1]!r}) ~ ..."
        )
    return Response(name, "binary", factor.levels), factor


def learn_recipe(
    request: Request, response: Response, columns: list[Factor | Matrix], environment: Environment
) -> Recipe:
    """The recipe, from each variable's labels or levels in use. Warnings go to `environment`."""
    formula, shapes, variables = request.formula, [], {}
    for expression, column in zip(formula.variables, columns, strict=True):
        name, levels = expression.text, column.levels if isinstance(column, Factor) else None
        variables[name] = Variable(name, expression.columns, levels)
        shapes.append(_shape(name, column, chosen_contrast(request.contrasts, variables[name])))
    layout = lay_out(formula.terms, formula.intercept, tuple(shapes))
    for expression, column in zip(formula.variables, columns, strict=True):
        if isinstance(column, Factor):
            environment.warnings += _level_warnings(expression, column)
    argument = request.arguments.get("offset")
    return Recipe(
        formula=request.text,
        layout=layout,
        response=response,
        variables=variables,
        parsed=formula,
        shapes=tuple(shapes),
        states=environment.states,
        schema=environment.schema,
        offset_argument="array" if isinstance(argument, Given) else argument,
    )


def _level_warnings(expression: Expression, factor: Factor) -> list[str]:
    name, is_text = expression.text, str in set(map(type, factor.levels))
    is_meant = factor.kind != "text" or calls(expression.tree, "cut")
    warnings = warnings_about_levels(name, factor.levels, is_meant) if is_text else []
    if isinstance(factor.levels[0], float) and may_be_rounded(pd.Series(factor.levels)):
        warnings.append(rounded_ids(name))
    if len(factor.levels) > 1:
        return warnings
    constant = (
        f"{shorten(name)} is {factor.levels[0]!r} in every row used, so it has no effect to "
        "estimate, and its contrasts were left out."
    )
    return [constant, *warnings]


def _shape(name: str, column: Factor | Matrix, chosen: Contrast | None) -> Shape:
    if isinstance(column, Matrix):
        return Shape(name, column.labels)
    contrast = (chosen or column.contrast or TREATMENT).settled(name, column.levels)
    # Too many levels are about to be refused, and labelling a million would only delay that.
    is_refused = contrast.n_columns(len(column.levels)) > options.max_columns
    labels = (
        column.levels if column.kind == "text" or is_refused else tuple(map(label, column.levels))
    )
    return Shape(name, labels, contrast)
