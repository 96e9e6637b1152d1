"""From a formula and data to the rows of a model, and from one model's rows to another's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.dask.partitions import no_rows_of
from glmkit.dask.rows import beside
from glmkit.data.libraries import is_lazy
from glmkit.data.row_counts import Attendance, Tally, missing_cluster
from glmkit.data.snapshot import Frame
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.design.rows import MemoryRows, Rows, spread
from glmkit.errors import (
    DataError,
    DataWarning,
    FormulaError,
    GlmkitError,
    GlmkitWarning,
    check_choice,
    counted,
    shorten,
)
from glmkit.formula.evaluation.caller_names import Scope
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.evaluation.state import Context, Memory
from glmkit.formula.learning import Learning
from glmkit.formula.model_frame import Request
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.formula import Formula, fill_dots, parse_formula
from glmkit.formula.parsing.syntax import Node, Read
from glmkit.formula.recipe import Recipe
from glmkit.formula.row_arguments import Given, check_aligned, read_argument

NOT_LABELS = "cluster must be one label a row, such as a number or text."
OTHER_ROWS = "The new data must have the same rows as the fitted data."

PerRow = Callable[[BlockMatrix, Block], Floats]

_ARGUMENTS = ("weights", "freq", "offset")


@dataclass(frozen=True, eq=False)
class ModelData:
    """A model's rows, and how they were made.

    Attributes:
        recipe: What makes the same columns from new data.
        rows: The complete rows that have some weight.
        nobs: Their number, each counted `freq` times.
        n_missing: How many rows were dropped as incomplete.
        n_zero: How many were dropped for a zero weight, freq or number of trials.
        notes: Sentences for the summary.
        warnings: For the caller to give.
        sources: Where each of `weights`, `freq` and `offset` came from, if it was given.
        request: What was asked for, with the columns in use.
        positions: Where the rows are in the data, or None if all are used.
    """

    recipe: Recipe
    rows: Rows
    nobs: int
    n_missing: int
    n_zero: int
    notes: tuple[str, ...]
    warnings: tuple[GlmkitWarning, ...]
    sources: dict[str, str]
    request: Request
    positions: Integers | None

    def revised(
        self, formula: str | None = None, *, same_rows: bool = False, **changes: Any
    ) -> ModelData:
        """The data of a changed model.

        Args:
            formula: A new formula, where `.` stands for that side of the present one.
            same_rows: Keep exactly the present rows. Otherwise those come back that were dropped
                for a variable which is no longer used.
            **changes: New values for any of `data`, `weights`, `freq`, `offset` and `missing`.
        """
        old = self.request
        for option in changes:
            check_choice("option", option, ["data", *_ARGUMENTS, "missing"])
        data = changes["data"] if "data" in changes else self._lazy_data()
        frame = old.frame if data is None and "data" not in changes else _frame_of(data)
        if formula is None:
            text, parsed = old.text, parse_formula(old.text, frame.names)
        else:
            parsed = parse_formula(fill_dots(_formula_text(formula), old.formula), frame.names)
            text = str(parsed)
            # Read again, as the tidy text may mention the variables in another order.
            parsed = replace(parse_formula(text, frame.names), cautions=parsed.cautions)
        given = {what: changes.get(what, old.arguments.get(what)) for what in _ARGUMENTS}
        request = _request(text, parsed, frame, given, changes.get("missing", old.missing))
        if same_rows:
            return self._on_same_rows(request, data)
        return _model_data(request, data, self.recipe.memories)

    def column(self, spec: Any) -> pd.Series:
        """Raw values on the rows used.

        Args:
            spec: The name of any column of the data, or an array or a Series that covers either
                all the data's rows or the rows used.
        """
        return self._column("The column", spec)

    def thinned_column(self, spec: Any, count: int) -> pd.Series:
        """`column` on the rows of `rows.thinned(count)`. These are in memory even on a cluster."""
        values = self.column(spec)
        return values.iloc[spread(len(values), min(count, len(values)))]

    def clustered(self, spec: Any) -> tuple[Rows, int, str]:
        """The rows with their clusters, the number of clusters, and a label for them."""
        values = self._column("cluster", spec)
        name = "an array" if values.name is None else str(values.name)
        try:
            codes, distinct = pd.factorize(values)
        except (TypeError, NotImplementedError):
            raise DataError(NOT_LABELS) from None
        if (gaps := codes < 0).any():
            raise missing_cluster(name, Tally.of(gaps, values.index))
        block = replace(self.rows.whole("Clustering"), groups=codes)
        return MemoryRows(block, values.index), len(distinct), name

    def frame(self) -> pd.DataFrame:
        """The rows used, with all columns if they are still at hand, or else the model's."""
        return self.request.frame.to_pandas(self.positions)

    def augmented(self, design: Design, compute: PerRow, names: list[str]) -> Any:
        """`frame()` with more columns, which are computed on a design of these rows."""
        return beside(self.frame(), design.per_row(compute, names))

    def paired(self, other: ModelData, join: Callable[[Block, Block], Block]) -> Rows | None:
        """Two models' blocks of the same rows, joined. None if they can't be read side by side."""
        a, b = self.rows, other.rows
        if isinstance(a, MemoryRows) and isinstance(b, MemoryRows):
            return MemoryRows(join(a.block, b.block), a.index)
        return None

    def _lazy_data(self) -> Any:
        """The Dask frame that the rows come from, if they do."""
        return None

    def _on_same_rows(self, request: Request, data: Any) -> ModelData:
        frame = self.request.frame
        if data is not None and (is_lazy(data) or not request.frame.index.equals(frame.index)):
            raise DataError(OTHER_ROWS)
        only = np.zeros(frame.size, dtype=bool)
        only[slice(None) if self.positions is None else self.positions] = True
        return _model_data(replace(request, only=only), None, self.recipe.memories)

    def _column(self, what: str, spec: Any) -> pd.Series:
        frame, rows = self.request.frame, self.positions
        index = frame.index.copy() if rows is None else frame.index[rows]
        argument = read_argument(what, spec, frame)
        name = spec.name if isinstance(spec, pd.Series) else None
        if isinstance(argument, Expression):
            if not isinstance(argument.tree, Read):
                raise frame.not_found(argument.text)
            name = argument.text
            argument = Given(frame.array(name))
        if not argument.values.ndim:
            raise DataError(f"{what} must be a column's name or one value a row, not {spec!r}.")
        if argument.lazy is None and argument.covers(frame.index):
            values = argument.values.copy() if rows is None else argument.values[rows]
        elif argument.index is None and not argument.lazy and len(argument.values) != len(index):
            used = "" if rows is None else f", or for the {len(index):,} used"
            raise DataError(
                f"{what} has {counted(len(argument.values), 'value')}. Give one for each of the "
                f"data's {counted(frame.size, 'row')}{used}."
            )
        else:
            values, absent = argument.aligned(what, index)
            check_aligned(what, absent, True, index)
        return pd.Series(values, index=index, name=name, dtype=values.dtype)


def prepare(
    formula: Any,
    data: Any,
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    missing: str = "drop",
) -> ModelData:
    """Check a formula against data, and make the model's rows. Warnings are returned, not given.

    Args:
        formula: The formula. It may change places with `data`.
        data: A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
        weights: Precision weights: a column's name, an array, or a Series aligned by index.
        freq: How many times each row counts, given in the same ways.
        offset: A known part of the linear predictor, given in the same ways.
        missing: "drop" to leave out incomplete rows, or "raise".
    """
    if isinstance(data, str) and not isinstance(formula, str):
        formula, data = data, formula
    text, frame = _formula_text(formula), _frame_of(data)
    given = {"weights": weights, "freq": freq, "offset": offset}
    request = _request(text, parse_formula(text, frame.names), frame, given, missing)
    return _model_data(request, data, {})


def _frame_of(data: Any) -> Frame:
    """The data by column name. A Dask frame's has no rows."""
    return Frame.of(no_rows_of(data) if is_lazy(data) else data)


def _formula_text(formula: object) -> str:
    if isinstance(formula, str):
        return formula
    raise FormulaError(f"The formula must be text such as 'y ~ x', not {type(formula).__name__}.")


def _request(
    text: str, formula: Formula, frame: Frame, given: dict[str, Any], missing: str
) -> Request:
    if type(missing) is not str or missing != "drop":
        check_choice("missing", missing, ["drop", "raise"])
    arguments = {
        k: read_argument(k, value, frame) for k, value in given.items() if value is not None
    }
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


def _model_data(request: Request, data: Any, inherited: dict[Node, Memory]) -> ModelData:
    if is_lazy(data):
        from glmkit.dask.model_data import partitioned_data  # It builds on this.

        return partitioned_data(request, data, inherited)
    learning = Learning(request, inherited)
    reading, index = learning.reading, request.frame.index
    return ModelData(
        recipe=learning.recipe,
        rows=MemoryRows(learning.block, index if reading.rows is None else index[reading.rows]),
        nobs=reading.nobs,
        positions=reading.rows,
        **account(request, reading.attendance, reading.notes, learning.cautions),
    )


def account(
    request: Request, attendance: Attendance, notes: list[str], cautions: list[str]
) -> dict[str, Any]:
    """The fields of `ModelData` that say what was asked for and what was found."""
    sources = {
        k: a.text if not isinstance(a, Given) else "an array" for k, a in request.arguments.items()
    }
    cautions = [*request.formula.cautions, *cautions]
    cautions += [
        f"The . in the formula makes {source} a predictor, though it is also the {what}. If that "
        f"isn't meant, write . - {source}."
        for what, source in sources.items()
        if source in request.formula.dotted
    ]
    return {
        "n_missing": attendance.n_missing,
        "n_zero": attendance.n_zero,
        "notes": tuple(dict.fromkeys(notes)),
        "warnings": tuple(map(DataWarning, dict.fromkeys(cautions))),
        "sources": sources,
        "request": request,
    }
