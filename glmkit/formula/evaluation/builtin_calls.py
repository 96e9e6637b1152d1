"""Call the formula language's own functions, which learn levels and constants at the fit."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from glmkit.arrays import Flags
from glmkit.data.columns import (
    Column,
    Factor,
    Matrix,
    Numbers,
    as_numbers,
    blanked,
    in_days,
    missing_in,
    positions_in,
)
from glmkit.data.dtypes import as_factor
from glmkit.errors import (
    DataError,
    FormulaError,
    listing,
)
from glmkit.formula.evaluation.caller_names import Captured
from glmkit.formula.evaluation.state import Environment
from glmkit.formula.evaluation.user_functions import (
    holds_columns,
)
from glmkit.formula.functions import transforms
from glmkit.formula.functions.registry import DATE_CUT, EQUAL_CUT, FUNCTIONS, Builtin
from glmkit.formula.functions.splines import Spline
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import (
    Call,
    Constant,
    Node,
    Operation,
)


class BuiltinCalls:
    """One evaluation's state, and the calls of built-in functions that read and add to it."""

    def __init__(self, environment: Environment, expression: Expression) -> None:
        self.environment, self.expression = environment, expression
        self.state = environment.begin(expression.tree)
        self.is_learning = environment.scope is not None
        # The rows that are missing for a known reason: a missing input, or the start of a lag.
        self.known_missing: Flags = np.zeros(environment.frame.size, dtype=bool)
        # The inner factors of new data that have new levels, each with the fit's levels.
        self.with_unseen: list[tuple[Factor, tuple[Any, ...]]] = []

    def _builtin(
        self, node: Call, name: str, builtin: Builtin, arguments: list[Any], given: dict[str, Any]
    ) -> Any:
        keywords = {key.replace(".", "_").lower(): value for key, value in given.items()}
        breaks = keywords.get("breaks", *arguments[1:2])
        if builtin is FUNCTIONS["cut"] and np.isscalar(breaks):
            builtin = DATE_CUT if isinstance(breaks, str) else EQUAL_CUT
        is_factor = builtin in (FUNCTIONS["factor"], FUNCTIONS["ordered"]) and len(arguments) == 1
        if is_factor and keywords.get("labels") is not None and "levels" not in keywords:
            # The labels go with the fit's levels, whichever of them new data has.
            factor = self._all_levels(node.arguments[0], FUNCTIONS["factor"].function(*arguments))
            arguments = [self._level_numbers(node, factor)]
            keywords["levels"] = range(1, len(self.state.by_node[node]) + 1)
        if builtin.kind == "aggregate" and keywords.pop("na_rm", True) is not True:
            raise FormulaError("missing values are always left out. Remove na.rm.")
        if builtin.kind not in ("rowwise", "cells") and not arguments:
            raise FormulaError(f"{name}() needs a column as its first argument, without a name.")
        if builtin.kind == "codes":
            arguments[0] = self._level_numbers(node, arguments[0])
        if builtin.kind == "reorder" and not self.is_learning:
            return FUNCTIONS["factor"].function(arguments[0])
        if builtin.kind == "reorder" and isinstance(arguments[0], Column):
            arguments[0] = self._all_levels(node.arguments[0], as_factor(arguments[0]), always=True)
        try:
            if builtin.function is transforms.poly:
                return self._polynomials(node, builtin, arguments, keywords)
            if builtin.kind in ("aggregate", "transform"):
                return self._learnt(node, builtin, arguments, keywords)
            result = builtin.function(*arguments, **keywords)
        except TypeError:
            _check_arguments(name, builtin.function, arguments, keywords)
            raise
        if builtin.kind == "lag":
            self._refuse_repeats(name)
            gaps = Numbers(np.where(self.known_missing, np.nan, 0.0))
            self.known_missing |= missing_in(builtin.function(gaps, *arguments[1:], **keywords))
        return result

    def _polynomials(
        self, node: Call, poly: Builtin, arguments: list[Any], keywords: dict[str, Any]
    ) -> Any:
        """`poly()` of one variable, or of several, which each learn for themselves."""
        given = [*itertools.takewhile(lambda value: isinstance(value, Column), arguments)]
        columns = [
            column
            for value in given
            for column in (map(Numbers, value.columns) if isinstance(value, Matrix) else [value])
        ]
        if len(columns) < 2:
            return self._learnt(node, poly, arguments, keywords)
        settings = arguments[len(given) :]
        transforms.check_products(len(columns), keywords.get("degree", [*settings, 1][0]))
        keys = [Operation("[,]", (node, Constant(j))) for j in range(len(columns))]
        return transforms.products(
            [
                self._learnt(key, poly, [column, *settings], keywords)
                for key, column in zip(keys, columns, strict=True)
            ]
        )

    def _learnt(
        self, node: Node, builtin: Builtin, arguments: list[Any], keywords: dict[str, Any]
    ) -> Any:
        """Apply a transform or an aggregate, learning it first if this is the fit."""
        column, *settings = arguments
        if not isinstance(column, Column) or holds_columns([settings, keywords]):
            raise FormulaError(
                "the first argument must be a column of the data, and the others constants. "
                "For the least or greatest of several columns, use pmin() or pmax()."
            )
        if node not in self.state.by_node:
            population = self.environment.population(column)
            keywords = {key: in_days(value) for key, value in keywords.items()}
            learnt = builtin.function(population, *map(in_days, settings), **keywords)
            if builtin.kind == "aggregate":
                self.state.constants[node] = Captured(self.expression.text, learnt)
                return learnt
            self.state.by_node[node] = learnt
        transform, values = self.state.by_node[node], as_numbers(column)
        counts = self.environment.counts
        counted_values = values if counts is None else values[counts > 0]
        if isinstance(transform, Spline) and (count := transform.outside(counted_values)):
            self.environment.note_extrapolation(self.expression.text, count)
        return transform(values)

    def _level_numbers(self, node: Call, value: Any) -> Any:
        """A factor as R's as.numeric() gives it: 1 for its first level at the fit, and so on."""
        if not isinstance(value, Factor) or value.kind != "declared":
            return value
        levels = self.state.by_node.setdefault(node, value.levels)
        numbers = value.lookup(np.add(positions_in(levels, value.levels), 1), np.nan)
        return blanked(Numbers(numbers), self._unseen_rows(value, levels))

    def _all_levels(self, node: Node, value: Any, always: bool = False) -> Any:
        """A value with the whole data's levels, for a use in which their order may matter."""
        is_needed = always or (isinstance(value, Factor) and value.kind == "declared")
        value = self.environment.with_all_levels(node, value, self.state, is_needed)
        levels = self.state.levels.get(node)
        if is_needed and levels is not None and (value.codes >= len(levels)).any():
            value = replace(value, ordered=False)  # A new level has no place in the order.
            self.with_unseen.append((value, levels))
        return value

    def _unseen_rows(self, factor: Factor, levels: tuple[Any, ...]) -> Flags:
        """The rows in a level that the fit gave no number, unless those are refused."""
        rows = (factor.under(levels).codes < 0) & (factor.codes >= 0)
        if rows.any() and self.environment.refuses_unseen:
            unseen = dict.fromkeys(factor.objects()[rows])
            raise DataError(f"the fit did not see {listing(unseen)}. It saw {listing(levels)}.")
        self.known_missing |= rows
        return rows

    def _refuse_repeats(self, name: str) -> None:
        self.environment.require_all_rows(name)
        if self.environment.counts is not None and (self.environment.counts > 1).any():
            raise FormulaError(
                f"{name}() looks at other rows, so it can't honour freq. Compute it as a column."
            )


def _check_arguments(
    name: str, function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]
) -> None:
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        raise FormulaError(
            f"{name}() can't take these arguments ({error}). It takes "
            f"{', '.join(signature.parameters) or 'none'}."
        ) from None
