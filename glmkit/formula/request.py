"""A model as it was asked for: its formula, its data, and the arguments that go with them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Floats
from glmkit.data.columns import Column, Factor, Times, as_numbers, missing_in
from glmkit.data.dtypes import stored_array, to_column
from glmkit.data.libraries import from_other_library, is_lazy
from glmkit.data.snapshot import Frame
from glmkit.errors import (
    DataError,
    FormulaError,
    GlmkitError,
    check_choice,
    counted,
    listing,
    shorten,
)
from glmkit.formula.evaluation.caller_names import Captured, Scope
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.evaluation.state import Environment
from glmkit.formula.functions.contrasts import Contrast
from glmkit.formula.parsing.expressions import Expression, bind, columns_of
from glmkit.formula.parsing.formula import Formula, SecondPartAs
from glmkit.formula.parsing.syntax import Read, parse_expression
from glmkit.formula.parsing.tokens import check_text


@dataclass(frozen=True, eq=False)
class Given:
    """Values from outside the data, copied.

    Attributes:
        values: A NumPy or pandas array. One without dimensions stands for every row.
        index: A Series' labels.
        lazy: A Dask Series, which stands in for both.
    """

    values: Any
    index: pd.Index | None = None
    lazy: Captured | None = None

    @staticmethod
    def of(what: str, value: Any) -> Given:
        if isinstance(value, Given):
            return value
        if is_lazy(value) and value.ndim == 1:
            return Given(np.empty(0), lazy=Captured(what, value.copy()))
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        if isinstance(value, pd.Series):
            return Given(stored_array(value).copy(), value.index.copy())
        if pd.api.types.is_scalar(value) or getattr(value, "ndim", None) == 0:
            return Given(np.array(value, dtype=object))
        value = from_other_library(value)
        if isinstance(value, np.ndarray) and value.shape[1:] == (1,):
            value = np.ravel(value)
        is_ordered = pd.api.types.is_list_like(value, allow_sets=False)
        if not is_ordered or isinstance(value, dict) or getattr(value, "ndim", 1) != 1:
            raise DataError(
                f"{what} must be a column's name, a Series or an array of one value a row, not "
                f"{shorten(repr(value))}."
            )
        try:
            return Given(stored_array(pd.Series(value)).copy())
        except (TypeError, ValueError, OverflowError, NotImplementedError):
            return Given(np.fromiter(value, object))

    def covers(self, index: pd.Index) -> bool:
        """Whether there is one value for each of these rows, in their order."""
        return len(self.values) == len(index) and (self.index is None or self.index.equals(index))

    def aligned(self, what: str, index: pd.Index) -> tuple[Any, Flags | None]:
        """One value for each label, and the labels, if any, that a Series doesn't have."""
        if self.lazy is not None:
            raise DataError(
                f"{what} is a Dask Series, but the data is in memory. Call .compute() on it, or "
                "give a column's name."
            )
        if not self.values.ndim:
            return np.full(len(index), self.values), None
        if self.index is None or self.index.equals(index):
            if len(self.values) != len(index):
                raise DataError(
                    f"{what} has {counted(len(self.values), 'value')}, but the data has "
                    f"{counted(len(index), 'row')}. Give one for each row, or a column's name."
                )
            return self.values, None
        if not self.index.is_unique or self.index.nlevels != index.nlevels:
            raise DataError(
                f"{what} is a Series whose index can't be matched to the data's: its labels "
                "repeat or are of another kind. Pass .to_numpy() to match by position."
            )
        positions = self.index.get_indexer(index)
        return pd.api.extensions.take(self.values, positions, allow_fill=True), positions < 0


@dataclass(frozen=True, eq=False)
class Request:
    """A model as it was asked for.

    Attributes:
        text: The formula's text.
        formula: The formula, expanded.
        frame: The data, keeping the columns in use.
        arguments: Those of `weights`, `freq`, `offset` and `subset` that were given.
        missing: "drop" or "raise".
        second_part: How to read what follows a bar in a formula, or None to refuse one.
        only: The rows that must be used, and no others, or None for every complete row.
        contrasts: The codings that `contrasts=` chose, by name.
        as_classes: Whether each value of the response is a class, even if it is a number.
    """

    text: str
    formula: Formula
    frame: Frame
    arguments: dict[str, Expression | Given]
    missing: str
    second_part: SecondPartAs | None
    only: Flags | None = None
    contrasts: dict[str, Contrast] = field(default_factory=dict)
    as_classes: bool = False

    @staticmethod
    def of(
        text: str,
        formula: Formula,
        frame: Frame,
        given: dict[str, Any],
        missing: str,
        second_part: SecondPartAs | None,
    ) -> Request:
        """Check the user's arguments, and take hold of the columns in use."""
        if isinstance(missing, str) and missing == "impute":
            raise GlmkitError(
                "missing='impute' is for lm() and glm(). Otherwise, fit the model "
                "to each frame of gk.impute(data), and give the fits to gk.pool()."
            )
        check_choice("missing", missing, ["drop", "raise"])
        arguments = {k: read_argument(k, v, frame) for k, v in given.items() if v is not None}
        for expression in formula.removed:
            _check_exists(expression, frame)
        read = [a for a in arguments.values() if isinstance(a, Expression)]
        names = columns_of([formula.response, *formula.variables, *formula.offsets, *read])
        return Request(text, formula, frame.keeping(names), arguments, missing, second_part)

    @property
    def absorbed(self) -> list[Expression]:
        """The factors after the bar, if only their codes are wanted."""
        part = self.formula.second if self.second_part == "factors" else None
        return [self.formula.variables[at] for term in (part.terms if part else ()) for at in term]

    @property
    def expressions(self) -> list[Expression]:
        """All that is evaluated: the arguments, the response, the variables and the offsets."""
        arguments = [a for a in self.arguments.values() if isinstance(a, Expression)]
        return [*arguments, self.formula.response, *self.formula.variables, *self.formula.offsets]


def _check_exists(removed: Expression, frame: Frame) -> None:
    """Refuse a misspelt name after a minus, which would leave the real column in the model."""
    for name in removed.columns:
        if name not in frame.names:
            raise frame.not_found(name)
    if not removed.columns:
        try:
            evaluate(removed, Environment(frame, Scope()))
        except GlmkitError as error:
            raise FormulaError(f"Can't remove {shorten(removed.text)}. {error}") from None


def read_argument(what: str, value: Any, frame: Frame) -> Expression | Given:
    """An argument as a column, an expression in columns such as "log(n)", or outside values."""
    if isinstance(value, Expression):
        return value
    is_label = isinstance(value, int | tuple) and any(
        type(label) is type(value) and label == value for label in frame.labels
    )
    if not isinstance(value, str) and not is_label:
        return Given.of(what, value)
    name = str(value)
    if name not in frame.names:
        check_text(name, what)
        try:
            expression = bind(name, parse_expression(name), frame.names)
        except FormulaError:
            if what == "subset":
                raise FormulaError(
                    f"Can't read subset={shorten(name)!r}. Write a condition on the columns, such "
                    "as \"age > 18 & sex == 'F'\"."
                ) from None
            raise frame.not_found(name) from None
        if what == "subset" and not expression.columns:
            evaluate(expression, Environment(frame, Scope()))  # Its error names the unknown word.
        if not expression.columns or isinstance(expression.tree, Read):
            raise frame.not_found(name)
        return expression
    return Expression(name, Read(name), (name,))


def read_column(what: str, spec: Any, frame: Frame) -> str | Given:
    """An argument that must be a column's name or outside values, and not an expression."""
    argument = read_argument(what, spec, frame)
    if isinstance(argument, Given):
        return argument
    if not isinstance(argument.tree, Read):
        raise frame.not_found(argument.text)
    return argument.text


def given_numbers(what: str, given: Given, index: pd.Index) -> tuple[Floats, Flags | None]:
    values, absent = given.aligned(what, index)
    return numbers_for(what, to_column(values, what)), absent


def numbers_for(what: str, column: Column) -> Floats:
    if isinstance(column, Times) and column.are_dates:
        raise DataError(f"{what} holds dates. Subtract a starting date to get durations.")
    try:
        return np.asarray(as_numbers(column))
    except GlmkitError as error:
        raise DataError(f"For {what}, {str(error)[0].lower()}{str(error)[1:]}") from None


def condition_for(what: str, column: Column) -> Floats:
    """True and False as 1 and 0. Numbers are refused, as R would take them for row numbers."""
    is_logical = isinstance(column, Factor) and column.kind == "logical"
    if not is_logical and not missing_in(column).all():
        raise DataError(
            f'{what} must be True or False for each row. Write a condition such as "x == 1", or '
            "pass a mask such as data.index.isin(labels)."
        )
    return numbers_for(what, column)


def check_aligned(what: str, absent: Flags | None, needed: Flags | bool, index: pd.Index) -> None:
    """Refuse a Series that lacks rows which would otherwise be used."""
    if absent is not None and (lacking := absent & needed).any():
        raise DataError(
            f"{what} is a Series without the labels of {counted(lacking.sum(), 'row')} of the "
            f"data, such as {listing(index[lacking][:3])}. Give it the data's index, or pass "
            ".to_numpy() to match by position."
        )
