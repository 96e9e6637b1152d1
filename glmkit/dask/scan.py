"""What one learning pass finds in a partition, and how the findings of two are merged."""

from __future__ import annotations

import operator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmkit.dask.aggregates import Answers, PartitionContext, Question, Unanswered
from glmkit.dask.blocks import Template
from glmkit.dask.levels import Levels
from glmkit.data.columns import Column, Factor, Matrix, missing_in
from glmkit.data.dtypes import Schema, to_column
from glmkit.data.missing import Screen, taken
from glmkit.data.row_counts import Attendance, Tally, merged
from glmkit.errors import DataError, GlmkitError, shorten
from glmkit.formula.evaluation.caller_names import Captured
from glmkit.formula.evaluation.state import Memory
from glmkit.formula.model_frame import Evaluated, Reading, Request
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import Node, Read

_MOST_WITNESSES = 32

# A variable's levels, or its labels if it is numeric. None while no row of it has been seen.
Outline = Levels | tuple[str, ...] | None


@dataclass(frozen=True)
class Stored:
    """How partitions store a column: by kind, a schema, or None if those hold only gaps."""

    schemas: dict[str, Schema | None]
    levels: Levels | None

    @staticmethod
    def of(column: Column) -> Stored:
        schema = replace(Schema.of(column), categories=())
        levels = Levels.of(column, column.codes) if isinstance(column, Factor) else None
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
class Census:
    """The findings of a pass that met no open question.

    Attributes:
        sizes: By partition, the number of rows used, if any.
        outlines: The response's, then each variable's.
        witnesses: A few rows from different partitions, if functions of the caller's are used.
    """

    attendance: Attendance
    nobs: int
    sizes: dict[int, int]
    has_trials: bool
    outlines: list[tuple[str, Outline]]
    memories: dict[Node, Memory]
    notes: list[str]
    extrapolated: dict[str, int]
    witnesses: pd.DataFrame | None

    def merge(self, later: Census) -> Census:
        witnesses = None
        if found := [rows for rows in (self.witnesses, later.witnesses) if rows is not None]:
            witnesses = pd.concat(found)
            witnesses = witnesses.iloc[:: 1 + len(witnesses) // _MOST_WITNESSES]
        pairs = zip(self.outlines, later.outlines, strict=True)
        return Census(
            self.attendance.merge(later.attendance),
            self.nobs + later.nobs,
            self.sizes | later.sizes,
            self.has_trials,
            [(name, _merged_outline(name, a, b)) for (name, a), (_, b) in pairs],
            self.memories if self.sizes else later.memories,
            list(dict.fromkeys(self.notes + later.notes)),
            merged(self.extrapolated, later.extrapolated, operator.add),
            witnesses,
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
class Findings:
    """All that a learning pass brings back.

    Attributes:
        stored: How each column is stored.
        bad_counts: The rows whose weights or counts are impossible.
        texts: The text variables, by column and by whether they are the response.
        questions: By expression, what it needs to know.
        failure: The first error, which may be due only to how a partition stores a column.
    """

    stored: dict[str, Stored] = field(default_factory=dict)
    bad_counts: dict[tuple[str, bool], Tally] = field(default_factory=dict)
    texts: dict[tuple[str, bool], Levels] = field(default_factory=dict)
    questions: dict[Node, Question] = field(default_factory=dict)
    failure: GlmkitError | None = None
    census: Census | None = None

    def merge(self, later: Findings) -> Findings:
        both = Findings(
            merged(self.stored, later.stored, Stored.merge),
            merged(self.bad_counts, later.bad_counts, operator.add),
            merged(self.texts, later.texts, Levels.merge),
            merged(self.questions, later.questions, Question.merge),
            self.failure or later.failure,
        )
        try:
            both.census = self.census.merge(later.census) if self.census and later.census else None
        except DataError as error:
            both.failure = both.failure or error
        return both


class _RecordingScreen(Screen):
    """Leaves judging to the client, whose messages can then count all the rows."""

    def __init__(self, index: pd.Index, findings: Findings) -> None:
        super().__init__(index)
        self._findings = findings

    def text(self, factor: Factor, is_response: bool) -> None:
        self._findings.texts[factor.source, is_response] = Levels.of(factor, factor.codes)

    def _refuse_counts(self, what: str, rows: Tally, whole: bool) -> None:
        self._findings.bad_counts[what, whole] = rows


@dataclass(frozen=True)
class Survey:
    """One learning pass, with what the earlier ones found.

    Attributes:
        captured: By expression, the caller's objects that it names.
        answers: To the questions so far.
        casts: What to make of the columns that partitions store in different ways.
        factors: The levels and totals of the columns that are factors.
    """

    template: Template
    captured: dict[Node, dict[str, Captured]]
    answers: Answers = field(default_factory=dict)
    casts: dict[str, Schema] = field(default_factory=dict)
    factors: dict[str, Factor] = field(default_factory=dict)

    def __call__(self, partition: pd.DataFrame, number: int) -> Findings | None:
        if not len(partition):
            return None
        findings = Findings()
        try:
            findings.census = self._count(partition, number, findings)
        except GlmkitError as error:
            findings.failure = error.with_traceback(None)
        return findings

    def cross_examine(self, findings: Findings) -> Findings:
        """Try the caller's functions on rows from different partitions, and drop those rows.

        One that needs other rows can pass for row-wise in partitions that each hold one value.
        """
        if findings.census is None or findings.census.witnesses is None:
            return findings
        # Joining rows turns categoricals with different categories into text.
        casts = {name: stored.schema for name, stored in findings.stored.items()}
        trial = replace(self, casts=casts)(findings.census.witnesses, 0)
        failure = findings.failure or (trial.failure if trial else None)
        return replace(findings, failure=failure, census=replace(findings.census, witnesses=None))

    def _count(self, partition: pd.DataFrame, number: int, findings: Findings) -> Census | None:
        request = self.template.on(partition)
        context = self._context(request, findings)
        memories: dict[Node, Memory] = {}
        tried: list[Expression] = []

        def learn(expression: Expression) -> Evaluated:
            tried.append(expression)
            memory = Memory(dict(self.captured.get(expression.tree, {})))
            if not isinstance(expression.tree, Read):
                memories[expression.tree] = memory
            try:
                return context.evaluate(expression, memory)
            except Unanswered as stop:
                findings.questions[expression.tree] = Question(stop.step, stop.share)
                raise

        try:
            reading = Reading(request, context, _RecordingScreen(partition.index, findings), learn)
        except Unanswered:
            # The others can ask in the same pass, once it is known how often each row counts.
            if request.formula.response in tried:
                for expression in expressions_of(request):
                    if expression not in tried:
                        with suppress(Unanswered):
                            learn(expression)
            return None

        n_used, left = reading.attendance.n_used, reading.left
        names = [left.name, *[variable.text for variable in request.formula.variables]]
        outlines = [_outline(column, reading) for column in (left.values, *reading.columns)]
        states = [state for memory in memories.values() for state in memory.states.values()]
        is_foreign = n_used and any(isinstance(state, Schema) for state in states)
        return Census(
            reading.attendance,
            reading.nobs,
            {number: n_used} if n_used else {},
            left.trials is not None,
            list(zip(names, outlines, strict=True)),
            memories,
            reading.notes,
            context.extrapolated,
            partition.iloc[np.flatnonzero(reading.used)[[0, -1]]] if is_foreign else None,
        )

    def _context(self, request: Request, findings: Findings) -> PartitionContext:
        columns = {}
        for name, array in request.frame.kept.items():
            column = to_column(array, name)
            if name in self.casts and self.casts[name].kind != Schema.of(column).kind:
                column = self.casts[name].cast(column, name)
            findings.stored[name] = Stored.of(column)
            if isinstance(column, Factor) and (whole := self.factors.get(name)):
                column = column.within(whole.levels)
                column.totals = whole.totals if column.levels == whole.levels else None
            columns[name] = column
        context = PartitionContext(request.frame, columns, self.answers)
        context.schema.update({name: Schema.of(column) for name, column in columns.items()})
        return context


def _outline(column: Any, reading: Reading) -> Outline:
    if isinstance(column, Factor):
        return Levels.of(column, taken(column.codes, reading.rows))
    if not reading.attendance.n_used:
        return None
    return column.labels if isinstance(column, Matrix) else ()


def expressions_of(request: Request) -> list[Expression]:
    formula = request.formula
    arguments = [a for a in request.arguments.values() if isinstance(a, Expression)]
    return [*arguments, formula.response, *formula.variables, *formula.offsets]
