"""The exact minimum of a quadratic plus absolute values, by solving for the non-zero entries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from glmkit.arrays import Flags, Floats, Integers
from glmkit.errors import FitError

# A zero stays unless its slope beats its threshold by more than rounding could.
ENTRY = 1 + 1e-10
# Shares of the diagonal that are added to it, so that dependent columns still give a step.
_DAMPINGS = (1e-11, 1e-8, 1e-5, 1e-2)


class Gram(NamedTuple):
    """The matrix [[square, cross'], [cross, diag(diagonal)]].

    The last part is a wide factor's, whose indicators don't overlap. It may be empty.
    """

    square: Floats
    cross: Floats
    diagonal: Floats

    def times(self, vector: Floats) -> Floats:
        if not len(self.diagonal):
            return self.square @ vector
        head, tail = vector[: len(self.square)], vector[len(self.square) :]
        return np.concatenate(
            [self.square @ head + tail @ self.cross, self.cross @ head + self.diagonal * tail]
        )

    def corrected(self, step: Floats, change: Floats) -> Gram:
        """By BFGS, so that `step` gives this `change` in the gradient. It keeps a wide factor's."""
        expected = self.times(step)
        if len(self.diagonal) or not 0 < (before := step @ expected) / 4 < (now := step @ change):
            return self
        gained, lost = change / np.sqrt(now), expected / np.sqrt(before)
        return self._replace(square=self.square + np.outer(gained, gained) - np.outer(lost, lost))

    def solve(self, at: Integers, ridge: Floats, right: Floats) -> Floats:
        """Solve with the rows and columns `at`, in rising order, and `ridge` on their diagonal."""
        count = int(np.searchsorted(at, len(self.square)))
        head, tail = at[:count], at[count:] - len(self.square)
        square = self.square.take(head, axis=0).take(head, axis=1)
        if not len(tail):
            return _damped_solve(square, square.diagonal(), ridge, right)
        pivots = np.maximum(self.diagonal[tail] * (1 + _DAMPINGS[0]) + ridge[count:], 1e-300)
        cross = self.cross[tail].take(head, axis=1)
        ratios = cross.T / pivots
        rest = right[:count] - ratios @ right[count:]
        first = _damped_solve(square - ratios @ cross, square.diagonal(), ridge[:count], rest)
        return np.concatenate([first, (right[count:] - cross @ first) / pivots])


def _damped_solve(matrix: Floats, sizes: Floats, ridge: Floats, right: Floats) -> Floats:
    if not len(right):
        return right
    diagonal, sizes = matrix.diagonal() + ridge, np.maximum(sizes, 1e-290)
    for damping in _DAMPINGS:
        np.fill_diagonal(matrix, diagonal + damping * sizes)
        _, solution, failed = lapack.dposv(matrix.T, right, lower=True)
        if not failed:
            return np.asarray(solution)
    raise FitError("The rows' weights are beyond floating point. Change the response's units.")


def minimise(
    gram: Gram, slope: Floats, start: Floats, thresholds: Floats, ridge: Floats, is_free: Flags
) -> Floats:
    """The b with the least slope'd + d' gram d / 2 + thresholds'|b| + ridge'b² / 2.

    Here d = b - start, and entries that aren't free stay zero. With the signs held, the problem
    is a linear system. So each round solves one, and goes as far as the signs allow.
    """
    coef, gradient = start.copy(), slope + ridge * start
    has_kink, may_enter, is_solved = thresholds > 0, True, False

    def cost(move: Floats) -> float:
        curve = move @ (gram.times(move) + ridge * move) / 2
        return float(gradient @ move + curve + thresholds @ (np.abs(coef + move) - np.abs(coef)))

    for _ in range(100 + 10 * len(coef)):
        is_zero = coef == 0
        enters = is_zero & is_free & (np.abs(gradient) > ENTRY * thresholds) & may_enter
        if is_solved and not enters.any():
            break
        signs = np.sign(np.where(is_zero, -gradient, coef))
        while True:
            at = np.flatnonzero(~is_zero | enters | (is_free & ~has_kink))
            step = np.zeros(len(coef))
            step[at] = -gram.solve(at, ridge[at], gradient[at] + thresholds[at] * signs[at])
            if not (backwards := enters & has_kink & (step * signs <= 0)).any():
                break
            enters &= ~backwards
        if is_solved and not enters.any():  # They sought to enter only by rounding.
            break
        crosses = has_kink & ~is_zero & ((coef + step) * signs <= 0)
        may_enter = is_solved = not crosses.any()
        if not is_solved:
            # Stop where the first sign would change, unless it pays to drop all such at once.
            shares = np.full(len(coef), np.inf)
            shares[crosses] = -coef[crosses] / step[crosses]
            short = np.where(shares == shares.min(), -coef, shares.min() * step)
            step = min(short, np.where(crosses, -coef, step), key=cost)
        coef += step
        gradient += gram.times(step) + ridge * step
    return coef
