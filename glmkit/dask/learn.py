"""Learn a recipe from a Dask frame: passes until every aggregate is known, then the checks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from glmkit import progress
from glmkit.dask.aggregates import MOST_LEVELS, Levels
from glmkit.dask.blocks import Template
from glmkit.dask.partitions import Partitions
from glmkit.dask.scan import Outline, PartitionSummary, Scan, ScanResult
from glmkit.data.columns import Factor, Matrix
from glmkit.data.missing import (
    RowCounts,
    bad_counts,
    no_rows,
    refuse_numbers_as_text,
    without_unused_levels,
)
from glmkit.errors import DataError, shorten
from glmkit.formula.evaluation.caller_names import Scope
from glmkit.formula.evaluation.state import Environment, LearntState
from glmkit.formula.model_frame import learn_recipe, many_classes, two_classes
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import Call, Name, Node, walk
from glmkit.formula.recipe import Recipe, Response
from glmkit.formula.request import Request


def learn(
    request: Request, template: Template, partitions: Partitions, inherited: dict[Node, LearntState]
) -> tuple[Recipe, PartitionSummary, list[str], Any]:
    """The recipe, the count of the rows, sentences for warnings, and the last pass as held."""
    states = callers_objects(request.expressions, inherited)
    with progress.task("Reading the data"):
        result, held = _scan_until_known(Scan(template, states, partitions.first_draw), partitions)
    summary = result.summary
    assert summary is not None

    schema = {name: stored.schema for name, stored in result.stored.items()}
    environment = Environment(request.frame, None, summary.states, schema)
    for text, count in summary.extrapolated.items():
        environment.note_extrapolation(text, count)
    environment.warnings += [f"In one partition alone, {it}" for it in summary.warnings.values()]
    row_counts = _in_order(summary.row_counts, request)
    environment.warnings += row_counts.check(request.missing, template.only is not None)
    (name, outline), *variables = summary.outlines
    if isinstance(outline, Levels):
        read = many_classes if request.as_classes else two_classes
        response = read(name, outline.factor(), None)[0]
    else:
        response = Response(name, "counts" if summary.has_trials else "numeric")
    columns = [_column(name, outline) for name, outline in variables]
    recipe = learn_recipe(request, response, columns, environment)
    return recipe, summary, environment.warnings, held


def callers_objects(
    expressions: Iterable[Expression], inherited: dict[Node, LearntState]
) -> dict[Node, LearntState]:
    """For the workers, each expression's state with the functions and constants that it names."""
    scope, states = Scope(), {}
    for tree in [expression.tree for expression in expressions]:
        states[tree] = state = LearntState.after(inherited.get(tree))
        callees = {id(node.function) for node in walk(tree) if isinstance(node, Call)}
        for node in walk(tree):
            if isinstance(node, Name):
                state.capture(node.text, id(node) in callees, scope)
    return states


def _scan_until_known(scan: Scan, partitions: Partitions) -> tuple[ScanResult, Any]:
    passes, knows_levels = 0, False
    while True:
        passes += 1
        progress.stage(f"pass {passes}")
        held = partitions.reduce(scan, ScanResult.merge, finish=scan.check_user_calls, hold=True)
        result: ScanResult | None = partitions.fetch(_without_rows, held)
        if result is None:
            raise no_rows()
        stored = result.stored
        mixed = {name: s.schema for name, s in stored.items() if len(s.schemas) > 1}
        if mixed.keys() - scan.casts.keys():
            scan = Scan(scan.template, scan.states, scan.draw, casts=scan.casts | mixed)
            continue
        factors = {
            n: s.levels.factor() for n, s in stored.items() if s.levels and not s.levels.is_cut
        }
        scan = replace(scan, factors=factors)
        if result.failure is not None:
            if knows_levels or not factors:
                raise result.failure
            knows_levels = True  # Once more, so that the message can speak of whole columns.
            continue
        for (what, whole), rows in result.bad_counts.items():
            raise bad_counts(what, rows, whole)
        for (_, is_response), levels in result.texts.items():
            refuse_numbers_as_text(levels.factor(), is_response)
        if not result.pending:
            return result, held
        known = {(tree, asked.step): asked.share for tree, asked in result.pending.items()}
        scan, knows_levels = replace(scan, known=scan.known | known), True


def _without_rows(result: ScanResult | None) -> ScanResult | None:
    return None if result is None else replace(result, offered={})


def _in_order(row_counts: RowCounts, request: Request) -> RowCounts:
    """With the variables in the order of their evaluation, and not of the partitions."""
    texts = [expression.text for expression in request.expressions]
    order = dict.fromkeys(["subset", "weights", "freq", *texts, "offset"])
    gaps, infinite, undefined = (
        {name: found[name] for name in order if name in found}
        for found in (row_counts.gaps, row_counts.infinite, row_counts.undefined)
    )
    return row_counts._replace(gaps=gaps, infinite=infinite, undefined=undefined)


def _column(name: str, outline: Outline) -> Factor | Matrix:
    if not isinstance(outline, Levels):
        return Matrix((), outline or ())
    if outline.is_cut:
        raise DataError(
            f"{shorten(name)} has more than {MOST_LEVELS:,} levels. If it is an ID, remove it."
        )
    return without_unused_levels(outline.factor(), None)
