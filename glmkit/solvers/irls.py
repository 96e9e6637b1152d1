"""Fit a GLM: choose a start, iterate, and find out why if the iterations don't arrive."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import FitError, GlmkitError
from glmkit.families.model import ResponseModel
from glmkit.solvers.factor import SAFE_INFLATION, factorise, safe_cholesky
from glmkit.solvers.likelihood import Barrier, Likelihood, State
from glmkit.solvers.newton import FINISHING, Iterate, Newton
from glmkit.solvers.separation import Separation, find_separation
from glmkit.solvers.start import Survey, feasible_point, survey_data
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import Triangle, cholesky, invert_upper

ALGORITHMS = ("irls", "fisher", "newton")

# Information that has shrunk by this factor along the step suggests estimates running away.
_FADED = 1e-8
_PILOT_ROWS = 20_000
_PILOT_ROWS_PER_COLUMN = 100
_PILOT_SHARE = 1 / 8
_STEPS_BEFORE_BARRIER = 20


@dataclass(frozen=True, eq=False)
class Settings:
    """How to iterate.

    Attributes:
        algorithm: One of `ALGORITHMS`.
        max_iter: The most iterations.
        tol: Stop when the next step is below this many standard errors.
        typical: The mean response.
        penalised: The columns of Firth's penalty, or None for maximum likelihood.
    """

    algorithm: str
    max_iter: int
    tol: float
    typical: float
    penalised: Subspace | None = None


class Record(NamedTuple):
    """One iteration: where it ended, and the length in standard errors of the step still due."""

    deviance: float
    step: float
    halvings: int
    method: str


@dataclass(frozen=True, eq=False)
class Solution:
    """A GLM's estimate in the working basis.

    Attributes:
        state: The objective at the estimate.
        survey: The rank, and the subspace without aliased columns.
        converged: Whether the optimum was reached.
        on_boundary: Whether it lies where a mean reaches the end of its range.
        separation: The evidence, if there is no optimum.
    """

    state: State
    survey: Survey
    history: tuple[Record, ...]
    converged: bool
    on_boundary: bool = False
    separation: Separation | None = None

    @property
    def coef(self) -> Floats:
        return self.state.coef

    @property
    def is_regular(self) -> bool:
        return self.converged and not self.on_boundary


@dataclass(frozen=True, eq=False)
class Guess:
    """Coefficients from a related fit or a `sample`, used if their deviance is under `ceiling`."""

    coef: Floats
    ceiling: float = math.inf
    sample: Likelihood | None = None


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
    likelihood = Likelihood(design, model, penalised=settings.penalised)
    # Trial steps overflow on purpose, and are then refused.
    with np.errstate(all="ignore"):
        if guess is None and start is None and settings.algorithm == "irls":
            guess = _pilot(design, model, space, settings)
        run = _Run(likelihood, settings, *_begin(likelihood, space, settings, guess, start))
        solution = run.solve(None if guess is None else guess.sample)
    is_stuck = not solution.converged and len(solution.history) < settings.max_iter
    if start is not None and is_stuck and solution.separation is None:
        # So far out that the information has underflowed, and no step leads back.
        fresh = fit_glm(design, model, space, settings)
        return replace(fresh, history=solution.history + fresh.history)
    return solution


def covariance_root(design: Design, model: ResponseModel, solution: Solution) -> Floats:
    """A root of the inverse expected information at the estimate."""
    likelihood, state, space = Likelihood(design, model), solution.state, solution.survey.space
    weights = likelihood.weights(state.coef)
    gram = design.gram(weights) if state.observed or solution.on_boundary else state.information
    if solution.separation and solution.survey.triangle.inflation <= SAFE_INFLATION:
        # The errors that need a Householder mean nothing here. A small ridge leaves the others.
        free = space.project_gram(gram)
        if (upper := cholesky(free + np.diag(1e-14 * free.diagonal()), 0)) is not None:
            return space.lift(invert_upper(upper))
    triangle = factorise(design, space, gram, weights)
    if triangle.rank < len(space.free):
        return np.full((design.width, len(space.free)), math.nan)
    return space.lift(triangle.inverse)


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
        likelihood = Likelihood(sample, model)
        run = _Run(likelihood, rough, *_begin(likelihood, space, rough, None, None))
        if run.survey.triangle.null.size:
            return None  # It may lack a level, which would then start anywhere.
        last = run.climb(run.newton, run.first, rough.tol, rough.max_iter, watch=False)
    except GlmkitError:
        return None  # The full data will raise it again, if it is more than the sample's luck.
    if not run.newton.has_arrived(last, rough.tol) or _is_escaping(likelihood, last.step):
        return None
    ceiling = 1.5 * last.state.deviance * design.rows.count / sample.rows.count
    return Guess(last.state.coef + last.step, ceiling, likelihood)


def _is_escaping(likelihood: Likelihood, step: Floats) -> bool:
    """Whether rows still run off, as a rare level's can in a sample. The way back is slow."""
    design, model = likelihood.design, likelihood.model
    # An escaping row's eta moves by about 1 a step under log and logit links, and less otherwise.
    return design.reduce(lambda x, block: (model.escape(block.y) * x.times(step)).max(), max) > 0.2


def _begin(
    likelihood: Likelihood,
    space: Subspace,
    settings: Settings,
    guess: Guess | None,
    start: Floats | None,
) -> tuple[Survey, State, str]:
    """The survey, the first valid state, and the name of the step that led there, if any did."""
    state = None if guess is None else likelihood.evaluate(guess.coef)
    if guess is not None and state is not None and state.deviance <= guess.ceiling:
        weights = likelihood.weights(state.coef)
        triangle = safe_cholesky(likelihood.design, space, state.information, weights)
        if triangle is not None and not triangle.null.size and state.total_weight > 0:
            return Survey.of(triangle, space, state.information, state.total_weight), state, "warm"
        start = guess.coef  # Rank is decided only where no weight can have underflowed.

    observed = settings.algorithm == "newton"
    survey, starts = survey_data(likelihood, space, settings.typical)
    if start is not None:
        state = likelihood.evaluate(_into(space, survey.triangle, start), observed)
        if state is None:
            raise FitError(
                "With these starting values some means are outside the family's range. "
                "Leave out start=, and a valid start is found for you."
            )
        return survey, state, "" if guess is None else "warm"
    if settings.algorithm == "irls":
        state = likelihood.evaluate(starts.regression)
        # One row of extreme leverage can throw the first step far from the data.
        if state is not None and state.deviance <= likelihood.deviance(starts.constant):
            return survey, state, "scoring"
    state = likelihood.evaluate(feasible_point(likelihood, survey, starts), observed)
    if state is None and settings.algorithm != "irls":
        state = likelihood.evaluate(starts.regression, observed)
    if state is None:
        raise FitError(
            "No valid starting point was found: the means overflow or leave the family's range. "
            "Check that any offset is on the link's scale, as in offset(log(n)), or give start=."
        )
    return survey, state, ""


def _into(space: Subspace, triangle: Triangle, coef: Floats) -> Floats:
    return space.point(triangle.canonical(coef[space.free]))


@dataclass
class _Run:
    """One fit's iterations, and what they have found so far."""

    likelihood: Likelihood
    settings: Settings
    survey: Survey
    first: State
    first_step: str
    history: list[Record] = field(default_factory=list)
    separation: Separation | None = None
    checked: bool = False

    @property
    def newton(self) -> Newton:
        triangle = self.survey.triangle
        return Newton(self.likelihood, self.survey.space, triangle.upper, triangle.inflation)

    def solve(self, sample: Likelihood | None) -> Solution:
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
            state, self.survey, tuple(self.history),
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
        sample: Likelihood | None = None,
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
                self.history.append(Record(state.deviance, length, current.halvings, method))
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
        limit = _FADED * self.survey.total_weight
        if current.decrement > limit:
            return False
        return current.is_blind or current.decrement <= limit * self._drift(current)

    def _drift(self, current: Iterate) -> float:
        """The step's mean squared change in eta. It stays near 1 while rows escape."""
        moved = self.survey.triangle.upper @ current.step[self.survey.space.free]
        return float(moved @ moved) / self.survey.total_weight

    def _check_separation(self, state: State) -> None:
        model, survey = self.likelihood.model, self.survey
        can_escape = any(map(math.isinf, model.ends)) and self.likelihood.penalised is None
        if can_escape and self.separation is None:
            self.separation = find_separation(
                self.likelihood, survey.space, state.coef, survey.sizes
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
