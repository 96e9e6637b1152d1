"""The data's columns behind a fit's variables, and those variables at other values of them."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.data.columns import Column, Factor, Matrix, Numbers, Times, as_numbers, take
from glmkit.data.dtypes import as_factor, stored_array, to_column
from glmkit.design.block import Block
from glmkit.errors import DataError, FitError, GlmkitError, listing, shorten, suggestion
from glmkit.formula import ModelData
from glmkit.formula.parsing.expressions import Expression, columns_of
from glmkit.formula.parsing.syntax import Read
from glmkit.inference.contract import Fitted, need
from glmkit.inference.estimate import Estimate


class Variables:
    """What a fit's right side reads, on the rows used.

    Attributes:
        block: The fit's rows. A pooled fit's are those of all its frames, one after another.
        readers: For each column of the data, the variables that read it.
        whole: These variables on all rows as they were observed, even in a `scenario`.
    """

    def __init__(self, fitted: Fitted[Any], purpose: str) -> None:
        sample = need(fitted.sample)
        need(fitted.posterior or fitted.tests)
        self._frames, self._purpose = sample.versions or [sample.data], f"{purpose}()"
        self.recipe, self.block = fitted.recipe, sample.design.rows.whole(self._purpose)
        if sample.versions:
            self.block = Block.stacked([data.rows.whole(purpose) for data in sample.versions])
        variables = self.recipe.parsed.variables
        if fitted.absorbed:  # Those after the bar keep their values, and have no effects to report.
            variables = variables[: 1 + max(map(max, self.recipe.parsed.terms), default=-1)]
        self._absorbed = columns_of(self.recipe.parsed.variables[len(variables) :])
        self.expressions = {variable.text: variable for variable in variables}
        self.readers: dict[str, list[str]] = {}
        for variable in map(self.recipe.variables.__getitem__, self.expressions):
            for column in variable.columns:
                self.readers.setdefault(column, []).append(variable.name)
        self._columns: dict[str, Column] = {}
        self.whole, self._rows = self, np.arange(0)

    def scenario(self, rows: Integers, fixed: Mapping[str, Column]) -> Variables:
        """Some of the rows, with some columns each set to the one value given."""
        part, size = copy.copy(self), len(rows)
        part._rows, part.block = rows, self.block.take(rows)
        part._columns = {name: take(one, np.zeros(size, np.intp)) for name, one in fixed.items()}

        for expression in [*self.expressions.values(), *self.offsets]:
            if fixed.keys().isdisjoint(expression.columns):
                continue
            values = part.evaluate(
                expression, {n: part.column(n) for n in expression.columns}, size
            )
            if not is_defined(values).all():
                raise DataError(
                    f"at: {shorten(expression.text)} is undefined there, or is a level that the "
                    "fit didn't see. Choose values within the range of the data."
                )
            if expression.text in self.expressions:
                part.block = part.substituted(part.block, {expression.text: values})
            else:
                columns = {name: take(self.column(name), rows) for name in expression.columns}
                shift = values[0] - self.evaluate(expression, columns, size)[0]
                part.block = replace(part.block, offset=part.block.offset + shift)
        return part

    @property
    def offsets(self) -> list[Expression]:
        offsets = [*self.recipe.parsed.offsets, self.recipe.offset_argument]
        return [offset for offset in offsets if isinstance(offset, Expression)]

    def is_factor(self, variable: str) -> bool:
        return self.recipe.variables[variable].levels is not None

    def codes(self, variable: str) -> Integers:
        return self.block.codes[self.recipe.slots[variable][0]]

    def numbers(self, variable: str) -> Floats:
        """A numeric variable's values, with a row for each of its columns."""
        return np.array([self.block.numbers[slot] for slot in self.recipe.slots[variable]])

    def column(self, name: str) -> Column:
        if name not in self._columns and self.whole is not self:
            self._columns[name] = take(self.whole.column(name), self._rows)
        elif name not in self._columns:
            self._columns[name] = _stacked_column(self._frames, name)
        return self._columns[name]

    def named(self, option: str, given: object) -> list[str]:
        """The columns that an argument names, directly or by a variable such as `factor(cyl)`."""
        names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else [*given]
        found = []
        for name in map(str, names):
            variable = self.recipe.variables.get(name)
            if name not in self.readers and (variable is None or len(variable.columns) != 1):
                if name in self._absorbed:
                    raise GlmkitError(
                        f"{option}: {name!r} is absorbed, so {self._purpose} can't vary it. See "
                        f"fixed_effects(), or write it before the bar, as in + C({name})."
                    )
                hint = suggestion(name, self.readers)
                if option == "at" and name in columns_of(self.offsets):
                    hint = " To set the offset, pass offset= its value on the link's scale."
                if option == "factor" and set(name) & set("~|*:+"):
                    hint = " For R's ~ a | b write 'a', by='b'; for ~ a * b write ['a', 'b']."
                raise GlmkitError(
                    f"{option}: {shorten(name)!r} is not a predictor of this model."
                    f"{hint} Name one or a list of its predictors: "
                    f"{listing(self.readers, 12) or 'it has none'}."
                )
            found.append(name if name in self.readers or variable is None else variable.columns[0])
        return found

    def levels(self, name: str) -> tuple[Column, list[Any]] | None:
        """A row of a column at each of its levels, and their labels. None if it is a covariate."""
        if self.whole is not self:
            return self.whole.levels(name)
        column = self.column(name)
        if isinstance(column, Matrix):
            raise FitError(
                f"{name!r} is a matrix, so {self._purpose} can't vary it. Give its columns names "
                "of their own in the data, or ask about the other predictors."
            )
        if not isinstance(column, Factor):
            counts = [len(self.recipe.variables[v].levels or ()) for v in self.readers[name]]
            if not (has_at_most(column, max(counts)) or self._is_scored(name)):
                return None
        return distinct(column)

    def _is_scored(self, name: str) -> bool:
        """Whether a variable has no value between the column's, as as.numeric(factor(x)) hasn't."""
        rows = np.arange(min(self.block.size, 50))
        for variable in self.readers[name]:
            expression = self.expressions[variable]
            is_plain = self.is_factor(variable) or isinstance(expression.tree, Read)
            if is_plain or self.recipe.reads_other_rows(expression):
                continue
            columns = {other: take(self.column(other), rows) for other in expression.columns}
            step = np.full(len(rows), 1e-4 * np.nanstd(as_numbers(self.column(name))))
            if not any(
                self._is_ever_defined(
                    expression, columns | {name: moved(columns[name], by)}, len(rows)
                )
                for by in (step, -step)
            ):
                return True
        return False

    def _is_ever_defined(
        self, expression: Expression, columns: Mapping[str, Column], size: int
    ) -> bool:
        try:
            return bool(is_defined(self.evaluate(expression, columns, size)).any())
        except DataError:
            return False

    def evaluate(self, expression: Expression, columns: Mapping[str, Column], size: int) -> Any:
        """A factor's codes, -1 for a level not fitted; or numbers, with a row for each column."""
        self.check_rowwise(expression)
        return self.recipe.evaluate_variable(expression, columns, size)

    def check_rowwise(self, expression: Expression) -> None:
        if self.recipe.reads_other_rows(expression):
            raise FitError(
                f"{shorten(expression.text)} takes its value from other rows, so {self._purpose} "
                "can't set it. Compute it as a column of the data, and fit again."
            )

    def substituted(self, block: Block, values: Mapping[str, Any]) -> Block:
        """A block with some variables replaced by results of `evaluate`, or by one row of them."""
        numbers, codes = list(block.numbers), list(block.codes)
        for name, value in values.items():
            target: list[Any] = codes if self.is_factor(name) else numbers
            for slot, array in zip(self.recipe.slots[name], np.atleast_2d(value), strict=True):
                target[slot] = np.broadcast_to(array, block.size)
        return replace(block, numbers=tuple(numbers), codes=tuple(codes))


def _stacked_column(frames: Sequence[ModelData], name: str) -> Column:
    first = frames[0].typed_column(name)
    if len(frames) == 1:
        return first
    if isinstance(first, Matrix):
        each = [cast(Matrix, data.typed_column(name)).columns for data in frames]
        return replace(first, columns=tuple(np.hstack(each)))
    return to_column(stored_array(pd.concat([data.column(name) for data in frames])), name)


def moved(column: Column, amounts: Floats) -> Column:
    """Numbers plus amounts, or times plus as many days."""
    if isinstance(column, Times):
        return Times(column.values + pd.to_timedelta(amounts, unit="D"))
    return Numbers(as_numbers(column) + amounts)


def has_at_most(column: Column, count: int) -> bool:
    """Whether a numeric column has so few distinct values. Its first rows usually settle that."""
    values = as_numbers(column)
    parts = (values[: 20 * count + 20], values)
    return all(len(as_factor(Numbers(part)).levels) <= count for part in parts)


def distinct(column: Column) -> tuple[Column, list[Any]]:
    """One row for each value that occurs, in order, and those values."""
    factor = as_factor(column)
    rows = examples(factor.codes, len(factor.levels))
    return take(column, rows), [factor.levels[code] for code in factor.codes[rows]]


def examples(codes: Integers, count: int) -> Integers:
    """A row for each code that occurs, in the order of the codes."""
    rows = np.full(count + 1, -1)  # Missing values land in the spare place.
    rows[codes] = np.arange(len(codes))
    return rows[:-1][rows[:-1] >= 0]


def is_defined(values: Any) -> Any:
    """Which rows of a result of `Variables.evaluate` the model can use."""
    return values >= 0 if values.ndim == 1 else np.isfinite(values).all(axis=0)


def in_batches(pairs: tuple[Integers, Integers], size: int) -> Iterator[tuple[Integers, Integers]]:
    """Pairs of means, some at a time, as there can be very many."""
    first, second = pairs
    for start in range(0, len(first), size):
        yield first[start : start + size], second[start : start + size]


def without_rounding(values: Floats, sizes: Floats) -> Floats:
    """Zero what cancelled in a sum of terms of these sizes: estimability rests on exact zeros."""
    return np.where(np.abs(values) <= 1e-13 * sizes, 0, values)


def with_errors(
    estimate: Estimate, values: Floats, gradients: Floats, spread: Floats | None = None
) -> Floats:
    """Two columns, the values and their delta-method errors; NaN where they are not estimable.

    Args:
        estimate: The coefficients and the covariance in use.
        values: Functions of the coefficients.
        gradients: A row for each value, in the working basis. Any further columns are a root of a
            covariance to add, as `Absorbed.split` gives.
        spread: The gradients times the covariance's root, if the caller has that already.
    """
    coordinates = estimate.coordinates
    known = np.isfinite(gradients).all(axis=1) & ~np.isnan(values)
    gradients, added = np.split(np.where(known[:, None], gradients, 0), [len(estimate.working)], 1)
    se = np.linalg.norm(gradients @ estimate.root if spread is None else spread, axis=1)
    se[se <= estimate.least_error(gradients)] = 0
    if estimate.constraint is not None:
        se[estimate.constraint.determines(coordinates.centring.original_rows(gradients))[0]] = 0
    se = np.hypot(se, np.linalg.norm(added, axis=1))
    known &= coordinates.estimable(gradients)
    return np.where(known[:, None], np.column_stack([values, se]), np.nan)
