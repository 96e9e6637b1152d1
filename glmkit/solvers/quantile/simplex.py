"""The simplex method for regression quantiles: from a vertex to the optimal one.

A vertex is a fit through p rows, its basis. An edge lets one of them go, above or below, and is
followed for as long as the loss falls, which may be past many other rows. Designs here are
transposed (`columns` is p by n) and orthonormal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmkit.arrays import Flags, Floats, Integers
from glmkit.solvers.extreme_rows import linear_program

# What is left of a difference, relative to its terms, when it should have been zero.
_CANCELLED = 1e-11


@dataclass(frozen=True)
class Vertex:
    """A basis, with the proof that no edge from it descends.

    Attributes:
        basis: The p rows that the fit passes through.
        is_below: The side of the fit on which each other row was counted. The proof holds if
            no residual has the opposite sign; a zero may count on either side.
        flat_edges: p by k, the directions along which the loss starts level.
    """

    basis: Integers
    is_below: Flags
    flat_edges: Floats


@dataclass(frozen=True)
class Simplex:
    """What stays fixed while pivoting.

    Attributes:
        columns: The transposed orthonormal design.
        lengths: The length of each row of the design, all positive.
        nudge: An infinitesimal random addition to y. It orders tied rows, so pivots can't cycle.
        tilt: Of equally good fits the one lowest in this direction is taken, so that the choice
            depends on neither the start nor rounding.
        rounding: The relative error in `columns`.
    """

    columns: Floats
    lengths: Floats
    nudge: Floats
    tilt: Floats
    rounding: float

    def nearest_basis(self, residuals: Floats) -> Integers:
        """Independent rows, as close to a fit as can be found."""
        p, n = self.columns.shape
        distance = np.abs(residuals) / self.lengths
        basis = np.zeros(p, dtype=np.intp)
        unspanned = np.eye(p)
        count, found = min(n, 4 * p), 0
        while found < p:
            rows = np.argpartition(distance, count - 1)[:count]
            rows = rows[np.argsort(distance[rows])]
            remainder = unspanned @ (self.columns[:, rows] / self.lengths[rows])
            while found < p:
                novelty = np.sqrt(np.einsum("ij,ij->j", remainder, remainder))
                first = int(np.argmax(novelty > 1e-4))
                if novelty[first] <= 1e-4:
                    if count < n:
                        break
                    first = int(np.argmax(novelty))
                direction = remainder[:, first] / novelty[first]
                remainder -= np.outer(direction, direction @ remainder)
                unspanned -= np.outer(direction, direction)
                basis[found] = rows[first]
                found += 1
            count = min(n, 8 * count)
        return basis

    def edges(self, basis: Integers) -> Floats:
        """Column k raises the fit by 1 at the kth basic row, and holds it at the others."""
        lengths = self.lengths[basis]
        edges: Floats = np.linalg.inv((self.columns[:, basis] / lengths).T) / lengths
        return edges

    def descend(self, basis: Integers, residuals: Floats, tau: float) -> Vertex | None:
        """Pivot to the optimum, or return None if rounding prevents it.

        Args:
            basis: The rows of the starting vertex.
            residuals: Its residuals, exactly zero for all rows on the fit.
            tau: The quantile.
        """
        p = len(basis)
        basis, residuals = basis.copy(), residuals.copy()
        nudged = self.nudge - (self.edges(basis) @ self.nudge[basis]) @ self.columns
        for _ in range(1000 + 200 * p):
            is_below = np.where(residuals == 0, nudged, residuals) < 0
            scores = np.where(is_below, tau - 1, tau)
            scores[basis] = 0
            edges = self.edges(basis)
            pull = (self.columns @ scores) @ edges
            edges = np.hstack([edges, -edges])
            sizes = np.linalg.norm(edges, axis=0)
            slopes = np.concatenate([1 - tau - pull, tau + pull])
            slack = self.rounding * sizes * np.linalg.norm(scores)

            is_flat = np.abs(slopes) <= slack
            merit = np.where(is_flat, 0, slopes) / sizes
            if merit.min() >= 0:
                merit = np.where(is_flat, self.tilt @ edges, 0) / sizes
                if merit.min() >= -_CANCELLED * np.linalg.norm(self.tilt):
                    return Vertex(basis, is_below, edges[:, is_flat])
            edge = int(np.argmin(merit))

            rise = self._rise(edges[:, edge])
            rise[basis] = 0
            row = _turning_row(residuals, nudged, is_below, rise, -slopes[edge] - slack[edge])
            if row is None:
                return None
            rise[basis[edge % p]] = 1 if edge < p else -1
            basis[edge % p] = row
            nudged -= nudged[row] / rise[row] * rise
            if residuals[row]:
                moved = residuals - residuals[row] / rise[row] * rise
                residuals = np.where(np.abs(moved) > _CANCELLED * np.abs(residuals), moved, 0)
        return None

    def has_other_optima(self, vertex: Vertex, is_on_fit: Flags) -> bool:
        """Whether the fit can move along its flat edges without a tied row raising the loss."""
        if not vertex.flat_edges.size:
            return False
        is_tied = is_on_fit.copy()
        is_tied[vertex.basis] = False
        sides = np.where(vertex.is_below[is_tied], -1, 1)
        crossing = np.array([self._rise(edge)[is_tied] * sides for edge in vertex.flat_edges.T])
        is_blocked = np.any(crossing > 0, axis=1)
        if not is_blocked.all() or len(crossing) == 1:
            return not is_blocked.all()

        # Each edge is blocked, but a mixture of them may not be.
        crossing = crossing[:, crossing.any(axis=0)]
        limits = np.unique(np.round(crossing / np.abs(crossing).max(axis=0), 12).T, axis=0)
        mixture = linear_program(-np.ones(len(crossing)), -limits, np.zeros(len(limits)), (0, 1))
        return mixture is not None and bool(mixture.sum() > 0.5)

    def _rise(self, edge: Floats) -> Floats:
        """How the fit changes along an edge, exactly zero for rows that it leaves alone."""
        rise: Floats = edge @ self.columns
        rise[np.abs(rise) <= 100 * self.rounding * np.linalg.norm(edge) * self.lengths] = 0
        return rise


def _turning_row(
    residuals: Floats, nudged: Floats, is_below: Flags, rise: Floats, descent: float
) -> int | None:
    """The row at which the loss stops falling. Each row crossed adds |rise| to its slope."""
    rows = np.flatnonzero(((rise < 0) == is_below) & (rise != 0))
    is_tied = residuals[rows] == 0
    for group, heights in (rows[is_tied], nudged), (rows[~is_tied], residuals):
        rates = rise[group]
        total = float(np.abs(rates).sum())
        if group.size and total >= descent:
            return int(group[_weighted_rank(heights[group] / rates, np.abs(rates), descent)])
        descent -= total
    return None


def _weighted_rank(times: Floats, weights: Floats, needed: float) -> int:
    """The position of the earliest time by which the weights add up to `needed`."""
    count = 256
    while True:
        is_all = count >= len(times)
        earliest = np.arange(len(times)) if is_all else np.argpartition(times, count)[:count]
        earliest = earliest[np.argsort(times[earliest])]
        reached = int(np.searchsorted(np.cumsum(weights[earliest]), needed))
        if reached < len(earliest) or is_all:
            return int(earliest[min(reached, len(earliest) - 1)])
        count *= 16
