"""The coefficients that a fit may move: all of them, those not aliased, or those with Ab = c."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmkit.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Subspace:
    """coef = origin + N free, where N copies the free coefficients and works out the tied ones.

    Attributes:
        origin: The point at which every free coefficient is zero.
        free: The positions that move freely.
        tied: The positions that follow them.
        ties: A row for each tied position and a column for each free one.
    """

    origin: Floats
    free: Integers
    tied: Integers
    ties: Floats

    @classmethod
    def whole(cls, width: int) -> Subspace:
        return cls(np.zeros(width), np.arange(width), np.arange(0), np.empty((0, width)))

    @property
    def _is_whole(self) -> bool:
        return len(self.free) == len(self.origin)

    def keep(self, positions: Integers) -> Subspace:
        """Hold at zero the free coefficients that aren't at these positions among them."""
        if len(positions) == len(self.free):
            return self
        return Subspace(self.origin, self.free[positions], self.tied, self.ties[:, positions])

    def restrict(self, rows: Floats, values: Floats, norms: Floats) -> Subspace:
        """The part where rows @ coef = values. The rows must be independent here.

        `norms` are the columns' lengths. With them the choice of pivots doesn't depend on units.
        """
        count = len(rows)
        if not count:
            return self
        scale = norms[self.free]
        order, lower, upper = linalg.lu(self.project(rows.T) / scale[:, None], p_indices=True)
        order = np.argsort(order)
        pivots, rest = order[:count], order[count:]
        gaps = linalg.solve_triangular(upper, values - rows @ self.origin, trans="T")
        solved = linalg.solve_triangular(
            lower[:count], np.column_stack([gaps, -lower[count:].T]), lower=True, trans="T"
        )
        start = np.zeros(len(self.free))
        start[pivots] = solved[:, 0] / scale[pivots]
        ties = (solved[:, 1:] * scale[rest] / scale[pivots, None])[:, np.argsort(rest)]
        rest = np.sort(rest)
        tied = np.concatenate([self.tied, self.free[pivots]])
        ties = np.vstack([self.ties[:, rest] + self.ties[:, pivots] @ ties, ties])
        moving = ties.any(axis=1)
        return Subspace(self.point(start), self.free[rest], tied[moving], ties[moving])

    def point(self, free: Floats) -> Floats:
        return self.origin + self.lift(free)

    def lift(self, free: Floats) -> Floats:
        """N times a vector or a matrix."""
        if self._is_whole:
            return free
        result = np.zeros((len(self.origin), *free.shape[1:]))
        result[self.free], result[self.tied] = free, self.ties @ free
        return result

    def project(self, full: Floats) -> Floats:
        """N' times a vector or a matrix."""
        if self._is_whole:
            return full
        return (
            full[self.free] + self.ties.T @ full[self.tied] if len(self.tied) else full[self.free]
        )

    def project_gram(self, gram: Floats) -> Floats:
        """N'GN."""
        return self.project(self.project(gram).T)
