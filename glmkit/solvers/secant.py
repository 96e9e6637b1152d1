"""Get near an optimum from the score alone, where the information costs several times as much."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from glmkit.arrays import Flags, Floats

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


class Searches:
    """BFGS steps for many searches at once, a row for each, from the identity as information.

    Attributes:
        decrements: The fall in deviance that each last step promised.
    """

    def __init__(self, normals: Sequence[Floats]) -> None:
        """Each search's steps are orthogonal to its own orthonormal rows, at least one."""
        self._normals, self._counts = np.vstack(normals), np.array([len(own) for own in normals])
        self._secants: list[tuple[Floats, Floats]] = []
        self._last: tuple[Floats, Floats] | None = None
        self.decrements = np.full(len(normals), math.inf)

    def step(self, scores: Floats) -> Floats:
        """The next steps, from the scores where the last ones ended."""
        # Twice, as nearly all of a score lies along the normals, and its rounding with it.
        scores = self._free_part(self._free_part(scores))
        if self._last is not None:
            steps, earlier = self._last
            curvature = _dots(steps, earlier - scores)
            # Scaled so that step @ fall is 1. Zeros make no update.
            scale = np.where(curvature > 0, curvature, math.inf) ** -0.5
            self._secants.append((scale * steps, scale * (earlier - scores)))
        steps, shares = scores.copy(), []
        for step, fall in reversed(self._secants):
            shares.append(_dots(step, steps))
            steps -= shares[-1] * fall
        for step, fall in self._secants:
            steps += (shares.pop() - _dots(fall, steps)) * step
        self._last, self.decrements = (steps, scores), np.abs(_dots(steps, scores)[:, 0])
        return steps

    def keep(self, wanted: Flags) -> None:
        """Go on with only these searches."""
        if wanted.all() or self._last is None:
            return
        self._normals = self._normals[np.repeat(wanted, self._counts)]
        self._counts, self.decrements = self._counts[wanted], self.decrements[wanted]
        self._last, *self._secants = [
            (a[wanted], b[wanted]) for a, b in [self._last, *self._secants]
        ]

    def _free_part(self, vectors: Floats) -> Floats:
        normals, counts = self._normals, self._counts
        along = normals * _dots(normals, np.repeat(vectors, counts, axis=0))
        if len(normals) > len(vectors):
            along = np.add.reduceat(along, np.cumsum(counts) - counts)
        return vectors - along


def _dots(left: Floats, right: Floats) -> Floats:
    """A column of the rows' inner products."""
    return np.einsum("ij,ij->i", left, right)[:, None]
