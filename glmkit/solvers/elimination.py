"""Solve with X'WX by eliminating a wide factor first, so that its levels cost next to nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.design.storage import Storage
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import cholesky, invert_upper, solve_normal, solve_upper

WIDE = 200  # Fewer orthogonal columns than this save too little in a factorisation.
_PANEL = 64
_MOST_GROWTH = 100


def orthogonal_positions(storage: Storage, space: Subspace) -> Integers:
    """The storage's diagonal columns among the free ones, except those that others are tied to."""
    if not len(storage.diagonal):
        return storage.diagonal
    return np.flatnonzero(np.isin(space.free, storage.diagonal) & ~space.ties.any(axis=0))


def gram_solver(
    gram: Floats, diagonal: Integers, least: float
) -> Callable[[Floats], Floats] | None:
    """A function that gives the b of gram @ b = moment, or None where `cholesky` refuses."""
    if len(diagonal):
        parts = Elimination.of(gram, diagonal, least)
        return None if parts is None else parts.solve
    upper = cholesky(gram, least)
    return None if upper is None else partial(solve_normal, upper)


def wide_cholesky(gram: Floats, diagonal: Integers) -> Floats | None:
    """Cholesky's R in the columns' own order, at a cost that is only quadratic in the diagonal.

    None if that diagonal is short or scattered, or this route fails or could lose digits.
    """
    if len(diagonal) < WIDE or diagonal[-1] - diagonal[0] >= len(diagonal):
        return None
    first, end = int(diagonal[0]), int(diagonal[-1]) + 1
    if (head := cholesky(gram[:first, :first], 0)) is None:
        return None
    upper = np.zeros(gram.shape, order="F")
    upper[:first, :first] = head
    upper[:first, first:end] = solve_upper(head, gram[:first, first:end], transpose=True)
    # With U those first rows, what is left of the diagonal block D is always D - U' growth U.
    growth = np.eye(first)
    for panel in np.array_split(diagonal, len(diagonal) // _PANEL):
        at, later = slice(panel[0], panel[-1] + 1), slice(panel[-1] + 1, end)
        own = upper[:first, at].T @ growth
        root = cholesky(gram[at, at] - own @ upper[:first, at], 0)
        if root is None or not growth.max(initial=0) <= _MOST_GROWTH:
            return None
        own = solve_upper(root, own, transpose=True)
        upper[at, at], upper[at, later] = root, -(upper[:first, later].T @ own.T).T
        growth += own.T @ own
    upper[end:, end:] = np.eye(len(gram) - end)  # For now: LAPACK would copy a part of the matrix.
    tail = solve_upper(upper, gram[:, end:], transpose=True)[:end]
    if (foot := cholesky(gram[end:, end:] - tail.T @ tail, 0)) is None:
        return None
    upper[:end, end:], upper[end:, end:] = tail, foot
    return upper


@dataclass(frozen=True, eq=False)
class Elimination:
    """A Gram matrix, with its orthogonal columns taken out of the rest.

    Attributes:
        diagonal: The positions of columns that are orthogonal to each other.
        squares: Their squared lengths.
        rest: The other positions.
        cross: For each of those, its coefficients on the orthogonal columns.
        upper: The Cholesky factor of what is left of them.
    """

    diagonal: Integers
    squares: Floats
    rest: Integers
    cross: Floats
    upper: Floats

    @classmethod
    def of(cls, gram: Floats, diagonal: Integers, least: float) -> Elimination | None:
        """None if a squared pivot is below `least` times its diagonal entry."""
        rest, squares = np.delete(np.arange(len(gram)), diagonal), gram.diagonal()
        if not (squares[diagonal] > 0).all():
            return None
        rows = gram[rest]
        cross = rows[:, diagonal] / squares[diagonal]
        upper = cholesky(rows[:, rest] - cross @ rows[:, diagonal].T, 0)
        if upper is None or not (upper.diagonal() ** 2 > least * squares[rest]).all():
            return None
        return cls(diagonal, squares[diagonal], rest, cross, upper)

    def solve(self, moment: Floats) -> Floats:
        result, own = np.empty(len(moment)), moment[self.diagonal]
        result[self.rest] = solve_normal(self.upper, moment[self.rest] - self.cross @ own)
        result[self.diagonal] = own / self.squares - result[self.rest] @ self.cross
        return result

    def root(self) -> Floats:
        """A root of the inverse. It isn't triangular."""
        count, inverse = len(self.diagonal), invert_upper(self.upper)
        root = np.zeros((count + len(self.rest),) * 2)
        root[self.diagonal, np.arange(count)] = self.squares**-0.5
        root[self.rest, count:], root[self.diagonal, count:] = inverse, -self.cross.T @ inverse
        return root
