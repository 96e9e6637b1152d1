"""Learn a recipe from a Dask frame: passes until nothing is left to ask, then the checks."""

from __future__ import annotations

from dataclasses import replace

from glmkit import progress
from glmkit.dask.blocks import Template
from glmkit.dask.levels import MOST_LEVELS, Levels
from glmkit.dask.partitions import Partitions
from glmkit.dask.scan import Census, Findings, Outline, Survey, expressions_of
from glmkit.data.columns import Factor, Matrix
from glmkit.data.missing import check_text, without_unused_levels
from glmkit.data.row_counts import Attendance, bad_counts, no_rows
from glmkit.errors import DataError, shorten
from glmkit.formula.evaluation.caller_names import NOT_FOUND, Captured, Scope
from glmkit.formula.evaluation.state import Context, Memory
from glmkit.formula.learning import captured_before, conclude
from glmkit.formula.model_frame import Request
from glmkit.formula.parsing.expressions import Expression
from glmkit.formula.parsing.syntax import Call, Name, Node, walk
from glmkit.formula.recipe import Recipe
from glmkit.formula.response import Response, two_classes


def learn(
    request: Request, template: Template, partitions: Partitions, inherited: dict[Node, Memory]
) -> tuple[Recipe, Census, list[str]]:
    """The recipe, the count of the rows, and sentences for warnings."""
    scope = Scope()
    captured = {
        expression.tree: callers_objects(expression, scope, captured_before(expression, inherited))
        for expression in expressions_of(request)
    }
    with progress.task("Reading the data"):
        findings = _survey(Survey(template, captured), partitions)
    census = findings.census
    assert census is not None

    schema = {name: stored.schema for name, stored in findings.stored.items()}
    context = Context(request.frame, schema, None)
    for text, count in census.extrapolated.items():
        context.note_extrapolation(text, count)
    attendance = _in_order(census.attendance, request)
    cautions = context.cautions + attendance.check(request.missing, template.only is not None)
    (name, outline), *variables = census.outlines
    if isinstance(outline, Levels):
        response = two_classes(name, outline.factor(), None)[0]
    else:
        response = Response(name, "counts" if census.has_trials else "numeric")
    columns = [_column(name, outline) for name, outline in variables]
    recipe, doubts = conclude(request, response, columns, census.memories, schema)
    return recipe, census, cautions + doubts


def callers_objects(
    expression: Expression, scope: Scope, captured: dict[str, Captured]
) -> dict[str, Captured]:
    """Add the caller's functions and constants that an expression names, for the workers."""
    nodes = list(walk(expression.tree))
    callees = [node.function for node in nodes if isinstance(node, Call)]
    for node in nodes:
        if isinstance(node, Name):
            is_called = any(node is callee for callee in callees)
            key = f"{node.text}()" if is_called else node.text
            if key not in captured and (found := scope.find(node.text, is_called)) is not NOT_FOUND:
                captured[key] = Captured(key, found)
    return captured


def _survey(survey: Survey, partitions: Partitions) -> Findings:
    passes, is_informed = 0, False
    while True:
        passes += 1
        progress.stage(f"pass {passes}")
        findings: Findings | None = partitions.reduce(
            survey, Findings.merge, finish=survey.cross_examine
        )
        if findings is None:
            raise no_rows()
        stored = findings.stored
        mixed = {name: s.schema for name, s in stored.items() if len(s.schemas) > 1}
        if mixed.keys() - survey.casts.keys():
            survey = Survey(survey.template, survey.captured, casts=survey.casts | mixed)
            continue
        factors = {
            n: s.levels.factor() for n, s in stored.items() if s.levels and not s.levels.is_cut
        }
        survey = replace(survey, factors=factors)
        if findings.failure is not None:
            if is_informed or not factors:
                raise findings.failure
            is_informed = True  # Once more, so that the message can speak of whole columns.
            continue
        for (what, whole), rows in findings.bad_counts.items():
            raise bad_counts(what, rows, whole)
        for (_, is_response), levels in findings.texts.items():
            check_text(levels.factor(), is_response)
        if not findings.questions:
            return findings
        answers = {(tree, asked.step): asked.share for tree, asked in findings.questions.items()}
        survey, is_informed = replace(survey, answers=survey.answers | answers), True


def _in_order(attendance: Attendance, request: Request) -> Attendance:
    """With the variables in the order of their evaluation, and not of the partitions."""
    texts = [expression.text for expression in expressions_of(request)]
    order = dict.fromkeys(["weights", "freq", *texts, "offset"])
    gaps, infinite, undefined = (
        {name: found[name] for name in order if name in found}
        for found in (attendance.gaps, attendance.infinite, attendance.undefined)
    )
    return attendance._replace(gaps=gaps, infinite=infinite, undefined=undefined)


def _column(name: str, outline: Outline) -> Factor | Matrix:
    if not isinstance(outline, Levels):
        return Matrix((), outline or ())
    if outline.is_cut:
        raise DataError(
            f"{shorten(name)} has more than {MOST_LEVELS:,} levels. If it is an ID, remove it."
        )
    return without_unused_levels(outline.factor(), None)
