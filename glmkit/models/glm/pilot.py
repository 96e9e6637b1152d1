"""Start a large GLM from the fit to a sample of its rows."""

from __future__ import annotations

import math
from dataclasses import replace

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.design.rows import MemoryRows
from glmkit.errors import GlmkitError
from glmkit.families.response_model import ResponseModel
from glmkit.models.glm.likelihood import GlmObjective
from glmkit.models.glm.run import Guess, begin, is_escaping
from glmkit.models.glm.solution import Settings
from glmkit.models.glm.start import constant_mean
from glmkit.solvers.elimination import Elimination, orthogonal_positions
from glmkit.solvers.newton import LEAST_PIVOT, TRUSTED
from glmkit.solvers.secant import approach
from glmkit.solvers.subspace import Subspace

_PILOT_ROWS = 20_000
_MOST_PILOT_ROWS = 300_000  # The sample is a copy, which must not grow with the data.
_PILOT_ROWS_PER_COLUMN = 100
_PILOT_SHARE = 1 / 8
# With this many sample rows a column, the sample's information gains over a digit a step.
_ROWS_FOR_INFORMATION = 600


def pilot_guess(
    design: Design, model: ResponseModel, space: Subspace, settings: Settings
) -> Guess | None:
    """The fit to a sample of a large design, which saves most of the full passes."""
    in_memory, count = isinstance(design.rows, MemoryRows), design.rows.count // 20
    if in_memory:
        count = min(count, _MOST_PILOT_ROWS)
    count = max(count, _PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * design.width)
    if count > _PILOT_SHARE * design.rows.count or settings.penalised is not None:
        return None
    progress.stage("start")
    sample = design.on(design.rows.thinned(count))
    rough, scale = replace(settings, max_iter=10, tol=0.3), design.rows.count / sample.rows.count
    try:
        likelihood = GlmObjective(sample, model)
        run = begin(likelihood, space, rough)
        first, fallback = run.first, None
        # Rare events put the usual start many iterations further off than a constant mean is.
        flat = constant_mean(likelihood, space, settings.typical)
        if flat is not None and likelihood.deviance(flat) < 0.9 * first.deviance:
            first = likelihood.evaluate(flat) or first
            fallback = Guess(flat, 1.5 * scale * first.deviance, likelihood)
        if run.initial.triangle.null.size:
            return fallback  # The sample may lack a level, which would then start anywhere.
        last = run.iterate(likelihood, first, rough.tol, rough.max_iter, watch=False).last
    except GlmkitError:
        return None  # The full data will raise it again, if it is more than the sample's luck.
    if not last.is_within(rough.tol) or is_escaping(likelihood, last.step):
        return fallback
    guess = Guess(last.state.coef + last.step, 1.5 * scale * last.state.deviance, likelihood)
    # On a cluster, reading the rows costs more than X'WX, so every pass should give all it can.
    if not in_memory:
        return guess
    tol = min(last_step(model, settings.tol), TRUSTED) * math.sqrt(last.dispersion)
    return _approach(GlmObjective(design, model), space, guess, last.state.information, tol)


def _approach(
    likelihood: GlmObjective, space: Subspace, guess: Guess, information: Floats, tol: float
) -> Guess:
    """Bring a sample's fit near the optimum, by its information and passes for the score alone."""
    design, coef = likelihood.design, guess.coef
    assert guess.sample is not None
    count, levels = guess.sample.design.rows.count, orthogonal_positions(design.storage, space)
    if count < _ROWS_FOR_INFORMATION * (design.width - len(levels)):
        return guess
    scale = design.rows.count / count
    diagonal = scale * information.diagonal()
    parts = Elimination.of(space.project_gram(information), levels, LEAST_PIVOT)
    if parts is None:
        return guess
    if count < _ROWS_FOR_INFORMATION * design.width:
        # The sample has few rows a level, so all rows give the levels' own information. That
        # changes with the first step, and hardly after it.
        columns = space.free[levels]
        for _ in range(2):
            score, squares = likelihood.score_and_squares(coef)
            diagonal[columns] = squares[columns]
            parts = replace(parts, squares=squares[columns] / scale)
            coef = coef + space.lift(parts.solve(space.project(score))) / scale
    solve = parts.solve
    coef = approach(
        likelihood.score, lambda score: space.lift(solve(space.project(score))) / scale, coef, tol
    )
    return replace(guess, coef=coef, diagonal=diagonal)


def last_step(model: ResponseModel, tol: float) -> float:
    """How long an exact step may be, if it is to leave the estimates within `tol`."""
    return tol if model.is_bounded else max(tol, min(100 * tol, TRUSTED))
