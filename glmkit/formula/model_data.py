"""From a formula and data to the rows of a model, and from one model's rows to another's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Flags, Floats, Integers
from glmkit.data.columns import Column, Factor, take
from glmkit.data.csv_mistakes import rounded_ids
from glmkit.data.dtypes import combined_codes, counted_codes, may_be_rounded, to_column
from glmkit.data.libraries import is_lazy
from glmkit.data.missing import MissingMask, RowCounts, RowExamples, without_unused_levels
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.design.rows import MemoryRows, Rows, beside, spread
from glmkit.errors import (
    DataError,
    DataWarning,
    GlmkitWarning,
    counted,
    listing,
    warn,
)
from glmkit.formula.evaluation.caller_names import Scope
from glmkit.formula.evaluation.state import Environment, LearntState
from glmkit.formula.model_frame import ModelFrame, learn_recipe
from glmkit.formula.parsing.syntax import Node
from glmkit.formula.recipe import Recipe
from glmkit.formula.request import Given, Request, check_aligned, read_column
from glmkit.formula.response_totals import ResponseTotals

OTHER_ROWS = "The new data must have the same rows as the fitted data."

PerRow = Callable[[BlockMatrix, Block], Floats]


@dataclass(frozen=True, eq=False)
class ModelData:
    """A model's rows, and how they were made.

    Attributes:
        recipe: What makes the same columns from new data.
        rows: The complete rows that have some weight.
        nobs: Their number, each counted `freq` times.
        n_missing: How many rows were dropped as incomplete.
        n_outside: How many `subset` left out.
        n_zero: How many were dropped for a zero weight, freq or number of trials.
        notes: Sentences for the summary.
        warnings: For the caller to give.
        sources: Where each of `weights`, `freq`, `offset` and `subset` came from, if it was given.
        request: What was asked for, with the columns in use.
        positions: Where the rows are in the data, or None if all are used.
        unfiltered: The data before `where` left rows out, if it did.
        response_totals: Those of `rows`, if an earlier pass has found them.
    """

    recipe: Recipe
    rows: Rows
    nobs: int
    n_missing: int
    n_outside: int
    n_zero: int
    notes: tuple[str, ...]
    warnings: tuple[GlmkitWarning, ...]
    sources: dict[str, str]
    request: Request
    positions: Integers | None
    unfiltered: ModelData | None = field(default=None, kw_only=True)
    response_totals: ResponseTotals | None = field(default=None, kw_only=True)

    @property
    def column_names(self) -> tuple[str, ...]:
        """The names of all the data's columns, used or not."""
        return self.request.frame.names

    def typed_column(self, name: str) -> Column:
        """A column of the data on the rows used, as a formula reads it. The rows are in memory."""
        column = to_column(self.request.frame.array(name), name)
        return column if self.positions is None else take(column, self.positions)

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

    def where(self, keep: Callable[[Block], Flags]) -> ModelData:
        """Just the rows that `keep` picks from any block. The recipe keeps all its levels."""
        assert isinstance(self.rows, MemoryRows)
        places = np.flatnonzero(keep(self.rows.block))
        block = self.rows.block.take(places)
        return replace(
            self,
            rows=MemoryRows(block, self.rows.index[places]),
            nobs=round(block.total(np.ones(block.size))),
            positions=places if self.positions is None else self.positions[places],
            unfiltered=self,
        )

    def clustered(self, spec: Any) -> tuple[Rows, int, str]:
        """The rows with their clusters, the number of clusters, and a label for them."""
        values = self._column("cluster", spec)
        codes, distinct = cluster_codes(values)
        name = check_clusters(values.name, RowExamples.of(codes < 0, values.index))
        block = replace(self.rows.whole("Clustering"), groups=codes)
        return MemoryRows(block, values.index), len(distinct), name

    def numbered(self) -> Rows:
        """The rows, numbered from 0 in `Block.groups`. Each takes `freq` numbers."""
        assert isinstance(self.rows, MemoryRows)
        return replace(self.rows, block=self.rows.block.numbered(0))

    def crossed(self, specs: list[Any]) -> Any:
        """What `clustered` takes to give a cluster for each combination of several columns."""
        return combined_codes([cluster_codes(self._column("cluster", spec))[0] for spec in specs])

    def augmented(self, design: Design, compute: PerRow, names: list[str]) -> Any:
        """The rows used, beside more columns that are computed on a design of these rows."""
        return beside(self.request.frame.to_pandas(self.positions), design.per_row(compute, names))

    def paired(self, other: ModelData, join: Callable[[Block, Block], Block]) -> Rows | None:
        """Two models' blocks of the same rows, joined. None if they can't be read side by side."""
        a, b = self.rows, other.rows
        if isinstance(a, MemoryRows) and isinstance(b, MemoryRows):
            return MemoryRows(join(a.whole("A comparison"), b.whole("A comparison")), a.index)
        return None

    def on_same_rows(self, request: Request, data: Any) -> ModelData:
        """Another model on just these rows. `data` is what the user passed again, if anything."""
        frame = self.request.frame
        if data is not None and (is_lazy(data) or not request.frame.index.equals(frame.index)):
            raise DataError(OTHER_ROWS)
        only = np.zeros(frame.size, dtype=bool)
        only[slice(None) if self.positions is None else self.positions] = True
        return data_in_memory(replace(request, only=only), self.recipe.states)

    def _column(self, what: str, spec: Any) -> pd.Series:
        frame, rows = self.request.frame, self.positions
        index = frame.index.copy() if rows is None else frame.index[rows]
        argument = read_column(what, spec, frame)
        name = spec.name if isinstance(spec, pd.Series) else None
        if isinstance(argument, str):
            name, argument = argument, Given(frame.array(argument))
        if not argument.values.ndim:
            raise DataError(f"{what} must be a column's name or one value a row, not {spec!r}.")
        if argument.values.ndim > 1:
            raise DataError(
                f"{name!r} is a matrix, and this needs one value a row. Give its columns names of "
                "their own in the data."
            )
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


def cluster_codes(values: pd.Series) -> tuple[Integers, Any]:
    """Each row's cluster as a code, -1 where it is missing, and the clusters' labels."""
    try:
        codes, distinct = counted_codes(values.values) or pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError("cluster must be one label a row, such as a number or text.") from None
    if may_be_rounded(labels := np.asarray(distinct)):
        warn(DataWarning(rounded_ids("The cluster")))
    return codes, labels


def check_clusters(name: object, missing: RowExamples) -> str:
    """Refuse rows without a cluster, and return what to call the clusters."""
    title = "an array" if name is None else str(name)
    if missing.count:
        raise DataError(
            f"The cluster ({title}) is missing in {counted(missing.count, 'row')} of the fit, such "
            f"as {listing(missing.labels)}. Fill those in, or refit without them."
        )
    return title


def data_in_memory(request: Request, inherited: dict[Node, LearntState]) -> ModelData:
    """A model's rows. `inherited` has the caller's objects that an earlier fit used."""
    index, trees = request.frame.index, [expression.tree for expression in request.expressions]
    states = {tree: LearntState.after(inherited[tree]) for tree in trees if tree in inherited}
    environment = Environment(request.frame, Scope(), states)
    values = ModelFrame(request, environment, MissingMask(index))
    environment.warnings += values.row_counts.check(request.missing, request.only is not None)
    rows = values.rows
    response, y = values.left.on(rows)
    columns = [
        without_unused_levels(c, rows) if isinstance(c, Factor) else c for c in values.columns
    ]
    recipe = learn_recipe(request, response, columns, environment)
    block = values.block(y, [column.codes for column in columns if isinstance(column, Factor)])
    labels = index if rows is None else index[rows]
    return ModelData(
        recipe=recipe,
        rows=MemoryRows(block, labels, request.frame.check_unedited),
        nobs=values.nobs,
        positions=rows,
        **common_fields(request, values.row_counts, values.notes, environment.warnings),
    )


def common_fields(
    request: Request, row_counts: RowCounts, notes: list[str], warnings: list[str]
) -> dict[str, Any]:
    """The fields of `ModelData` that say what was asked for and what was found."""
    sources = {
        k: a.text if not isinstance(a, Given) else "an array" for k, a in request.arguments.items()
    }
    warnings = [*request.formula.warnings, *warnings]
    warnings += [
        f"The . in the formula makes {source} a predictor, though it is also the {what}. If that "
        f"isn't meant, write . - {source}."
        for what, source in sources.items()
        if source in request.formula.dotted
    ]
    return {
        "n_missing": row_counts.n_missing,
        "n_outside": row_counts.n_outside,
        "n_zero": row_counts.n_zero,
        "notes": tuple(dict.fromkeys(notes)),
        "warnings": tuple(map(DataWarning, dict.fromkeys(warnings))),
        "sources": sources,
        "request": request,
    }
