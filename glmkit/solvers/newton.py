"""Newton's method with step halving, on expected or observed information."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.models.glm.likelihood import GlmObjective, State
from glmkit.solvers.elimination import orthogonal_positions, solve_gram
from glmkit.solvers.factorise import careful_factor
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import EPSILON, solve_normal

# A step needs only a digit or two, so Cholesky serves for far worse designs than at the end.
_MOST_INFLATION = 1e12
_LEAST_PIVOT = 1e-14
_MOST_HALVINGS = 80
# Scoring converges only linearly for other links than the canonical one. Newton then takes over.
_SCORING_STEPS = 8
# Arriving within this tolerance, the last step is added without another pass.
FINISHING = 1e-6
# Along a step whose squared length in standard errors is below this, the score hardly bends.
_STRAIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, how often the step to it was halved, and the full step from it.

    It is blind if the information there has vanished in some direction, so the step says nothing
    about how far the optimum is.

    Attributes:
        shrinkage: This step's length over the last one's, where they can be compared.
        information_change: The largest relative change that the last step made in the information.
    """

    state: State
    halvings: int
    step: Floats
    is_blind: bool
    shrinkage: float = math.inf
    information_change: float = math.inf

    @cached_property
    def decrement(self) -> float:
        """The fall in deviance that the step promises: its squared length in standard errors."""
        return float(self.step @ self.state.score)


@dataclass(frozen=True, eq=False)
class Newton:
    """Minimises an objective over a subspace.

    Attributes:
        fallback: The factor of some positive definite information, for where the real one fails.
        inflation: That factor's inflation, which says how much rounding a step carries.
    """

    objective: GlmObjective
    space: Subspace
    fallback: Floats
    inflation: float

    def iterates(
        self, state: State, *, observed: bool, sample: GlmObjective | None = None
    ) -> Iterator[Iterate]:
        """The points from `state` on. It ends only when no step lowers the objective.

        A `sample` of the rows improves the long steps.
        """
        taken, halvings, current = 0, 0, None
        while True:
            current = self._compared(self._aim(state, halvings), current)
            yield current
            taken += 1
            step = current.step
            if sample is not None and current.decrement > _STRAIGHT * self._dispersion(current):
                step = self._curved(current, sample)
            found = self.search(current.state, step, observed or taken >= _SCORING_STEPS)
            if found is None:
                return
            state, halvings = found

    def has_arrived(self, current: Iterate, tol: float) -> bool:
        """Whether the step is under `tol` standard errors, or lost in rounding.

        It has also arrived if the steps shrink so fast that, once this one is taken, what remains
        and what it changes in the information are both under `tol`. That saves a pass.
        """
        state = current.state
        size = abs(state.deviance)
        noise = 64 * EPSILON**2 * (state.magnitude + self.inflation * size)
        limit = tol**2 * self._dispersion(current) + noise
        can_finish = tol <= FINISHING and current.shrinkage * current.information_change <= tol
        remaining = current.decrement * (current.shrinkage**2 if can_finish else 1)
        return remaining <= limit and not current.is_blind

    def search(self, state: State, step: Floats, observed: bool) -> tuple[State, int] | None:
        """Shorten a step until it stays in range and lowers the objective."""
        promise = float(step @ state.score)
        rounding = 1e-13 * (abs(state.deviance) + state.magnitude)
        halvings = 0
        for attempt in range(_MOST_HALVINGS):
            trial = self.objective.evaluate(state.coef + step / 2.0**halvings, observed)
            if trial is not None:
                rise = trial.deviance - state.deviance
                # Near the optimum the deviance is flat to rounding, but its slope is not.
                overshoots = float(step @ trial.score) < -promise / 2
                if (rise <= rounding and not overshoots) or (rise < 0 and halvings):
                    return trial, halvings
            halvings += 1 if attempt < 10 else 4
        return None

    def _dispersion(self, current: Iterate) -> float:
        return abs(current.state.deviance) / self.objective.design.rows.count

    def _curved(self, current: Iterate, sample: GlmObjective) -> Floats:
        """The step, corrected for how the score bends along it. A sample shows most of that."""
        state, step = current.state, current.step
        share = sample.design.rows.count / self.objective.design.rows.count
        bend = sample.bend(state.coef, step) / share
        if not np.isfinite(bend).all():
            return step
        correction = self._aim(replace(state, score=bend), 0)
        return step + correction.step if correction.decrement < current.decrement / 4 else step

    def _compared(self, current: Iterate, previous: Iterate | None) -> Iterate:
        if (
            previous is None
            or current.halvings
            or current.state.observed != previous.state.observed
            or not 0 <= current.decrement < 1e-4 * previous.decrement
            or self.objective.model.is_bounded
        ):
            return current
        now, before = (
            it.state.information.diagonal()[self.space.free] for it in (current, previous)
        )
        shrinkage = math.sqrt(current.decrement / previous.decrement)
        return replace(
            current, shrinkage=shrinkage, information_change=float(np.abs(now / before - 1).max())
        )

    def _aim(self, state: State, halvings: int) -> Iterate:
        space, step = self.space, None
        score = space.project(state.score)
        if self.inflation < _MOST_INFLATION:
            gram = space.project_gram(state.information)
            step = solve_gram(gram, score, self._diagonal, _LEAST_PIVOT)
        if step is None and state.observed:
            expected = self.objective.evaluate(state.coef)
            assert expected is not None
            return self._aim(expected, halvings)
        if step is None:
            weights = self.objective.weights(state.coef)
            triangle, _ = careful_factor(self.objective.design, space, weights)
            step = triangle.solve(score) if triangle.rank == len(space.free) else None
        # Where nearly all information has underflowed, the step overflows.
        if step is not None and np.abs(step).max(initial=0) < 1e300:
            return Iterate(state, halvings, space.lift(step), False)
        return Iterate(state, halvings, space.lift(solve_normal(self.fallback, score)), True)

    @cached_property
    def _diagonal(self) -> Integers:
        return orthogonal_positions(self.objective.design.storage, self.space)
