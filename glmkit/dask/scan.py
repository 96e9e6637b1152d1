"""What one learning pass finds in a partition, and how two such results are merged."""

from __future__ import annotations

import operator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.dask.aggregates import (
    AggregateNeeded,
    KnownAggregates,
    Levels,
    PartitionEnvironment,
    PendingAggregate,
)
from glmkit.dask.blocks import Template
from glmkit.dask.sampling import FirstDraw
from glmkit.data.columns import Column, Factor, Matrix, missing_in
from glmkit.data.dtypes import Schema, to_column
from glmkit.data.missing import MissingMask, RowCounts, RowExamples, merged, taken
from glmkit.errors import DataError, GlmkitError, shorten
from glmkit.formula.evaluation.interpreter import evaluate
from glmkit.formula.evaluation.state import LearntState
from glmkit.formula.model_frame import ModelFrame
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import Node
from glmkit.formula.request import Request
from glmkit.formula.response_totals import ResponseTotals

_MOST_TRIAL_ROWS = 32

# A variable's levels, or its labels if it is numeric. None while no row of it has been seen.
Outline = Levels | tuple[str, ...] | None


@dataclass(frozen=True)
class Stored:
    """How partitions store a column: by kind, a schema, or None if those hold only gaps."""

    schemas: dict[str, Schema | None]
    levels: Levels | None

    @staticmethod
    def of(column: Column, keep_all: bool) -> Stored:
        schema = replace(Schema.of(column), categories=())
        levels = Levels.of(column, column.codes, keep_all) if isinstance(column, Factor) else None
        return Stored({schema.kind: None if missing_in(column).all() else schema}, levels)

    def merge(self, later: Stored) -> Stored:
        a, b = self.levels, later.levels
        schemas = merged(self.schemas, later.schemas, lambda first, second: first or second)
        return Stored(schemas, a.merge(b) if a and b else a or b)

    @property
    def schema(self) -> Schema:
        """What the column would be in one piece."""
        found = [schema for schema in self.schemas.values() if schema]
        if len(found) > 1:
            are_numbers = {schema.kind for schema in found} == {"numbers", "logical"}
            return Schema("numbers" if are_numbers else "text")
        schema = found[0] if found else Schema("numbers")
        if schema.kind == "declared" and self.levels:
            return replace(schema, categories=self.levels.factor().levels)
        return schema


@dataclass(frozen=True)
class PartitionSummary:
    """What a pass finds once it knows every aggregate.

    Attributes:
        sizes: By partition, the number of rows used, if any.
        outlines: The response's, then each variable's.
        warnings: By the function that they are about, those of the first partition to give one.
        trial_rows: A few rows from different partitions, if functions of the caller's are used.
        response_totals: None if no row is used.
    """

    row_counts: RowCounts
    nobs: int
    sizes: dict[int, int]
    has_trials: bool
    outlines: list[tuple[str, Outline]]
    states: dict[Node, LearntState]
    notes: list[str]
    extrapolated: dict[str, int]
    warnings: dict[str, str]
    trial_rows: pd.DataFrame | None
    response_totals: ResponseTotals | None

    def merge(self, later: PartitionSummary) -> PartitionSummary:
        trial_rows = None
        if found := [rows for rows in (self.trial_rows, later.trial_rows) if rows is not None]:
            trial_rows = pd.concat(found)
            trial_rows = trial_rows.iloc[:: 1 + len(trial_rows) // _MOST_TRIAL_ROWS]
        pairs = zip(self.outlines, later.outlines, strict=True)
        own, theirs = self.response_totals, later.response_totals
        return PartitionSummary(
            self.row_counts.merge(later.row_counts),
            self.nobs + later.nobs,
            self.sizes | later.sizes,
            self.has_trials,
            [(name, _merged_outline(name, a, b)) for (name, a), (_, b) in pairs],
            self.states if self.sizes else later.states,
            list(dict.fromkeys(self.notes + later.notes)),
            merged(self.extrapolated, later.extrapolated, operator.add),
            later.warnings | self.warnings,
            trial_rows,
            own.merge(theirs) if own and theirs else own or theirs,
        )


def _merged_outline(name: str, a: Outline, b: Outline) -> Outline:
    if isinstance(a, Levels) and isinstance(b, Levels):
        return a.merge(b)
    if a is None or b is None or a == b:
        return b if a is None else a
    raise DataError(
        f"{shorten(name)} gives different kinds of column in different partitions. Make it return "
        "the same columns, of the same type, for any rows."
    )


@dataclass
class ScanResult:
    """All that a learning pass brings back.

    Attributes:
        stored: How each column is stored.
        bad_counts: The rows whose weights or counts are impossible.
        texts: The text variables, by column and by whether they are the response.
        pending: By expression, the aggregate that it needs next.
        failure: The first error, which may be due only to how a partition stores a column.
        offered: By partition, its rows for the sample. On a cluster they stay on the workers.
    """

    stored: dict[str, Stored] = field(default_factory=dict)
    bad_counts: dict[tuple[str, bool], RowExamples] = field(default_factory=dict)
    texts: dict[tuple[str, bool], Levels] = field(default_factory=dict)
    pending: dict[Node, PendingAggregate] = field(default_factory=dict)
    failure: GlmkitError | None = None
    summary: PartitionSummary | None = None
    offered: dict[int, pd.DataFrame] = field(default_factory=dict)

    def merge(self, later: ScanResult) -> ScanResult:
        both = ScanResult(
            merged(self.stored, later.stored, Stored.merge),
            merged(self.bad_counts, later.bad_counts, operator.add),
            merged(self.texts, later.texts, Levels.merge),
            merged(self.pending, later.pending, PendingAggregate.merge),
            self.failure or later.failure,
            offered=self.offered | later.offered,
        )
        try:
            both.summary = (
                self.summary.merge(later.summary) if self.summary and later.summary else None
            )
        except DataError as error:
            both.failure = both.failure or error
        return both


class _RecordingMask(MissingMask):
    """Leaves refusing to the client, whose messages can then count all the rows."""

    def __init__(self, index: pd.Index, result: ScanResult) -> None:
        super().__init__(index)
        self._result = result

    def text(self, factor: Factor, is_response: bool) -> None:
        self._result.texts[factor.source, is_response] = Levels.of(factor, factor.codes)

    def refuse_counts(self, what: str, rows: RowExamples, whole: bool) -> None:
        self._result.bad_counts[what, whole] = rows


@dataclass(frozen=True)
class Scan:
    """One learning pass, with what the earlier ones found.

    Attributes:
        states: By expression, a state with just the caller's objects that it names.
        known: The aggregates found so far.
        casts: What to make of the columns that partitions store in different ways.
        factors: The levels and totals of the columns that are factors.
    """

    template: Template
    states: dict[Node, LearntState]
    draw: FirstDraw
    known: KnownAggregates = field(default_factory=dict)
    casts: dict[str, Schema] = field(default_factory=dict)
    factors: dict[str, Factor] = field(default_factory=dict)

    def __call__(self, partition: pd.DataFrame, number: int) -> ScanResult | None:
        if not len(partition):
            return None
        result = ScanResult()
        try:
            result.summary = self._count(partition, number, result)
        except GlmkitError as error:
            result.failure = error.with_traceback(None)
        return result

    def check_user_calls(self, result: ScanResult) -> ScanResult:
        """Try the caller's functions on rows from different partitions, and drop those rows.

        One that needs other rows can pass for row-wise in partitions that each hold one value.
        """
        if result.summary is None or result.summary.trial_rows is None:
            return result
        # Joining rows turns categoricals with different categories into text.
        casts = {name: stored.schema for name, stored in result.stored.items()}
        trial = replace(self, casts=casts)(result.summary.trial_rows, 0)
        failure = result.failure or (trial.failure if trial else None)
        return replace(result, failure=failure, summary=replace(result.summary, trial_rows=None))

    def _count(
        self, partition: pd.DataFrame, number: int, result: ScanResult
    ) -> PartitionSummary | None:
        request = self.template.on(partition)
        environment = self._environment(request, result)
        try:
            values = ModelFrame(request, environment, _RecordingMask(partition.index, result))
        except AggregateNeeded:
            # Those not yet begun can ask in the same pass, if it is known how often rows count.
            counts = [request.arguments.get(what) for what in ("weights", "freq")]
            if not any(isinstance(a, Expression) and a.tree in result.pending for a in counts):
                for expression in request.expressions:
                    if environment.states[expression.tree] is self.states[expression.tree]:
                        with suppress(AggregateNeeded):
                            evaluate(expression, environment)
            return None

        n_used, left = values.row_counts.n_used, values.left
        names = [left.name, *[variable.text for variable in request.formula.variables]]
        absorbed = [variable.text for variable in request.absorbed]
        pairs = zip(names, (left.values, *values.columns), strict=True)
        outlines = [_outline(column, values, name in absorbed) for name, column in pairs]
        learnt = [item for state in environment.states.values() for item in state.by_node.values()]
        has_user_call = n_used and any(isinstance(item, Schema) for item in learnt)
        if n_used:
            places = self.draw.offered(number, n_used)
            result.offered[number] = partition.take(np.flatnonzero(values.used)[places])
        return PartitionSummary(
            values.row_counts,
            values.nobs,
            {number: n_used} if n_used else {},
            left.trials is not None,
            list(zip(names, outlines, strict=True)),
            environment.states,
            values.notes,
            environment.extrapolated,
            {text.partition(" ")[0]: text for text in environment.warnings},
            partition.iloc[np.flatnonzero(values.used)[[0, -1]]] if has_user_call else None,
            ResponseTotals.of(values) if n_used else None,
        )

    def _environment(self, request: Request, result: ScanResult) -> PartitionEnvironment:
        columns = {}
        for name, array in request.frame.kept.items():
            column = to_column(array, name)
            if name in self.casts and self.casts[name].kind != Schema.of(column).kind:
                column = self.casts[name].cast(column, name)
            result.stored[name] = Stored.of(
                column, any(name in v.columns for v in request.absorbed)
            )
            if isinstance(column, Factor) and (whole := self.factors.get(name)):
                column = column.within(whole.levels)
                column.totals = whole.totals if column.levels == whole.levels else None
            columns[name] = column
        return PartitionEnvironment(
            request.frame,
            states=dict(self.states),
            schema={name: Schema.of(column) for name, column in columns.items()},
            columns=columns,
            known=self.known,
            pending=result.pending,
        )


def _outline(column: Any, values: ModelFrame, keep_all: bool) -> Outline:
    if isinstance(column, Factor):
        return Levels.of(column, taken(column.codes, values.rows), keep_all)
    if not values.row_counts.n_used:
        return None
    return column.labels if isinstance(column, Matrix) else ()
