"""Fit a GLM: choose a start, iterate, and look for a better optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import GlmkitError
from glmkit.families.response_model import ResponseModel
from glmkit.models.glm.likelihood import GlmObjective
from glmkit.models.glm.pilot import last_step, pilot_guess
from glmkit.models.glm.rivals import find_rival, may_have_rival
from glmkit.models.glm.run import Guess, begin
from glmkit.models.glm.solution import Settings, Solution
from glmkit.models.glm.start import feasible_point, first_pass
from glmkit.solvers.newton import Iteration
from glmkit.solvers.subspace import Subspace


def fit_glm(
    design: Design,
    model: ResponseModel,
    space: Subspace,
    settings: Settings,
    *,
    guess: Guess | None = None,
    start: Floats | None = None,
) -> Solution:
    """Maximise the likelihood over a subspace, from the user's `start` if there is one."""
    likelihood = GlmObjective(design, model, penalised=settings.penalised)
    # Trial steps overflow on purpose, and are then refused.
    with np.errstate(all="ignore"):
        if guess is None and start is None and settings.algorithm == "irls":
            guess = pilot_guess(design, model, space, settings)
        progress.stage("iteration 1")
        run = begin(likelihood, space, settings, guess, start)
        # So short a step changes the information of many rows by far less than its length, unless
        # a few of them hold much of it. The sample would then have misjudged it.
        if guess is not None and guess.diagonal is not None:
            ratios = (run.first.information.diagonal() / guess.diagonal)[space.free]
            if np.abs(ratios - 1).max() < 0.15:
                run.settings = replace(settings, tol=last_step(model, settings.tol))
        solution = run.solve(None if guess is None else guess.sample)
    is_stuck = not solution.converged and len(solution.history) < settings.max_iter
    if start is not None and is_stuck and solution.separation is None:
        # So far out that the information has underflowed, and no step leads back.
        fresh = fit_glm(design, model, space, settings)
        return replace(fresh, history=solution.history + fresh.history)
    if guess is None and start is None:
        return best_optimum(likelihood, space, settings, solution)
    return solution


def best_optimum(
    likelihood: GlmObjective, space: Subspace, settings: Settings, solution: Solution
) -> Solution:
    """The solution, or a better one if the likelihood has several optima."""
    is_cut_short = not solution.converged and len(solution.history) >= settings.max_iter
    if is_cut_short or not may_have_rival(likelihood, solution):
        return solution
    try:
        with np.errstate(all="ignore"):
            anchor = feasible_point(likelihood, *first_pass(likelihood, space, settings.typical))
            rival = find_rival(likelihood, solution, anchor, settings.typical)
            if rival is None:
                return solution
            other = begin(likelihood, space, settings, start=rival).solve()
    except GlmkitError:
        return solution
    if other.state.deviance >= solution.state.deviance:
        return solution
    first = Iteration(other.state.deviance, 0.0, 0, "restart", other.coef)
    return replace(other, history=(*solution.history, *(other.history or [first])))
