"""A GLM's iterations from one start, and why they stopped if they don't converge."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from glmkit.arrays import Floats
from glmkit.errors import FitError
from glmkit.models.glm.likelihood import Barrier, GlmObjective, GlmState
from glmkit.models.glm.scoring import Scoring
from glmkit.models.glm.separation import Separation, find_separation
from glmkit.models.glm.solution import Settings, Solution
from glmkit.models.glm.start import InitialInformation, feasible_point, first_pass
from glmkit.solvers.factorise import safe_cholesky
from glmkit.solvers.newton import Iterate, Iteration, Optimum, minimise
from glmkit.solvers.subspace import Subspace

# Information that has shrunk by this factor along the step suggests estimates running away.
_FADED = 1e-8
_STEPS_BEFORE_BARRIER = 20


@dataclass(frozen=True, eq=False)
class Guess:
    """Coefficients from a related fit or a `sample`, used if their deviance is under `ceiling`.

    Attributes:
        diagonal: The information's diagonal as the start predicts it, if the coefficients have
            been brought so near that one exact step may end the fit.
    """

    coef: Floats
    ceiling: float = math.inf
    sample: GlmObjective | None = None
    diagonal: Floats | None = None


def is_escaping(likelihood: GlmObjective, step: Floats) -> bool:
    """Whether rows still run off, as a rare level's can in a sample. The way back is slow."""
    design, model = likelihood.design, likelihood.model
    # An escaping row's eta moves by about 1 a step under log and logit links, and less otherwise.
    return design.reduce(lambda x, block: (model.escape(block.y) * x.times(step)).max(), max) > 0.2


def begin(
    likelihood: GlmObjective,
    space: Subspace,
    settings: Settings,
    guess: Guess | None = None,
    start: Floats | None = None,
) -> Run:
    """A run that stands at its first valid point."""
    state = None if guess is None else likelihood.evaluate(guess.coef)
    if guess is not None and state is not None and state.deviance <= guess.ceiling:
        weights = likelihood.weights(state.coef)
        triangle = safe_cholesky(likelihood.design, space, state.information, weights)
        if triangle is not None and not triangle.null.size and state.total_weight > 0:
            initial = InitialInformation.of(triangle, space, state.information, state.total_weight)
            return Run(likelihood, settings, initial, state, "warm")
        start = guess.coef  # Rank is decided only where no weight can have underflowed.

    observed = settings.algorithm == "newton"
    initial, starts = first_pass(likelihood, space, settings.typical)
    if start is not None:
        start = space.point(initial.triangle.canonical(start[space.free]))
        state = likelihood.evaluate(start, observed)
        if state is None:
            raise FitError(
                "With these starting values some means are outside the family's range. "
                "Leave out start=, and a valid start is found for you."
            )
        return Run(likelihood, settings, initial, state, None if guess is None else "warm")
    if settings.algorithm == "irls":
        state = likelihood.evaluate(starts.regression)
        # One row of extreme leverage can throw the first step far from the data.
        if state is not None and state.deviance <= likelihood.deviance(starts.constant):
            return Run(likelihood, settings, initial, state, "scoring")
    state = likelihood.evaluate(feasible_point(likelihood, initial, starts), observed)
    if state is None and settings.algorithm != "irls":
        state = likelihood.evaluate(starts.regression, observed)
    if state is None:
        raise FitError(
            "No valid starting point was found: the means overflow or leave the family's range. "
            "Check that any offset is on the link's scale, as in offset(log(n)), or give start=."
        )
    return Run(likelihood, settings, initial, state, None)


@dataclass
class Run:
    """One fit's iterations, and what they have found so far.

    Attributes:
        first_step: The method that led to `first`, if that counts as an iteration.
        checked: Whether separation has been looked for.
    """

    likelihood: GlmObjective
    settings: Settings
    initial: InitialInformation
    first: GlmState
    first_step: str | None
    history: list[Iteration] = field(default_factory=list)
    separation: Separation | None = None
    checked: bool = False

    def solve(self, sample: GlmObjective | None = None) -> Solution:
        settings, bounded = self.settings, self.likelihood.model.is_bounded
        budget = min(settings.max_iter, _STEPS_BEFORE_BARRIER) if bounded else settings.max_iter
        found = self.iterate(self.likelihood, self.first, settings.tol, budget, sample=sample)
        last, converged, on_boundary = found.last, found.converged, False
        at_edge = last.state.least_slack < 1e-6 * last.state.mean_slack
        is_unsettled = at_edge or not last.is_within(settings.tol)
        if bounded and is_unsettled and len(self.history) < settings.max_iter:
            last, converged, on_boundary = self._follow_barrier(last)
        if on_boundary or not converged or self._still_moves(last):
            self._check_separation(last.state)
        converged = converged and self.separation is None
        state = found.state if converged and not bounded else last.state
        history = tuple(self.history)
        return Solution(state, self.initial, history, converged, on_boundary, self.separation)

    def iterate(
        self,
        likelihood: GlmObjective,
        state: GlmState,
        tol: float,
        budget: int,
        *,
        watch: bool = True,
        sample: GlmObjective | None = None,
    ) -> Optimum[GlmState]:
        """Add to the history until it holds `budget` iterations. `watch` stops at separation."""
        observed = self.settings.algorithm == "newton" or bool(self.history)
        found = minimise(
            Scoring(likelihood, self.initial, observed, sample),
            state,
            self.initial.space,
            tol=tol,
            max_iter=budget - (1 if self.first_step else len(self.history)),
            stop=self._is_separated if watch else None,
        )
        start, *steps = found.history
        if self.first_step:
            self.history.append(start._replace(method=self.first_step))
            self.first_step = None
        if likelihood.barrier is not None:
            steps = [step._replace(method="barrier") for step in steps]
        self.history += steps
        return found

    def _is_separated(self, current: Iterate[GlmState]) -> bool:
        """Look for separation once, when the information along the step has all but vanished."""
        limit = _FADED * self.initial.total_weight
        if self.checked or current.decrement > limit:
            return False
        if not current.is_reliable or current.decrement <= limit * self._drift(current):
            self._check_separation(current.state)
        return self.separation is not None

    def _still_moves(self, last: Iterate[GlmState]) -> bool:
        """Whether the last step, however short in standard errors, takes some rows far."""
        drift = self._drift(last)
        if drift * self.likelihood.design.rows.count > 1e-4:
            return True
        # Zeros beside huge counts have too little weight for that, but they do lose it.
        has_faded = last.decrement < 1e-4 * drift * self.initial.total_weight
        return has_faded and is_escaping(self.likelihood, last.step)

    def _drift(self, current: Iterate[GlmState]) -> float:
        """The step's mean squared change in eta. It stays near 1 while rows escape."""
        moved = self.initial.triangle.upper.dot(current.step[self.initial.space.free])
        return float(moved.dot(moved)) / self.initial.total_weight

    def _check_separation(self, state: GlmState) -> None:
        likelihood = self.likelihood
        can_escape = any(map(math.isinf, likelihood.model.ends)) and likelihood.penalised is None
        if can_escape and self.separation is None:
            self.separation = find_separation(likelihood, self.initial, state.coef)
        self.checked = True

    def _follow_barrier(self, last: Iterate[GlmState]) -> tuple[Iterate[GlmState], bool, bool]:
        """Approach the optimum from inside. Scoring alone sticks to the first edge that it meets.

        Returns:
            The last point, whether it is the optimum, and whether it is on the boundary.
        """
        count, settings, state = self.likelihood.design.rows.count, self.settings, self.first
        unit = max(abs(state.deviance), 1e-10 * state.magnitude) / count
        reach, previous, converged = state.mean_slack, math.inf, False
        for strength in unit * 10.0 ** -np.arange(1.0, 12.0):
            walled = replace(self.likelihood, barrier=Barrier(strength, reach))
            entry = walled.evaluate(state.coef, observed=True)
            if entry is None or len(self.history) >= settings.max_iter:
                return last, False, False
            tol = 0.1 * math.sqrt(strength * count / max(abs(entry.deviance), strength))
            budget = min(settings.max_iter, len(self.history) + _STEPS_BEFORE_BARRIER)
            last = self.iterate(walled, entry, tol, budget, watch=False).last
            previous, state, converged = state.least_slack, last.state, last.is_within(10 * tol)
            if state.least_slack < 1e-10 * reach:
                break
        # On the boundary the slack shrinks with the barrier. Inside, it settles.
        if state.least_slack < 0.7 * previous:
            return last, converged, True
        entry = self.likelihood.evaluate(state.coef, observed=True)
        assert entry is not None
        last = self.iterate(self.likelihood, entry, settings.tol, settings.max_iter).last
        return last, last.is_within(max(settings.tol, 1e-6)), False
