"""Solve with X'WX by eliminating a wide factor first, so that its levels cost next to nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.design.storage import Storage
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import cholesky, invert_upper, solve_normal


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
