"""Evaluate an expression on a frame: learning at the fit, and only recalling afterwards."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glmkit.arrays import Flags, Floats
from glmkit.errors import (
    DataError,
    FormulaError,
    GlmkitError,
    counted,
    listing,
    shorten,
    suggestion,
)
from glmkit.formula.dtypes import Schema, to_column
from glmkit.formula.expression import Expression
from glmkit.formula.foreign import Foreign, column_from, holds_columns, is_unfinished
from glmkit.formula.frame import Frame
from glmkit.formula.operators import OPERATORS, elementwise
from glmkit.formula.population import MemoryPopulation, Population
from glmkit.formula.scope import NOT_FOUND, Captured, Scope, standard
from glmkit.formula.splines import Spline
from glmkit.formula.syntax import Attribute, Call, Constant, Name, Node, Operation, Read
from glmkit.formula.values import (
    Column,
    Factor,
    Numbers,
    as_numbers,
    blanked,
    missing_in,
    positions_in,
)
from glmkit.formula.vocabulary import EQUIVALENTS, FUNCTIONS, Builtin, lag

_AGGREGATE_METHODS = {"std": "sd"} | {n: n for n in ("mean", "var", "median", "min", "max", "sum")}


@dataclass
class Memory:
    """What evaluating one expression at the fit found out. It holds no rows.

    Attributes:
        captured: The caller's functions and constants, by name.
        constants: The values of the nodes that sum up a column, such as `x.mean()`.
        states: The frozen transforms, and the levels behind `as.numeric()`.
        needs_all_rows: The functions whose result for one row depends on the others.
    """

    captured: dict[str, Captured] = field(default_factory=dict)
    constants: dict[Node, Captured] = field(default_factory=dict)
    states: dict[Node, Any] = field(default_factory=dict)
    needs_all_rows: list[str] = field(default_factory=list)


class Context:
    """A frame whose columns are converted once, and cast to a fit's schema if there is one.

    Attributes:
        scope: The caller's names. None for new data, when nothing may be learnt.
        counts: How often each row counts in learning, if not once each.
        cautions: Sentences for warnings.
    """

    def __init__(self, frame: Frame, schema: dict[str, Schema], scope: Scope | None) -> None:
        self.frame, self.schema, self.scope = frame, schema, scope
        self.counts: Floats | None = None
        self.cautions: list[str] = []
        self._columns: dict[str, Column] = {}

    def read(self, name: str) -> Column:
        if (column := self._columns.get(name)) is None:
            column = to_column(self.frame.array(name), name)
            if name in self.schema:
                column = self.schema[name].cast(column, name)
            else:
                self.schema[name] = Schema.of(column)
            self._columns[name] = column
        return column

    def population(self, node: Node, column: Column, memory: Memory) -> Population:
        """The values of `node` to learn from. A frame in partitions would evaluate it on each."""
        return MemoryPopulation(as_numbers(column), self.counts)

    def evaluate(self, expression: Expression, memory: Memory) -> tuple[Column, Flags | None]:
        """An expression's column, and the rows, if any, that it made missing by itself."""
        if isinstance(expression.tree, Read):
            return self.read(expression.tree.column), None
        try:
            with np.errstate(all="ignore"):
                return _Evaluation(self, expression, memory).run()
        except GlmkitError as error:
            kind = DataError if isinstance(error, DataError) else FormulaError
            message = str(error)[0].lower() + str(error)[1:]
            raise kind(f"In {shorten(expression.text)}, {message}") from None
        except Exception as error:  # A formula can call anything.
            raise FormulaError(
                f"Can't evaluate {shorten(expression.text)}: {type(error).__name__}: "
                f"{shorten(str(error), 200)}. Check its arguments, or compute it as a column."
            ) from error


class _Evaluation:
    def __init__(self, context: Context, expression: Expression, memory: Memory) -> None:
        self.context, self.expression, self.memory = context, expression, memory
        self.is_learning = context.scope is not None
        # The rows that are missing for a known reason: a missing input, or the start of a lag.
        self.excused: Flags = np.zeros(context.frame.size, dtype=bool)

    def run(self) -> tuple[Column, Flags | None]:
        if self.memory.needs_all_rows and not self.is_learning:
            raise FormulaError(
                f"{self.memory.needs_all_rows[0]}() gives each row a value that depends on the "
                "other rows, so it would mean something else on new data. Compute it as a column "
                "before fitting, or use scale(), center(), lag() or fixed cut points."
            )
        result = self.value(self.expression.tree)
        if not isinstance(result, Column):
            if outside := [
                name for name, c in self.memory.captured.items() if not callable(c.value)
            ]:
                raise self._not_a_column(outside[0])
            raise FormulaError(
                "the result is not one value for each row. Use a column of the data."
            )
        made = missing_in(result) & ~self.excused
        return result, made if made.any() else None

    def value(self, node: Node) -> Any:
        if self.memory.constants and node in self.memory.constants:
            return self.memory.constants[node].get()
        match node:
            case Constant(value):
                return value
            case Read(name):
                column = self.context.read(name)
                self.excused |= missing_in(column)
                return column
            case Name(text):
                return self._named(text, is_called=False)
            case Attribute(owner, name):
                return self._foreign(node, getattr, [self.value(owner), name], name)
            case Operation("[]", operands):
                return self._foreign(node, operator.getitem, [*map(self.value, operands)], "[]")
            case Operation(symbol, operands):
                return OPERATORS[symbol](*[self.value(operand) for operand in operands])
            case Call():
                return self._call(node)

    def _named(self, name: str, is_called: bool) -> Any:
        captured, scope = self.memory.captured, self.context.scope
        if name not in captured and scope is not None:
            if (found := scope.find(name, is_called)) is not NOT_FOUND:
                captured[name] = Captured(name, found)
        if name in captured and not (is_called and name in FUNCTIONS and self._is_constant(name)):
            return captured[name].get()
        found = standard(name)
        if isinstance(found, Builtin) and not is_called:
            is_contrast = name[0].isupper() or name.startswith("contr.")
            found = found.function if is_contrast and len(name) > 1 else NOT_FOUND
        if found is not NOT_FOUND:
            if isinstance(found, float) and np.isnan(found):
                self.excused[:] = True
            return found
        if is_called:
            raise FormulaError(
                f"there is no function {name!r}.{suggestion(name, FUNCTIONS)} Define or import it "
                "where the model is fitted."
            )
        raise self.context.frame.not_found(name)

    def _is_constant(self, name: str) -> bool:
        captured = self.memory.captured[name]
        return not captured.is_lost and not callable(captured.value)

    def _not_a_column(self, name: str) -> FormulaError:
        remark = " A variable of that name can't stand in for one: add it to the data."
        return self.context.frame.not_found(name, remark)

    def _call(self, node: Call) -> Any:
        callee = node.function
        if isinstance(callee, Name):
            name, function = callee.text, self._named(callee.text, is_called=True)
        else:
            name, function = getattr(callee, "name", "the function"), self.value(callee)
        arguments = [self.value(argument) for argument in node.arguments]
        keywords = {key: self.value(value) for key, value in node.keywords}
        if isinstance(callee, Attribute) and isinstance(function, Foreign):
            owner = function.inputs[0]
            is_plain = isinstance(owner, Numbers) and len(function.inputs) == 1 and not keywords
            if is_plain and name in _AGGREGATE_METHODS and not arguments:
                if isinstance(self.value(callee.owner), Numbers):
                    aggregate = FUNCTIONS[_AGGREGATE_METHODS[name]]
                    return self._learnt(node, callee.owner, aggregate, [owner], {})
        if arguments and isinstance(arguments[0], Column) and not keywords:
            ours = next((b for theirs, b in EQUIVALENTS.items() if theirs is function), None)
            if ours and (ours.kind == "rowwise" or isinstance(arguments[0], Numbers)):
                function = ours
            elif isinstance(function, np.ufunc) and (len(arguments), 1) == (
                function.nin,
                function.nout,
            ):
                return elementwise(function, *arguments)
        if isinstance(function, Builtin):
            return self._builtin(node, name, function, arguments, keywords)
        return self._foreign(node, _invoke, [function, arguments, keywords], name)

    def _builtin(
        self, node: Call, name: str, builtin: Builtin, arguments: list[Any], given: dict[str, Any]
    ) -> Any:
        keywords = {key.replace(".", "_").lower(): value for key, value in given.items()}
        if builtin.kind == "aggregate" and keywords.pop("na_rm", True) is not True:
            raise FormulaError("missing values are always left out. Remove na.rm.")
        if builtin.kind == "codes" and len(arguments) == 1:
            arguments = [self._level_numbers(node, arguments[0])]
        try:
            if builtin.kind in ("aggregate", "transform") and arguments:
                return self._learnt(node, node.arguments[0], builtin, arguments, keywords)
            result = builtin.function(*arguments, **keywords)
        except TypeError:
            _check_arguments(name, builtin.function, arguments, keywords)
            raise
        if builtin.kind == "lag":
            earlier = Numbers(np.where(self.excused, np.nan, 0.0))
            self.excused |= missing_in(
                lag(earlier, *arguments[1:], k=keywords["k"])
                if "k" in keywords
                else lag(earlier, *arguments[1:])
            )
        return result

    def _learnt(
        self, node: Call, of: Node, builtin: Builtin, arguments: list[Any], keywords: dict[str, Any]
    ) -> Any:
        """Apply a transform or an aggregate, learning it first if this is the fit."""
        column, *settings = arguments
        if not isinstance(column, Column) or holds_columns([settings, keywords]):
            raise FormulaError(
                "the first argument must be a column of the data, and the others constants. "
                "For the least or greatest of several columns, use pmin() or pmax()."
            )
        if node not in self.memory.states:
            population = self.context.population(of, column, self.memory)
            learnt = builtin.function(population, *settings, **keywords)
            if builtin.kind == "aggregate":
                self.memory.constants[node] = Captured(self.expression.text, learnt)
                return learnt
            self.memory.states[node] = learnt
        transform, values = self.memory.states[node], as_numbers(column)
        if isinstance(transform, Spline) and (count := transform.outside(values)):
            self.context.cautions.append(
                f"{self.expression.text} is extrapolated past its boundary knots in "
                f"{counted(count, 'row')}, where it is unreliable. ns() continues as a line."
            )
        return transform(values)

    def _level_numbers(self, node: Call, value: Any) -> Any:
        """A factor as R's as.numeric() gives it: 1 for its first level at the fit, and so on."""
        if not isinstance(value, Factor) or value.kind != "declared":
            return value
        levels = self.memory.states.setdefault(node, value.levels)
        numbers = value.lookup(np.add(positions_in(levels, value.levels), 1), np.nan)
        if (numbers == 0).any():
            unseen = dict.fromkeys(value.objects()[numbers == 0])
            raise DataError(f"the fit did not see {listing(unseen)}. It saw {listing(levels)}.")
        return Numbers(numbers)

    def _foreign(
        self, node: Node, function: Callable[..., Any], arguments: list[Any], name: str
    ) -> Any:
        if not holds_columns(arguments):
            return function(*arguments)
        work = Foreign.of(function, arguments, name.rpartition(".")[2])
        result, size = work.run(), self.context.frame.size
        if is_unfinished(result):
            return work
        column = column_from(np.atleast_1d(result) if self._is_lone(result) else result, size)
        if column is None:
            if not self.is_learning:
                raise DataError(f"{name}() did not return one value for each new row.")
            if self.context.counts is not None:
                result = work.run_repeated(self.context.counts)
            self.memory.constants[node] = Captured(self.expression.text, result)
            return result
        if not self.is_learning or work.is_rowwise(column):
            return blanked(column, work.missing())
        for key, captured in self.memory.captured.items():
            if getattr(captured.value, "shape", (None,))[:1] == (size,):
                raise self._not_a_column(key)
        self.memory.needs_all_rows.append(name)
        self.excused |= missing_in(column)
        # A shifted or filled value comes from other rows, so its own row's gap is beside the point.
        return column if name in _FROM_OTHER_ROWS else blanked(column, work.missing())

    def _is_lone(self, result: object) -> bool:
        """Whether a row-wise function has squeezed its answer for one new row to a scalar."""
        return not self.is_learning and self.context.frame.size == 1 and np.isscalar(result)


_FROM_OTHER_ROWS = {"shift", "ffill", "bfill", "interpolate", "transform"}


def _invoke(function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> Any:
    return function(*arguments, **keywords)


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
