"""A model with several linear predictors, fitted again under a hypothesis."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Floats
from glmkit.errors import FitError
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import NullFit, Refit
from glmkit.models.multipart.likelihood import Maximum, MultipartObjective
from glmkit.solvers.newton import LEAST_PIVOT, State
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import cholesky, solve_normal

# Within this rise in deviance, a refit from the full fit is taken to be on the right hill.
_NEAR = 10.0


@dataclass(frozen=True, eq=False)
class MultipartRefit(Refit):
    """Maximises on the hypothesis's subspace, with any theta estimated again.

    Attributes:
        start: Coefficients that owe nothing to the full fit.
        rival: One more start, if the likelihood so often has several maxima that all are tried.
    """

    objective: MultipartObjective
    full: Maximum
    start: Floats
    rival: Floats | None = None

    @property
    def is_separated(self) -> bool:
        return self.full.runaway is not None

    def solve(self, hypothesis: Hypothesis) -> NullFit:
        space, best = self._space(hypothesis), NullFit(math.inf, converged=False)
        for start in self._starts(space) + ([] if self.rival is None else [self.rival]):
            try:
                with self.objective.problem.design.running("refit"):
                    found = self.objective.maximise(start, space, tol=1e-6)
            except FitError:
                continue  # The likelihood is zero there, as with thresholds out of order.
            excess = found.state.deviance - self.full.state.deviance
            # As in the fit itself, that last start counts only if its maximum is finite.
            if excess < best.excess and (found.converged or start is not self.rival):
                # To pass the full fit shows that it isn't the highest maximum.
                is_sound = found.is_settled and excess > -1e-3 - found.state.rounding
                best = NullFit(excess, found.state.coef, is_sound)
            is_highest = self.objective.distribution.is_concave or excess < _NEAR
            if found.converged and is_highest and self.rival is None:
                break
        return best

    def score(self, hypothesis: Hypothesis, within: Hypothesis) -> float:
        coef = self.null_fit(hypothesis).point if hypothesis.df else None
        state = None if coef is None else self.objective.evaluate(coef)
        return math.nan if state is None else score_statistic(state, self._space(within))

    def _space(self, hypothesis: Hypothesis) -> Subspace:
        coordinates = self.objective.problem.coordinates
        rows = np.zeros((hypothesis.df, len(coordinates.names)))
        rows[:, : hypothesis.rows.shape[1]] = hypothesis.rows
        return Hypothesis(rows, hypothesis.values).within(coordinates.space, coordinates)

    def _starts(self, space: Subspace) -> list[Floats]:
        state = self.full.state
        if not self.full.converged or len(state.coef) != len(self.start):
            return [self.start, np.append(state.coef, self.start[len(state.coef) :])]
        # The best point of the subspace if the likelihood were quadratic.
        near = space.point(state.coef[space.free])
        if (upper := cholesky(space.project_gram(state.information), LEAST_PIVOT)) is not None:
            pull = space.project(state.information @ (state.coef - near))
            near = near + space.lift(solve_normal(upper, pull))
        return [near, self.start]


def score_statistic(state: State, space: Subspace) -> float:
    """U' I^-1 U over a subspace. NaN if the information there isn't positive definite."""
    upper = cholesky(space.project_gram(state.information), LEAST_PIVOT)
    score = space.project(state.score)
    return math.nan if upper is None else float(score @ solve_normal(upper, score))
