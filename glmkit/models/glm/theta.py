"""The negative binomial's theta, by maximum likelihood."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix, linear_predictor
from glmkit.design.design import Design
from glmkit.families.discrete import NegativeBinomial
from glmkit.families.links import Link
from glmkit.families.response_model import ResponseModel
from glmkit.models.glm.irls import Guess, fit_glm
from glmkit.models.glm.solution import Settings, Solution
from glmkit.solvers.subspace import Subspace

_ROUNDS = 100
_SLOW_ROUNDS = 10
# With theta this many times the mean, the extra variance is below what can be computed.
_POISSON_BEYOND = 1e6


def fit_negative_binomial(
    design: Design, link: Link, space: Subspace, settings: Settings, start: Floats | None
) -> tuple[ResponseModel, Solution, float]:
    """Update the coefficients and theta in turn; they are nearly orthogonal, so this is quick.

    Returns:
        The model with its theta, the solution, and theta's standard error.
    """

    def fit(theta: float, **begin: Guess | Floats | None) -> tuple[ResponseModel, Solution]:
        model = ResponseModel(NegativeBinomial(theta), link)
        return model, fit_glm(design, model, space, settings, **begin)  # type: ignore[arg-type]

    # A start with heavy tails: from the Poisson fit, one outlier can hide the overdispersion.
    theta, error = 1.0, math.nan
    model, solution = fit(theta, start=start)
    history = solution.history
    largest = _POISSON_BEYOND * max(settings.typical, 1)
    trail: list[tuple[float, float]] = []
    for done in range(min(_ROUNDS, settings.max_iter)):
        previous = theta
        theta, error = _best_theta(design, model, solution.coef, min(theta, largest), largest)
        if math.isclose(theta, previous, rel_tol=settings.tol):
            return model, replace(solution, history=history), error
        if math.isfinite(theta + previous):
            trail.append((math.log(previous), math.log(theta / previous)))
            theta = min(_extrapolated(trail), largest)
        model, solution = fit(theta, guess=Guess(solution.coef) if solution.is_regular else None)
        history += solution.history[1:] if solution.is_regular else solution.history
        # Separated and boundary fits take many iterations each, and theta still has to settle.
        is_slow = solution.separation is not None or solution.on_boundary
        if done >= _SLOW_ROUNDS if is_slow else not solution.converged:
            break
    return model, replace(solution, history=history, converged=False), error


def _extrapolated(trail: list[tuple[float, float]]) -> float:
    """The next theta, from each round's log(theta) and move. The secant sums shrinking moves."""
    at, move = trail[-1]
    if len(trail) > 2 and at != trail[-2][0]:
        slope = (move - trail[-2][1]) / (at - trail[-2][0])
        if -2 < slope < -0.1 and abs(move) < 0.1:
            move /= -slope
    return math.exp(at + move)


def _best_theta(
    design: Design, model: ResponseModel, coef: Floats, theta: float, largest: float
) -> tuple[float, float]:
    """Newton's method on log(theta), at fixed means. Returns theta and its standard error."""
    for _ in range(_ROUNDS):

        def summarise(x: BlockMatrix, block: Block, theta: float = theta) -> Floats:
            score, information = _derivatives(
                block.y, model.mean(linear_predictor(x, block, coef)), theta
            )
            return np.array([block.weighted(score).sum(), block.weighted(information).sum()])

        score, information = design.reduce(summarise).tolist()
        curvature = theta * information - score
        step = score / curvature if curvature > 0 else math.copysign(2, score)
        theta *= math.exp(min(max(step, -2), 2))
        if theta > largest:
            return math.inf, math.nan
        if abs(step) < 1e-5 or theta < 1e-12:  # The step just taken has squared that error.
            break
    return theta, 1 / math.sqrt(information) if information > 0 else math.nan


def _derivatives(y: Floats, mu: Floats, theta: float) -> tuple[Floats, Floats]:
    """Each row's score and observed information for theta."""
    gap = (y - mu) / (mu + theta)
    if theta < 100:
        # Counts repeat, and the special functions are slow.
        counts, which = np.unique(y, return_inverse=True)
        first = (special.digamma(counts + theta) - special.digamma(theta))[which]
        second = (special.zeta(2, theta) - special.zeta(2, counts + theta))[which]
        return first - np.log1p(mu / theta) - gap, second - 1 / theta + (1 - gap) / (mu + theta)
    # For large theta those differences cancel. Stirling's series gives them directly.
    near, far = 1 / theta, 1 / (y + theta)
    first = y * near * far / 2 + (near**2 - far**2) / 12 - (near**4 - far**4) / 120
    second = (near**2 - far**2) / 2 + (near**3 - far**3) / 6 - (near**5 - far**5) / 30
    return first + np.log1p(gap) - gap, second - gap**2 * far
