"""Evaluate an expression on a frame: learning at the fit, and only recalling afterwards."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmkit import habits
from glmkit.arrays import Flags
from glmkit.data.columns import (
    Column,
    Factor,
    Numbers,
    Times,
    blanked,
    missing_in,
)
from glmkit.data.dtypes import Schema
from glmkit.errors import (
    DataError,
    FormulaError,
    GlmkitError,
    counted,
    shorten,
    suggestion,
)
from glmkit.formula.evaluation.builtin_calls import BuiltinCalls
from glmkit.formula.evaluation.caller_names import NOT_FOUND, Captured, standard
from glmkit.formula.evaluation.state import Environment
from glmkit.formula.evaluation.user_functions import (
    FROM_OTHER_ROWS,
    UserCall,
    column_from,
    holds_columns,
    is_picked_from,
    is_unfinished,
)
from glmkit.formula.functions.operators import OPERATORS
from glmkit.formula.functions.registry import FUNCTIONS, Builtin, equivalent
from glmkit.formula.functions.stateful import SPLINES, TransformState, is_stateful
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import (
    Attribute,
    Call,
    Constant,
    Name,
    Node,
    Operation,
    Read,
    too_long,
)

_AGGREGATE_METHODS = {"std": "sd"} | {n: n for n in ("mean", "var", "median", "min", "max", "sum")}


class Evaluated(NamedTuple):
    """An expression's column, and the rows, if any, that it made missing though no input is."""

    column: Column
    undefined: Flags | None = None


def evaluate(expression: Expression, environment: Environment) -> Evaluated:
    if isinstance(expression.tree, Read):
        return Evaluated(environment.read(expression.tree.column))
    try:
        with np.errstate(all="ignore"):
            return _Evaluation(environment, expression).run()
    except GlmkitError as error:
        kind = DataError if isinstance(error, DataError) else FormulaError
        message = str(error)[:1].lower() + str(error)[1:]
        raise kind(f"In {shorten(expression.text)}, {message}") from None
    except MemoryError:
        raise FormulaError(
            f"{shorten(expression.text)} needs more memory than there is, on "
            f"{counted(environment.frame.size, 'row')}. Ask for fewer columns or levels."
        ) from None
    except RecursionError:
        raise too_long(expression.text) from None
    except Exception as error:  # A formula can call anything.
        raise FormulaError(
            f"Can't evaluate {shorten(expression.text)}: {type(error).__name__}: "
            f"{shorten(str(error).rstrip('.'), 200)}. Check its arguments, or compute it as a "
            "column."
        ) from error


class _Evaluation(BuiltinCalls):
    """Walks an expression's tree, and calls any function that isn't the formula language's."""

    def run(self) -> Evaluated:
        if self.state.needs_all_rows and not self.is_learning:
            name = self.state.needs_all_rows[0]
            raise FormulaError(
                f"{'indexing' if name == '[]' else name + '()'} gives each row a value that "
                "depends on the other rows, so it would mean something else on new data. Compute "
                "it as a column before fitting, or use scale(), center(), lag() or cut(), which "
                "keep what they learn."
            )
        result = self.value(self.expression.tree)
        if not isinstance(result, Column):
            for name, captured in self.state.captured.items():
                if not callable(captured.value):
                    raise self._not_a_column(name)
            raise FormulaError(
                "the result is not one value for each row. Use a column of the data."
            )
        undefined = missing_in(result) & ~self.known_missing
        return Evaluated(result, undefined if undefined.any() else None)

    def value(self, node: Node) -> Any:
        if self.state.constants and node in self.state.constants:
            return self.state.constants[node].get()
        match node:
            case Constant(value):
                return value
            case Read(name):
                column = self.environment.read(name)
                self.known_missing |= missing_in(column)
                return column
            case Name(text):
                return self._named(text, is_called=False)
            case Attribute(owner, name):
                value = self._all_levels(owner, self.value(owner))
                return self._user_call(node, name, getattr, [value, name], {})
            case Operation("[]", operands):
                values = list(map(self.value, operands))
                return self._user_call(node, "[]", operator.getitem, values, {})
            case Operation("<" | "<=" | ">" | ">=" as symbol, operands):
                sides = [self._all_levels(side, self._operand(side)) for side in operands]
                return OPERATORS[symbol](*sides)
            case Operation(symbol, operands):
                return OPERATORS[symbol](*map(self._operand, operands))
            case Call():
                return self._call(node)

    def _operand(self, node: Node) -> Any:
        value = self.value(node)
        # R's T and F suit raw=T, but in x * T a missing column is far more likely.
        if isinstance(node, Name) and node.text in ("T", "F") and isinstance(value, bool):
            raise self.environment.frame.not_found(node.text)
        return value

    def _named(self, name: str, is_called: bool) -> Any:
        captured = self.state.capture(name, is_called, self.environment.scope)
        found = captured.get() if captured else standard(name, is_called)
        if found is NOT_FOUND and is_called:
            if advice := habits.for_formula_function(name):
                raise FormulaError(f"there is no function {name!r}.{advice}")
            hint = suggestion(name, [*FUNCTIONS, *SPLINES])
            raise FormulaError(
                f"there is no function {name!r}.{hint} Define or import it where the model is "
                "fitted."
            )
        if found is NOT_FOUND:
            raise self.environment.frame.not_found(name)
        if isinstance(found, float) and np.isnan(found):
            self.known_missing[:] = True
        return found

    def _not_a_column(self, name: str) -> FormulaError:
        remark = " A variable of that name can't stand in for one: add it to the data."
        return self.environment.frame.not_found(name, remark)

    def _call(self, node: Call) -> Any:
        callee = node.function
        if isinstance(callee, Name):  # First, as an unknown function's arguments may mean anything.
            self._named(callee.text, is_called=True)
        arguments = [self.value(argument) for argument in node.arguments]
        keywords = {key: self.value(value) for key, value in node.keywords}
        if isinstance(callee, Name):
            name, function = callee.text, self._named(callee.text, is_called=True)
        elif isinstance(callee, Attribute):
            name, owner = callee.name, self.value(callee.owner)
            if (
                name in _AGGREGATE_METHODS
                and isinstance(owner, Numbers)
                and not (arguments or keywords)
            ):
                aggregate = FUNCTIONS[_AGGREGATE_METHODS[name]]
                return self._learnt(node, aggregate, [owner], {})
            owner = self._all_levels(callee.owner, owner)
            function = self._user_call(callee, name, getattr, [owner, name], {})
        else:
            name, function = "the function", self.value(callee)
        if not keywords:
            function = equivalent(function, arguments)
        if not isinstance(function, Builtin) or function.kind in ("codes", "cells"):
            arguments = list(map(self._all_levels, node.arguments, arguments))
            keywords = {key: self._all_levels(value, keywords[key]) for key, value in node.keywords}
        if isinstance(function, Builtin):
            return self._builtin(node, name, function, arguments, keywords)
        if is_stateful(function):
            function = self._stateful(node, name, function, arguments, keywords)
        return self._user_call(node, name, function, arguments, keywords)

    def _stateful(
        self, node: Call, name: str, transform: Any, arguments: list[Any], keywords: dict[str, Any]
    ) -> Callable[..., Any]:
        """One of formulaic's transforms as a plain function, learning first if this is the fit."""
        if node not in self.state.transforms:
            if not arguments or not isinstance(arguments[0], Numbers | Factor | Times):
                raise FormulaError(f"{name}() needs one column as its first argument.")
            self.environment.require_all_rows(name)
            learnt = TransformState()
            call = UserCall.of(learnt.learn, [transform, *arguments], keywords, name)
            call.run_on_complete(self.environment.counts)
            self.state.transforms[node] = Captured(self.expression.text, learnt)
        return functools.partial(self.state.transforms[node].get().apply, transform)

    def _user_call(
        self, node: Node, name: str, function: Any, arguments: list[Any], keywords: dict[str, Any]
    ) -> Any:
        if not holds_columns([function, arguments, keywords]):
            result = function(*arguments, **keywords)
            if self.is_learning and not callable(result):
                self.state.constants[node] = Captured(self.expression.text, result)
            return result
        work = UserCall.of(function, arguments, keywords, name.rpartition(".")[2])
        result, size = work.run(), self.environment.frame.size
        if self.is_learning and is_unfinished(result, is_picked_from(node, self.expression.tree)):
            self.state.unfinished.add(node)
        if node in self.state.unfinished or is_unfinished(result):
            return work
        column = column_from(np.atleast_1d(result) if self._is_lone(result) else result, size)
        if column is None:
            if not self.is_learning:
                raise DataError(f"{name}() did not return one value for each new row.")
            self.environment.require_all_rows(name)
            if self.environment.counts is not None:
                result = work.run_repeated(self.environment.counts)
            self.state.constants[node] = Captured(self.expression.text, result)
            return result
        if self.is_learning:
            self.state.by_node[node] = Schema.of(column)
        elif missing_in(column).all():  # Nothing then shows whether it is text or numbers.
            column = self.state.by_node[node].cast(column, name)
        if self.is_learning and work.is_own and work.only_fills(column):
            self.state.fillers.add(node)
        if node in self.state.fillers:
            work = replace(work, fills=True)
        if not self.is_learning:
            return self._on_new_rows(work, column)
        if name in ("ffill", "bfill", "interpolate") and work.gaps().any():
            self.environment.require_all_rows(name)  # Even a gap at the start of a partition.
        if work.is_own and (count := work.count_filled(column)):
            self.environment.warnings.append(
                f"{name}() gives a value in {counted(count, 'row')} where its input is missing, "
                "perhaps by accident, so such rows were dropped. To keep them, fill the input, as "
                "in f(x.fillna(0)), or compute the result as a column."
            )
        if work.is_rowwise(column):
            return blanked(column, work.missing())
        for key, captured in self.state.captured.items():
            if (
                pd.api.types.is_list_like(captured.value)
                and operator.length_hint(captured.value) == size
            ):
                raise self._not_a_column(key)
        self._refuse_repeats(name)
        self.state.needs_all_rows.append(name)
        self.known_missing |= missing_in(column)
        return column if name in FROM_OTHER_ROWS else blanked(column, work.missing())

    def _on_new_rows(self, work: UserCall, column: Column) -> Column:
        """A call's result, without what it made up from the other new rows or from new levels."""
        gaps = work.gaps()
        is_borrowed = work.fills and gaps.any() and not work.is_rowwise(column)
        column = blanked(column, gaps if is_borrowed else work.missing())
        for factor, levels in self.with_unseen:
            if work.numbers_levels(factor, column):
                column = blanked(column, self._unseen_rows(factor, levels))
        return column

    def _is_lone(self, result: object) -> bool:
        """Whether a row-wise function has squeezed its answer for one new row to a scalar."""
        return not self.is_learning and self.environment.frame.size == 1 and np.isscalar(result)
