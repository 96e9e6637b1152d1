"""Fit a GLM: choose a start, iterate, and find out why if the iterations don't arrive."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.design import Design
from glmkit.errors import FitError, GlmkitError
from glmkit.families.links import POSITIVE
from glmkit.families.response_model import ResponseModel
from glmkit.models.glm.likelihood import Barrier, GlmObjective, State, row_terms
from glmkit.models.glm.separation import Separation, find_separation
from glmkit.models.glm.solution import Iteration, Settings, Solution
from glmkit.models.glm.start import InitialInformation, feasible_point, first_pass
from glmkit.solvers.factorise import safe_cholesky
from glmkit.solvers.newton import FINISHING, Iterate, Newton
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import Triangle

# Information that has shrunk by this factor along the step suggests estimates running away.
_FADED = 1e-8
_PILOT_ROWS = 20_000
_PILOT_ROWS_PER_COLUMN = 100
_PILOT_SHARE = 1 / 8
_STEPS_BEFORE_BARRIER = 20


@dataclass(frozen=True, eq=False)
class Guess:
    """Coefficients from a related fit or a `sample`, used if their deviance is under `ceiling`."""

    coef: Floats
    ceiling: float = math.inf
    sample: GlmObjective | None = None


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
            guess = _pilot(design, model, space, settings)
        progress.stage("iteration 1")
        run = _Run(likelihood, settings, *_begin(likelihood, space, settings, guess, start))
        solution = run.solve(None if guess is None else guess.sample)
    is_stuck = not solution.converged and len(solution.history) < settings.max_iter
    if start is not None and is_stuck and solution.separation is None:
        # So far out that the information has underflowed, and no step leads back.
        fresh = fit_glm(design, model, space, settings)
        return replace(fresh, history=solution.history + fresh.history)
    if guess is None and start is None and _may_have_rival(likelihood, solution):
        return _better_of_two(likelihood, space, settings, solution)
    return solution


def _may_have_rival(likelihood: GlmObjective, solution: Solution) -> bool:
    """Whether a small fit to amounts has rows where the likelihood isn't concave."""
    design, model = likelihood.design, likelihood.model
    is_amount = model.family.mean_range == POSITIVE and not model.family.discrete
    if not (is_amount and solution.converged) or design.rows.count > _PILOT_ROWS:
        return False

    def least_curvature(x: BlockMatrix, block: Block) -> float:
        eta = linear_predictor(x, block, solution.coef)
        return float(row_terms(model, block, eta, observed=True)[2].min())

    return design.reduce(least_curvature, min) < 0


def _better_of_two(
    likelihood: GlmObjective, space: Subspace, settings: Settings, solution: Solution
) -> Solution:
    """Climb again from the responses themselves, which favours the smallest of them."""
    try:
        with np.errstate(all="ignore"):
            start = first_pass(likelihood, space, 1e-9 * settings.typical)[1].regression
            rival = _Run(likelihood, settings, *_begin(likelihood, space, settings, None, start))
            other = rival.solve(None)
    except GlmkitError:
        return solution
    is_better = other.converged and other.state.deviance < (1 - 1e-9) * solution.state.deviance
    return other if is_better else solution


def _pilot(
    design: Design, model: ResponseModel, space: Subspace, settings: Settings
) -> Guess | None:
    """The fit to a sample of a large design, which saves most of the full passes."""
    count = max(_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * design.width, design.rows.count // 20)
    if count > _PILOT_SHARE * design.rows.count or settings.penalised is not None:
        return None
    progress.stage("start")
    sample = design.on(design.rows.thinned(count))
    rough = replace(settings, max_iter=10, tol=0.3)
    try:
        likelihood = GlmObjective(sample, model)
        run = _Run(likelihood, rough, *_begin(likelihood, space, rough, None, None))
        if run.initial.triangle.null.size:
            return None  # It may lack a level, which would then start anywhere.
        last = run.climb(run.newton, run.first, rough.tol, rough.max_iter, watch=False)
    except GlmkitError:
        return None  # The full data will raise it again, if it is more than the sample's luck.
    if not run.newton.has_arrived(last, rough.tol) or _is_escaping(likelihood, last.step):
        return None
    ceiling = 1.5 * last.state.deviance * design.rows.count / sample.rows.count
    return Guess(last.state.coef + last.step, ceiling, likelihood)


def _is_escaping(likelihood: GlmObjective, step: Floats) -> bool:
    """Whether rows still run off, as a rare level's can in a sample. The way back is slow."""
    design, model = likelihood.design, likelihood.model
    # An escaping row's eta moves by about 1 a step under log and logit links, and less otherwise.
    return design.reduce(lambda x, block: (model.escape(block.y) * x.times(step)).max(), max) > 0.2


def _begin(
    likelihood: GlmObjective,
    space: Subspace,
    settings: Settings,
    guess: Guess | None,
    start: Floats | None,
) -> tuple[InitialInformation, State, str]:
    """The initial information, the first valid state, and the name of any step that led there."""
    state = None if guess is None else likelihood.evaluate(guess.coef)
    if guess is not None and state is not None and state.deviance <= guess.ceiling:
        weights = likelihood.weights(state.coef)
        triangle = safe_cholesky(likelihood.design, space, state.information, weights)
        if triangle is not None and not triangle.null.size and state.total_weight > 0:
            return (
                InitialInformation.of(triangle, space, state.information, state.total_weight),
                state,
                "warm",
            )
        start = guess.coef  # Rank is decided only where no weight can have underflowed.

    observed = settings.algorithm == "newton"
    initial, starts = first_pass(likelihood, space, settings.typical)
    if start is not None:
        state = likelihood.evaluate(_into(space, initial.triangle, start), observed)
        if state is None:
            raise FitError(
                "With these starting values some means are outside the family's range. "
                "Leave out start=, and a valid start is found for you."
            )
        return initial, state, "" if guess is None else "warm"
    if settings.algorithm == "irls":
        state = likelihood.evaluate(starts.regression)
        # One row of extreme leverage can throw the first step far from the data.
        if state is not None and state.deviance <= likelihood.deviance(starts.constant):
            return initial, state, "scoring"
    state = likelihood.evaluate(feasible_point(likelihood, initial, starts), observed)
    if state is None and settings.algorithm != "irls":
        state = likelihood.evaluate(starts.regression, observed)
    if state is None:
        raise FitError(
            "No valid starting point was found: the means overflow or leave the family's range. "
            "Check that any offset is on the link's scale, as in offset(log(n)), or give start=."
        )
    return initial, state, ""


def _into(space: Subspace, triangle: Triangle, coef: Floats) -> Floats:
    return space.point(triangle.canonical(coef[space.free]))


@dataclass
class _Run:
    """One fit's iterations, and what they have found so far."""

    likelihood: GlmObjective
    settings: Settings
    initial: InitialInformation
    first: State
    first_step: str
    history: list[Iteration] = field(default_factory=list)
    separation: Separation | None = None
    checked: bool = False

    @property
    def newton(self) -> Newton:
        triangle = self.initial.triangle
        return Newton(self.likelihood, self.initial.space, triangle.upper, triangle.inflation)

    def solve(self, sample: GlmObjective | None) -> Solution:
        settings, newton, bounded = self.settings, self.newton, self.likelihood.model.is_bounded
        budget = min(settings.max_iter, _STEPS_BEFORE_BARRIER) if bounded else settings.max_iter
        last = self.climb(newton, self.first, settings.tol, budget, sample=sample)
        converged, on_boundary = newton.has_arrived(last, settings.tol), False
        at_edge = last.state.least_slack < 1e-6 * last.state.mean_slack
        if bounded and (at_edge or not converged) and len(self.history) < settings.max_iter:
            last, converged, on_boundary = self._follow_barrier(last)
        elif not converged and len(self.history) < settings.max_iter:
            # No step lowers the deviance any more: fine, if hardly any fall was promised.
            converged = newton.has_arrived(last, max(settings.tol, 1e-4))
        drift = self._drift(last) * self.likelihood.design.rows.count
        if on_boundary or not converged or drift > 1e-4:
            self._check_separation(last.state)
        converged = converged and self.separation is None
        state = last.state
        # The last step is free, and too small to disturb the covariance.
        if converged and not bounded and newton.has_arrived(last, FINISHING):
            state = replace(
                state, coef=state.coef + last.step, deviance=state.deviance - last.decrement
            )
        return Solution(
            state, self.initial, tuple(self.history),
            converged, on_boundary, self.separation,
        )  # fmt: skip

    def climb(
        self,
        newton: Newton,
        state: State,
        tol: float,
        budget: int,
        *,
        watch: bool = True,
        sample: GlmObjective | None = None,
    ) -> Iterate:
        """Iterate until the step is under `tol`, the history fills the budget, or rows escape."""
        barrier = newton.objective.barrier is not None
        observed = self.settings.algorithm == "newton" or bool(self.history)
        method, self.first_step = self.first_step, ""
        for current in newton.iterates(state, observed=observed, sample=sample):
            state = current.state
            if method:
                scale = abs(state.deviance) / newton.objective.design.rows.count
                length = math.sqrt(max(current.decrement, 0) / scale) if scale else 0.0
                self.history.append(Iteration(state.deviance, length, current.halvings, method))
            if newton.has_arrived(current, tol) or len(self.history) >= budget:
                break
            if watch and not self.checked and self._has_faded(current):
                self._check_separation(state)
                if self.separation is not None:
                    break
            method = "barrier" if barrier else "newton" if state.observed else "scoring"
            progress.stage(f"iteration {len(self.history) + 1}")
        return current

    def _has_faded(self, current: Iterate) -> bool:
        limit = _FADED * self.initial.total_weight
        if current.decrement > limit:
            return False
        return current.is_blind or current.decrement <= limit * self._drift(current)

    def _drift(self, current: Iterate) -> float:
        """The step's mean squared change in eta. It stays near 1 while rows escape."""
        moved = self.initial.triangle.upper @ current.step[self.initial.space.free]
        return float(moved @ moved) / self.initial.total_weight

    def _check_separation(self, state: State) -> None:
        model, initial = self.likelihood.model, self.initial
        can_escape = any(map(math.isinf, model.ends)) and self.likelihood.penalised is None
        if can_escape and self.separation is None:
            self.separation = find_separation(
                self.likelihood, initial.space, state.coef, initial.sizes
            )
        self.checked = True

    def _follow_barrier(self, last: Iterate) -> tuple[Iterate, bool, bool]:
        """Approach the optimum from inside. Scoring alone sticks to the first edge that it meets.

        Returns:
            The last point, whether it is the optimum, and whether it is on the boundary.
        """
        count, settings, state = self.likelihood.design.rows.count, self.settings, self.first
        unit = max(abs(state.deviance), 1e-10 * state.magnitude) / count
        reach, previous, arrived = state.mean_slack, math.inf, False
        for strength in unit * 10.0 ** -np.arange(1.0, 12.0):
            walled = replace(self.likelihood, barrier=Barrier(strength, reach))
            newton, entry = (
                replace(self.newton, objective=walled),
                walled.evaluate(state.coef, True),
            )
            if entry is None or len(self.history) >= settings.max_iter:
                return last, False, False
            tol = 0.1 * math.sqrt(strength * count / max(abs(entry.deviance), strength))
            budget = min(settings.max_iter, len(self.history) + _STEPS_BEFORE_BARRIER)
            last = self.climb(newton, entry, tol, budget, watch=False)
            previous, state = state.least_slack, last.state
            arrived = newton.has_arrived(last, 10 * tol)
            if state.least_slack < 1e-10 * reach:
                break
        # On the boundary the slack shrinks with the barrier. Inside, it settles.
        if state.least_slack < 0.7 * previous:
            return last, arrived, True
        entry = self.likelihood.evaluate(state.coef, True)
        assert entry is not None
        last = self.climb(self.newton, entry, settings.tol, settings.max_iter)
        return last, self.newton.has_arrived(last, max(settings.tol, 1e-6)), False
