"""Get near an optimum from the score alone, where the information costs several times as much."""

from __future__ import annotations

import math
from collections.abc import Callable

from glmkit.arrays import Floats

_MOST_STEPS = 20
# Steps that shrink by less than this are better left to Newton's method.
_SLOW = 0.5


def approach(
    score: Callable[[Floats], Floats], solve: Callable[[Floats], Floats], start: Floats, tol: float
) -> Floats:
    """Step by a rough information, improved by BFGS updates. Nothing checks the deviance, so the
    result is only a start for `minimise`.

    Args:
        score: The gradient of the log-likelihood at some coefficients.
        solve: Multiplies by the inverse of the rough information.
        start: Coefficients from which the log-likelihood is nearly quadratic.
        tol: Stop when the step after next is expected to be shorter than this, by that information.

    Returns:
        The last point reached, or if the steps stopped shrinking, the best one.
    """
    secants: list[tuple[Floats, Floats]] = []
    best, coef, length = start, start, math.inf
    step = gradient = 0 * start
    for _ in range(_MOST_STEPS):
        before, gradient = gradient, score(coef)
        if step @ (before - gradient) > 0:
            secants.append((step, before - gradient))
        step = _updated_solve(solve, secants, gradient)
        previous, length = length, math.sqrt(abs(step @ gradient))
        if not length < _SLOW * previous:
            return coef if length < previous else best
        best, coef = coef, coef + step
        if length <= tol or (secants and length * length / previous <= tol / 2):
            break
    return coef


def _updated_solve(
    solve: Callable[[Floats], Floats], secants: list[tuple[Floats, Floats]], gradient: Floats
) -> Floats:
    """The inverse information times the gradient, after a BFGS update for each step and its fall
    in the score."""
    if not secants:
        return solve(gradient)
    *earlier, (step, fall) = secants
    share = step @ gradient / (step @ fall)
    inner = _updated_solve(solve, earlier, gradient - share * fall)
    return inner + (share - fall @ inner / (step @ fall)) * step
