"""The frozen recipe that turns new data into the columns that a model was fitted on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Floats
from glmkit.data.columns import Column, Factor, Matrix, as_numbers, positions_in
from glmkit.data.dtypes import Schema, as_factor
from glmkit.data.missing import Screen, positions_of, taken
from glmkit.data.row_counts import Tally, refuse_infinite
from glmkit.data.snapshot import Frame
from glmkit.design.block import Block
from glmkit.design.layout import Layout
from glmkit.errors import DataError, DataWarning, GlmkitWarning, check_choice, listing, shorten
from glmkit.formula.evaluation.caller_names import Scope
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.evaluation.state import Context, Memory
from glmkit.formula.functions.contrasts import SUM
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.formula import Formula
from glmkit.formula.parsing.syntax import Call, Name, Node, walk
from glmkit.formula.response import Response
from glmkit.formula.row_arguments import (
    Given,
    check_aligned,
    given_numbers,
    numbers_for,
    read_argument,
)
from glmkit.formula.term_columns import Shape, lay_out, number_slots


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
        layout: The design's terms and columns.
        response: The kind of response.
        variables: The right side's variables by name, without offsets.
        parsed: The formula, expanded.
        shapes: Each variable's labels and contrast.
        memories: What each expression learnt, by its tree.
        schema: What each column was.
        offset_argument: `offset=` as an expression, "array" if it can't be evaluated, or None.
    """

    formula: str
    layout: Layout
    response: Response
    variables: dict[str, Variable]
    parsed: Formula
    shapes: tuple[Shape, ...]
    memories: dict[Node, Memory]
    schema: dict[str, Schema]
    offset_argument: Expression | str | None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that new data must hold."""
        used = [*self.parsed.variables, *self.parsed.offsets]
        if isinstance(self.offset_argument, Expression):
            used.append(self.offset_argument)
        return tuple(dict.fromkeys([name for expression in used for name in expression.columns]))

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

    def sum_coded(self) -> Layout:
        """The same terms and slots, with every factor's contrasts summing to zero."""
        # Contrasts cut to fewer columns have no equivalent: another coding is another model.
        shapes = [
            s._replace(contrast=SUM) if s.contrast and not s.contrast.width else s
            for s in self.shapes
        ]
        return lay_out(self.parsed.terms, self.parsed.intercept, tuple(shapes))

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
        context, screen = Context(frame, dict(self.schema), None), Screen(frame.index)
        numbers: list[Floats] = []
        codes = []
        for expression, shape in zip(self.parsed.variables, self.shapes, strict=True):
            column, name = self._column(expression, context, screen), shape.name
            if (levels := self.variables[name].levels) is not None:
                codes.append(screen.factor(name, _recoded(name, column, levels, unseen)).codes)
                continue
            numbers += (arrays := screen.columns(name, column))
            if len(arrays) != len(shape.labels):
                raise DataError(
                    f"{shorten(name)} has {len(arrays)} columns on the new data, but had "
                    f"{len(shape.labels)} in the fit. Make it return the same columns each time."
                )
        offsets = self._offsets(offset, context, screen)
        prior = None if weights is None else _argument("weights", weights, context, screen)
        if prior is not None:
            screen.counts("weights", prior)
        complete = screen.complete()
        refuse_infinite(screen.infinite(complete))
        rows = positions_of(complete)
        block = Block(
            int(complete.sum()),
            tuple([taken(values, rows) for values in numbers]),
            tuple([taken(values, rows) for values in codes]),
            np.empty(0),
            weights=None if prior is None else taken(prior, rows),
            offset=np.sum([taken(values, rows) for values in offsets], axis=0) if offsets else None,
        )
        return NewData(block, complete, frame.index, tuple(map(DataWarning, context.cautions)))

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
        column = evaluate(expression, Context(frame, {}, None, columns), self.state_of(expression))[
            0
        ]
        variable = self.variables.get(expression.text)
        if variable is not None and variable.levels is not None:
            factor = as_factor(column)
            return factor.lookup(positions_in(variable.levels, factor.levels), -1)
        return np.array(column.columns if isinstance(column, Matrix) else [as_numbers(column)])

    def reads_other_rows(self, expression: Expression) -> bool:
        """Whether a row's value depends on other rows, as with `lag(x)` or `x.rank()`."""
        calls = [node.function for node in walk(expression.tree) if isinstance(node, Call)]
        return bool(self.state_of(expression).needs_all_rows) or Name("lag") in calls

    def state_of(self, expression: Expression) -> Memory:
        """What an expression learnt at the fit."""
        return self.memories.get(expression.tree) or Memory()

    def columns_for(self, frame: Frame, has_offset: bool) -> list[str]:
        """The columns to read from new data, which must have them. A given offset needs none."""
        used = [*self.parsed.variables, *self.parsed.offsets]
        names = [name for e in used for name in e.columns] if has_offset else list(self.columns)
        self._require(names, frame)
        return names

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

    def _require(self, names: Iterable[str], frame: Frame) -> None:
        for name in names:
            if name not in frame.names:
                cause = str(frame.not_found(name)).removeprefix("The data")
                raise DataError(f"The new data{cause} The model needs {listing(self.columns, 12)}.")

    def _column(self, expression: Expression, context: Context, screen: Screen) -> Column:
        self._require(expression.columns, context.frame)
        column, made = evaluate(expression, context, self.state_of(expression))
        if made is not None:
            context.cautions.append(
                f"{shorten(expression.text)} is undefined in {Tally.of(made, screen.index)}, so "
                "the result there is NaN."
            )
        return column

    def _offsets(self, given: Any, context: Context, screen: Screen) -> list[Floats]:
        expressions, offsets = list(self.parsed.offsets), []
        self.check_offset(given is not None)
        if given is not None:
            offsets.append(_argument("offset", given, context, screen))
        elif isinstance(self.offset_argument, Expression):
            expressions.append(self.offset_argument)
        for expression in expressions:
            values = numbers_for(expression.text, self._column(expression, context, screen))
            offsets.append(screen.numbers(expression.text, values))
        return offsets


def _as_rows(newdata: Any) -> Any:
    if isinstance(newdata, pd.Series):
        label = 0 if newdata.name is None else newdata.name
        return pd.DataFrame(newdata.to_numpy(dtype=object)[None], [label], newdata.index)
    if isinstance(newdata, list) and newdata and all(isinstance(r, Mapping) for r in newdata):
        return pd.DataFrame(newdata)
    return newdata


def _argument(what: str, value: Any, context: Context, screen: Screen) -> Floats:
    argument = read_argument(what, value, context.frame)
    if isinstance(argument, Given):
        values, absent = given_numbers(what, argument, screen.index)
        check_aligned(what, absent, True, screen.index)
    else:
        own = Context(context.frame, context.schema, Scope())
        values = numbers_for(what, evaluate(argument, own, Memory())[0])
    return screen.numbers(what, values)


def _recoded(name: str, column: Column, levels: tuple[Any, ...], unseen: str) -> Factor:
    factor = as_factor(column)
    recoded = factor.recoded(positions_in(levels, factor.levels), levels)
    if unseen == "raise" and (strange := (recoded.codes < 0) & (factor.codes >= 0)).any():
        values = [factor.levels[code] for code in np.unique(factor.codes[strange])]
        raise DataError(
            f"{shorten(name)} has {listing(values)} in the new data, which the fit did not see. "
            f"Its levels are {listing(levels, 10)}. Pass unseen='nan' to get NaN for those rows."
        )
    return recoded
