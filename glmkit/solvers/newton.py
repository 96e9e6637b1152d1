"""Newton's method with step halving, for any likelihood or posterior.

Subclass `Objective`, write its `evaluate`, and call `minimise`.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.errors import FitError
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import cholesky, inverse_root, solve_normal

LEAST_PIVOT = 1e-14
_MOST_TRIALS = 80
# A step under this many standard errors is taken on trust, which saves a pass.
TRUSTED = 1e-6
# Where rounding stops all progress, a step under this many standard errors still converges.
_GOOD_ENOUGH = 1e-4


@dataclass(frozen=True, eq=False)
class State:
    """An objective at one point.

    Attributes:
        deviance: What is minimised: -2 times the log-likelihood or log-posterior, plus a constant.
        score: The gradient of that logarithm.
        information: Minus its second derivatives. It need not be positive definite.
        observed: False if the information is an expectation instead, as in Fisher scoring.
        magnitude: The size of any terms that cancel in the deviance, and so add to its rounding.
    """

    coef: Floats
    deviance: float
    score: Floats
    information: Floats
    observed: bool = True
    magnitude: float = 0.0

    @property
    def rounding(self) -> float:
        """A change in deviance that may be only rounding."""
        return 1e-13 * (abs(self.deviance) + self.magnitude)


S = TypeVar("S", bound=State)


@dataclass(eq=False)
class Iterate(Generic[S]):
    """A point and the full step from it. `minimise` fills in the fields from `number` on.

    Attributes:
        is_reliable: Whether the step's length says how far the optimum is. It doesn't where the
            information is indefinite or has underflowed.
        noise: The decrement that rounding alone could give.
        number: How many steps led here.
        is_stalled: Whether the last of them neither lowered the deviance nor left a shorter step.
        shrinkage: This step's length over the last one's, once convergence is quadratic.
        information_change: The largest relative change that the last step made in the information.
    """

    state: S
    step: Floats
    is_reliable: bool = True
    noise: float = 0.0
    number: int = 0
    dispersion: float = 1.0
    is_stalled: bool = False
    shrinkage: float = math.inf
    information_change: float = math.inf

    def __post_init__(self) -> None:
        # The fall in deviance that the step promises.
        self.decrement = float(self.step.dot(self.state.score))

    @property
    def length(self) -> float:
        """The step's length in standard errors."""
        return math.sqrt(max(self.decrement, 0) / self.dispersion) if self.dispersion else 0.0

    def is_within(self, tol: float) -> bool:
        """Whether the step is under `tol` standard errors, or the next one is sure to be."""
        remaining = self.decrement
        if tol <= TRUSTED and self.shrinkage * self.information_change <= tol:
            remaining *= self.shrinkage**2
        return self.is_reliable and remaining <= tol**2 * self.dispersion + self.noise


class Objective(Protocol[S]):
    """What `minimise` needs. A subclass must write `evaluate`; the rest have defaults."""

    @abstractmethod
    def evaluate(self, coef: Floats) -> S | None:
        """The state at `coef`. Where that point isn't allowed, None or a state with inf or NaN."""

    @property
    def is_bounded(self) -> bool:
        """Whether the optimum may lie on the edge of what is allowed. Then no step is trusted."""
        return False

    def dispersion(self, state: S) -> float:
        """The rise in deviance at one standard error from the optimum."""
        return 1.0

    def aim(self, state: S, space: Subspace) -> Iterate[S]:
        """Newton's step, turned downhill along any axis of negative curvature."""
        score, information = space.project(state.score), space.project_gram(state.information)
        if (upper := cholesky(information, LEAST_PIVOT)) is not None:
            return Iterate(state, space.lift(solve_normal(upper, score)))
        units = np.sqrt(np.abs(information.diagonal()))
        units[units == 0] = 1
        values, axes = np.linalg.eigh(information / units / units[:, None])
        slopes, curvatures = score / units @ axes, np.maximum(np.abs(values), LEAST_PIVOT)
        # At a saddle there is no slope, so the move off it needs a least length.
        is_negative = values < -1e-8
        sizes = np.maximum(np.abs(slopes) / curvatures, np.where(is_negative, curvatures**-0.5, 0))
        step = axes @ np.copysign(sizes, slopes) / units
        return Iterate(state, space.lift(step), is_reliable=not is_negative.any())

    def search(self, current: Iterate[S], space: Subspace) -> tuple[S, int] | None:
        """The next point and the halvings that it took, or None if no progress is possible."""
        if current.is_stalled:
            return None
        return halve(lambda coef: _if_finite(self.evaluate(coef)), current.state, current.step)


class Iteration(NamedTuple):
    """One iteration: where it ended, and the length in standard errors of the step still due."""

    deviance: float
    step: float
    halvings: int
    method: str
    coef: Floats


@dataclass(frozen=True, eq=False)
class Optimum(Generic[S]):
    """Where the iterations ended.

    Attributes:
        state: The estimate. Its score and information may be from one negligible step before.
        converged: Whether the last step was negligible in standard errors. That also happens as
            estimates run off to infinity, but then `last.step` stays large in their own units.
        history: The start, and then each iteration.
    """

    state: S
    converged: bool
    history: tuple[Iteration, ...]
    last: Iterate[S]
    space: Subspace

    def covariance_root(self) -> Floats | None:
        """A root of the inverse information on the subspace, or None if that isn't positive."""
        root = inverse_root(self.space.project_gram(self.state.information), LEAST_PIVOT)
        return None if root is None else self.space.lift(root)


def minimise(
    objective: Objective[S],
    start: Floats | S,
    space: Subspace | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int = 100,
    stop: Callable[[Iterate[S]], bool] | None = None,
) -> Optimum[S]:
    """Go downhill to a local minimum of the deviance.

    Args:
        objective: What to minimise.
        start: Coefficients, which are first moved into `space`, or the state at a point of it.
        space: The coefficients that are free to move. By default, all.
        tol: Converge when the next step is under this many standard errors.
        max_iter: The most steps.
        stop: Called before each step. If it returns True, the iterations end there.
    """
    if space is None:
        space = Subspace.whole(len(start.coef if isinstance(start, State) else start))
    with np.errstate(all="ignore"):  # Trial steps overflow on purpose, and are then refused.
        if isinstance(start, np.ndarray):
            state = _if_finite(objective.evaluate(space.point(start[space.free].astype(float))))
        else:
            state = start
        if state is None:
            raise FitError("The likelihood is zero or undefined at the start. Give another.")
        history: list[Iteration] = []
        previous, halvings, method = None, 0, "start"
        while True:
            current = objective.aim(state, space)
            current.number, current.dispersion = len(history), objective.dispersion(current.state)
            if previous is not None:
                _compare(current, previous, space, not (halvings or objective.is_bounded))
            history.append(
                Iteration(
                    current.state.deviance, current.length, halvings, method, current.state.coef
                )
            )
            converged = current.is_within(tol)
            if converged or current.number >= max_iter or (stop is not None and stop(current)):
                break
            progress.stage(f"iteration {len(history) + 1}")
            if (found := objective.search(current, space)) is None:
                converged = current.is_within(max(tol, _GOOD_ENOUGH))
                break
            previous, (state, halvings) = current, found
            method = "newton" if current.state.observed else "scoring"
    state = current.state
    if converged and not objective.is_bounded and current.is_within(TRUSTED):
        coef, deviance = state.coef + current.step, state.deviance - current.decrement
        state = replace(state, coef=coef, deviance=deviance)
    return Optimum(state, converged, tuple(history), current, space)


def halve(evaluate: Callable[[Floats], S | None], state: S, step: Floats) -> tuple[S, int] | None:
    """Shorten a step until it lowers the deviance. Returns the new state and the halvings."""
    promise, halvings = float(step.dot(state.score)), 0
    for attempt in range(_MOST_TRIALS):
        trial = evaluate(state.coef + (step / 2.0**halvings if halvings else step))
        if trial is not None:
            rise = trial.deviance - state.deviance
            # Near the optimum the deviance is flat to rounding, but its slope is not.
            overshoots = float(step.dot(trial.score)) < -promise / 2
            if (rise <= state.rounding and not overshoots) or (rise < 0 and halvings):
                return trial, halvings
        halvings += 1 if attempt < 10 else 4
    return None


def _if_finite(state: S | None) -> S | None:
    if state is None:
        return None
    total = state.deviance + state.score.sum() + state.information.sum()
    return state if math.isfinite(total) else None


def _compare(current: Iterate[S], previous: Iterate[S], space: Subspace, is_regular: bool) -> None:
    """Note on `current` how fast the iterations are converging."""
    now, before = current.state, previous.state
    is_level = now.deviance >= before.deviance - before.rounding
    current.is_stalled = is_level and current.decrement >= previous.decrement
    is_quadratic = 0 <= current.decrement < 1e-4 * previous.decrement
    if is_regular and is_quadratic and now.observed == before.observed:
        current.shrinkage = math.sqrt(current.decrement / previous.decrement)
        ratios = now.information.diagonal()[space.free] / before.information.diagonal()[space.free]
        current.information_change = float(np.abs(ratios - 1).max())
