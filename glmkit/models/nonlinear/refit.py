"""Fit a curve again under a hypothesis, and find a smaller model inside a larger one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.design.rows import MemoryRows
from glmkit.errors import GlmkitWarning, warn
from glmkit.inference.contract import Fitted
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import NullFit, Refit
from glmkit.models.nonlinear.solver import Point, Problem, Solution, least_squares, lengths
from glmkit.solvers.subspace import Subspace


@dataclass(frozen=True, eq=False)
class CurveRefit(Refit):
    """A problem and its solution, from which the search under a hypothesis sets out."""

    problem: Problem
    solution: Solution

    @property
    def limits(self) -> Floats:
        return np.column_stack(self.problem.bounds)

    def solve(self, hypothesis: Hypothesis) -> NullFit:
        best, problem = self.solution.point, self.problem.on(self._space(hypothesis))
        space, results = problem.space, list[Solution]()
        with progress.task("nls"), np.errstate(all="ignore"):
            held = space.point(best.coef[space.free])
            step = least_squares(problem.free_directions(best), best.gradient @ (best.coef - held))
            guess = np.clip(held + space.lift(step), *problem.bounds)
            starts = map(problem.at, [space.point(guess[space.free]), held])
            for start in sorted(starts, key=lambda point: point.rss):
                if start.rss < math.inf and not any(found.converged for found in results):
                    results.append(problem.solve(start))
        if not results:
            # With coefficients still free, there may be a valid fit that neither start reaches.
            return NullFit(math.inf, converged=not len(space.tied))
        found = min(results, key=lambda result: result.point.rss)
        # What remains of a search that ran off along a ridge is too small to matter to a test.
        rest = float(np.sum((found.point.gradient @ found.step) ** 2)) if len(found.step) else 0
        is_settled = found.converged or rest < 1e-8 * best.rss
        return NullFit(found.point.rss - best.rss, found.point.coef, is_settled)

    def score(self, hypothesis: Hypothesis, within: Hypothesis) -> float:
        coef = self.null_fit(hypothesis).point
        if coef is None:
            return math.inf
        point = self.problem.at(coef)
        gradient = self.problem.on(self._space(within)).free_directions(point)
        return float(np.sum((gradient @ least_squares(gradient, point.residuals)) ** 2))

    def _space(self, hypothesis: Hypothesis) -> Subspace:
        return self.problem.holding(hypothesis.rows, hypothesis.values, self.solution.point.norms)


def embed(small: Fitted[Any], large: Fitted[Any]) -> Hypothesis | None:
    """The restrictions that turn `large` into `small`, or None if it isn't nested in it.

    Formulas don't show that, so the large model is fitted to the small one's fitted values, which
    it must reproduce. The restrictions are exact if they are linear, and else their tangent.
    """
    inner, outer = small.solution, large.solution
    curve, coef = outer.problem.curve, outer.solution.point.coef
    own, block = (fitted.design.rows.whole("Comparing nonlinear fits") for fitted in (small, large))
    with progress.task("anova"), np.errstate(all="ignore"):
        mean, gradient = inner.problem.curve.linearise(inner.solution.point.coef, own)
        rows = MemoryRows(replace(block, y=mean), outer.problem.rows.index)
        shared = dict(zip(inner.problem.curve.names, inner.solution.point.coef, strict=True))
        starts = [
            coef,
            *(
                np.array([shared.get(name, b) for name, b in zip(curve.names, others, strict=True)])
                for others in (coef, np.zeros_like(coef))
            ),
        ]
        problem = replace(outer.problem, rows=rows)
        # A hundredth of sigma, over all rows together, can't matter to a test.
        slack = 0.01 * math.sqrt(large.deviance / max(large.df_resid, 1))
        point = _exact_fit(problem, starts, slack**2)
        if point is None:
            return None
        tangents = least_squares(curve.linearise(point.coef, block)[1], gradient).T
    room = np.abs(np.array(problem.bounds) - point.coef) * point.norms
    if problem.undetermined(point).any() or (room <= slack).any():
        warn(
            GlmkitWarning(
                f"The smaller model, {small.report.formula}, puts a parameter of the larger on a "
                "bound or leaves one undetermined, so the p-value is only a rough guide."
            )
        )
    norms = outer.solution.point.norms
    scaled = (tangents * norms).T
    across = np.linalg.svd(scaled / lengths(scaled))[0][:, len(tangents) :].T * norms
    return Hypothesis(across, across @ point.coef)


def _exact_fit(problem: Problem, starts: list[Floats], allowed: float) -> Point | None:
    for start in map(problem.at, starts):
        if start.rss < math.inf:
            point = problem.solve(start).point
            if point.rss <= allowed + point.rounding**2:
                return point
    return None
