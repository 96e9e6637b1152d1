"""The frozen recipe that turns new data into the columns that a model was fitted on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Floats, Integers
from glmkit.data.columns import Column, Matrix, as_numbers
from glmkit.data.dtypes import Schema, as_factor, codes_in
from glmkit.data.missing import MissingMask, RowExamples, positions_of, refuse_infinite
from glmkit.data.snapshot import Frame
from glmkit.design.block import Block
from glmkit.design.layout import Layout
from glmkit.errors import DataError, DataWarning, GlmkitWarning, check_choice, listing, shorten
from glmkit.formula.evaluation.caller_names import Scope
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.evaluation.state import Environment, LearntState
from glmkit.formula.functions.contrasts import SUM
from glmkit.formula.functions.shifts import SHIFTS
from glmkit.formula.parsing.expressions import Expression, columns_of
from glmkit.formula.parsing.formula import Formula
from glmkit.formula.parsing.syntax import Node, calls, walk
from glmkit.formula.request import (
    Given,
    check_aligned,
    given_numbers,
    numbers_for,
    read_argument,
)
from glmkit.formula.term_columns import Shape, lay_out, number_slots
from glmkit.formula.ungrouped import ungrouped_shift


@dataclass(frozen=True)
class Response:
    """What the model explains.

    Attributes:
        name: The left side as written.
        kind: "binary" for a bool or a factor of two levels, "counts" for `cbind()`, and
            "classes" where the estimator asked for those.
        labels: The data's value for each class. For a binary response, failure and then success.
        empty: The classes that have no rows, and were left out.
        is_text: Whether the classes are plain text, and so merely in alphabetical order.
        is_ordered: Whether they are an ordered categorical.
    """

    name: str
    kind: Literal["numeric", "binary", "counts", "classes"]
    labels: tuple[Any, ...] | None = None
    empty: tuple[Any, ...] = ()
    is_text: bool = False
    is_ordered: bool = False

    def check_numeric(self, model: str) -> None:
        """Refuse what only a binomial model can read. True and False count as 1 and 0."""
        name = shorten(self.name)
        if self.kind == "counts":
            raise DataError(
                f"{model} takes one numeric response, and {name} has two columns. glmkit doesn't "
                "fit several responses together: fit one response at a time. If they count "
                "successes and failures, use glm()."
            )
        if self.labels is not None and tuple(self.labels) != (0, 1):
            failure, success = self.labels
            raise DataError(
                f"{model} needs a numeric response, but {name} has the classes {failure!r} and "
                f"{success!r}. Use glm(..., family='binomial'), or write "
                f"({name} == {success!r}) ~ ..."
            )


@dataclass(frozen=True)
class Variable:
    """A variable of the right side.

    Attributes:
        name: As in the layout's parts.
        columns: The columns of the data that it reads.
        levels: A factor's levels in use, in the order of their codes. None if it is numeric.
    """

    name: str
    columns: tuple[str, ...]
    levels: tuple[Any, ...] | None


@dataclass(frozen=True, eq=False)
class NewData:
    """New rows, ready for a design.

    Attributes:
        block: The complete rows. Its `y` is empty, and its offset is the sum of all offsets.
        complete: Which of the given rows are in the block.
        index: The labels of all the given rows.
        warnings: For the caller to give.
    """

    block: Block
    complete: Flags
    index: pd.Index
    warnings: tuple[GlmkitWarning, ...]


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a fit learnt about its variables, and none of its rows.

    Attributes:
        formula: The formula's text.
        layout: The design's terms and columns. With a bar in the formula, the first part's.
        response: The kind of response.
        variables: The variables that a block holds, by name.
        parsed: The formula, expanded.
        shapes: Each variable's labels and contrast.
        states: What each expression learnt, by its tree.
        schema: What each column was.
        offset_argument: `offset=` as an expression, "array" if it can't be evaluated, or None.
    """

    formula: str
    layout: Layout
    response: Response
    variables: dict[str, Variable]
    parsed: Formula
    shapes: tuple[Shape, ...]
    states: dict[Node, LearntState]
    schema: dict[str, Schema]
    offset_argument: Expression | str | None

    @property
    def expressions(self) -> list[Expression]:
        """All that is evaluated on new data: the variables and the offsets."""
        argument = [self.offset_argument] if isinstance(self.offset_argument, Expression) else []
        return [*self.parsed.variables, *self.parsed.offsets, *argument]

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that new data must hold."""
        return columns_of(self.expressions)

    @cached_property
    def slots(self) -> Mapping[str, range]:
        """Each variable's places in `Block.codes` if it is a factor, else in `Block.numbers`."""
        return number_slots(self.shapes)

    @property
    def n_numbers(self) -> int:
        """How many arrays `Block.numbers` has."""
        return sum([len(shape.labels) for shape in self.shapes if shape.contrast is None])

    @property
    def n_codes(self) -> int:
        """How many arrays `Block.codes` has."""
        return sum([shape.contrast is not None for shape in self.shapes])

    @property
    def offset_terms(self) -> tuple[str, ...]:
        return tuple([offset.text for offset in self.parsed.offsets])

    @property
    def has_offset(self) -> bool:
        return bool(self.parsed.offsets) or self.offset_argument is not None

    def sum_coded(self) -> Recipe:
        """The same terms and slots, with every factor's contrasts summing to zero."""
        # Contrasts cut to fewer columns have no equivalent: another coding is another model.
        shapes = [
            s._replace(contrast=SUM) if s.contrast and not s.contrast.width else s
            for s in self.shapes
        ]
        layout = lay_out(self.parsed.terms, self.parsed.intercept, tuple(shapes))
        return replace(self, layout=layout, shapes=tuple(shapes))

    def second_layout(self) -> Layout:
        """The columns of the part after the bar, on the same blocks. Without one, the first's."""
        part = self.parsed.second
        return self.layout if part is None else lay_out(part.terms, part.intercept, self.shapes)

    def evaluate(
        self, newdata: Any, *, unseen: str = "raise", weights: Any = None, offset: Any = None
    ) -> NewData:
        """Apply the recipe to new rows. Nothing is learnt from them.

        Args:
            newdata: A frame of any kind, a dict of columns or single values, or a Series that
                holds one row.
            unseen: "raise", or "nan" to treat a level that the fit didn't see as missing.
            weights: The new rows' precision weights.
            offset: The new rows' values for the `offset=` of the fit.
        """
        check_choice("unseen", unseen, ["raise", "nan"])
        frame = Frame.of(_as_rows(newdata))
        environment, mask = self.environment(frame), MissingMask(frame.index)
        environment.refuses_unseen = unseen == "raise"
        numbers: list[Floats] = []
        codes = []
        for expression, shape in zip(self.parsed.variables, self.shapes, strict=True):
            column, name = self._column(expression, environment), shape.name
            if (levels := self.variables[name].levels) is not None:
                codes.append(mask.codes(name, _new_codes(name, column, levels, unseen)))
                continue
            numbers += (arrays := mask.columns(name, column).columns)
            if len(arrays) != len(shape.labels):
                raise DataError(
                    f"{shorten(name)} has {len(arrays)} columns on the new data, but had "
                    f"{len(shape.labels)} in the fit. Make it return the same columns each time."
                )
        total_offset = self._offset(offset, environment, mask)
        if weights is not None:
            weights = _argument("weights", weights, environment, mask)
            mask.counts("weights", weights)
        complete = mask.complete()
        refuse_infinite(mask.infinite(complete))
        block = Block(frame.size, (*numbers,), (*codes,), np.empty(0), weights, offset=total_offset)
        if (rows := positions_of(complete)) is not None:
            block = block.take(rows)
        return NewData(block, complete, frame.index, tuple(map(DataWarning, environment.warnings)))

    def environment(self, frame: Frame) -> Environment:
        """Where expressions are evaluated on other rows, with what they learnt at the fit."""
        return Environment(frame, None, self.states, dict(self.schema))

    def evaluate_variable(
        self, expression: Expression, columns: Mapping[str, Column], size: int
    ) -> Any:
        """One variable or offset, on columns that are already of the fitted types.

        The caller first refuses an expression that `reads_other_rows`.

        Returns:
            A factor's codes, with -1 for a level that wasn't fitted; or a matrix of numbers, with
            a row for each of the variable's columns.
        """
        frame = Frame([*columns], (*columns,), pd.RangeIndex(size), None)
        environment = Environment(frame, None, self.states, columns=dict(columns))
        column = evaluate(expression, environment).column
        variable = self.variables.get(expression.text)
        if variable is not None and variable.levels is not None:
            return codes_in(variable.levels, column).astype(np.intp)
        return np.array(column.columns if isinstance(column, Matrix) else [as_numbers(column)])

    def reads_other_rows(self, expression: Expression) -> bool:
        """Whether a row's value depends on other rows, as with `lag(x)` or `x.rank()`."""
        state = self.states.get(expression.tree)
        return bool(state and state.needs_all_rows) or any(
            calls(expression.tree, name) for name in SHIFTS
        )

    def shifts_across(self, group: str) -> list[GlmkitWarning]:
        """A warning if a `lag()` or its like takes no notice of the groups that the model has."""
        for expression in [self.parsed.response, *self.expressions]:
            for node in walk(expression.tree):
                if name := ungrouped_shift(node):
                    message = (
                        f"{shorten(expression.text)} runs down all the rows, so it crosses from "
                        f"one group into the next. To stay within each, write {name}(x, 1, "
                        f"by={group}), and add time= unless the rows are in order."
                    )
                    return [DataWarning(message)]
        return []

    def check_offset(self, is_given: bool) -> None:
        """Refuse an `offset=` for new rows that the fit has no place for, or the lack of one."""
        if is_given and self.offset_argument is None:
            terms = " and ".join(self.offset_terms)
            hint = f" {terms} is computed from the new data." if terms else ""
            raise DataError(f"The model was fitted without offset=, so leave it out.{hint}")
        if not is_given and self.offset_argument == "array":
            raise DataError(
                "The fit's offset was given as an array, so it is unknown for new rows. Pass "
                "offset= with their values, or 0 for none."
            )

    def require(self, names: Iterable[str], frame: Frame) -> None:
        """Refuse new data that lacks any of these columns."""
        for name in names:
            if name not in frame.names:
                cause = str(frame.not_found(name)).removeprefix("The data")
                raise DataError(f"The new data{cause} The model needs {listing(self.columns, 12)}.")

    def _column(self, expression: Expression, environment: Environment) -> Column:
        self.require(expression.columns, environment.frame)
        column, undefined = evaluate(expression, environment)
        if undefined is not None:
            rows = RowExamples.of(undefined, environment.frame.index)
            environment.warnings.append(
                f"{shorten(expression.text)} is undefined in {rows}, so the result there is NaN."
            )
        return column

    def _offset(self, given: Any, environment: Environment, mask: MissingMask) -> Floats | None:
        """The sum of all offsets."""
        expressions, offsets = list(self.parsed.offsets), []
        self.check_offset(given is not None)
        if given is not None:
            offsets.append(_argument("offset", given, environment, mask))
        elif isinstance(self.offset_argument, Expression):
            expressions.append(self.offset_argument)
        for expression in expressions:
            values = numbers_for(expression.text, self._column(expression, environment))
            offsets.append(mask.numbers(expression.text, values))
        with np.errstate(invalid="ignore"):  # Infinite offsets are about to be refused.
            return np.sum(offsets, axis=0) if offsets else None


def _as_rows(newdata: Any) -> Any:
    if isinstance(newdata, pd.Series):
        label = 0 if newdata.name is None else newdata.name
        return pd.DataFrame(newdata.to_numpy(dtype=object)[None], [label], newdata.index)
    if isinstance(newdata, list) and newdata and all(isinstance(r, Mapping) for r in newdata):
        names = dict.fromkeys([name for row in newdata for name in row])
        return {name: [row.get(name) for row in newdata] for name in names}
    return newdata


def _argument(what: str, value: Any, environment: Environment, mask: MissingMask) -> Floats:
    argument = read_argument(what, value, environment.frame)
    if isinstance(argument, Given):
        values, absent = given_numbers(what, argument, mask.index)
        check_aligned(what, absent, True, mask.index)
    else:
        own = Environment(environment.frame, Scope(), schema=environment.schema)
        values = numbers_for(what, evaluate(argument, own).column)
    return mask.numbers(what, values)


def _new_codes(name: str, column: Column, levels: tuple[Any, ...], unseen: str) -> Integers:
    factor = as_factor(column)
    codes = codes_in(levels, factor)
    if unseen == "raise" and (strange := (codes < 0) & (factor.codes >= 0)).any():
        values = [factor.levels[code] for code in np.unique(factor.codes[strange])]
        raise DataError(
            f"{shorten(name)} has {listing(values)} in the new data, which the fit did not see. "
            f"Its levels are {listing(levels, 10)}. Pass unseen='nan' to get NaN for those rows."
        )
    return codes
