"""Solves D'WD a = r: the widest factor is eliminated, which leaves the others' Schur complement.

Where few rows join the levels, that complement S is sparse, and is factorised. Where many do, it
is dense but well conditioned, and conjugate gradients solve it without forming it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from glmkit.arrays import Floats
from glmkit.design.threads import in_parallel
from glmkit.models.absorbed.crossings import Tables
from glmkit.solvers.triangle import invert_upper

MOST_INVERTED = 5000
TOLERANCE = 1e-10
MOST_ITERATIONS = 20_000
_PATIENCE = 100  # Iterations before a costlier factorisation is worth it.
_ROUNDING = 1e-12
_RIDGE = 1e-11  # S is singular. Refinement removes what this changes.
# Of the levels' weights: above the rounding in S, which can make it indefinite.
_DAMPING = 1e-14
_FURTHER = 1e-8  # Of the squared residual that counts as converged.
_NARROW = 100
_PIECE = 2**14


class Solved(NamedTuple):
    """A solution for each column, what is left of the right side, and whether that is enough."""

    values: Floats
    residual: Floats
    converged: bool


def _inverse(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


class _Piece(NamedTuple):
    """Levels of the widest factor: 1 over their weights, and their rows of each table."""

    shares: Floats
    links: list[Any]

    def to_first(self, parts: list[Floats]) -> Floats:
        """The mean in each level of the other factors' values."""
        total, *others = (link @ part for link, part in zip(self.links, parts, strict=True))
        for other in others:
            total += other
        total *= self.shares[:, None]
        return np.asarray(total)

    def to_rest(self, values: Floats) -> Floats:
        return np.vstack([link.T @ values for link in self.links])


def _rows(table: Any, rows: slice) -> Any:
    """As `table[rows]`, which checks and copies every entry of a sparse one."""
    if not sparse.issparse(table):
        return table[rows]
    edges = table.indptr[rows.start : rows.stop + 1]
    entries = slice(edges[0], edges[-1])
    arrays = table.data[entries], table.indices[entries], edges - edges[0]
    return sparse.csr_array(arrays, (len(edges) - 1, table.shape[1]))


@dataclass(frozen=True, eq=False)
class System:
    """D'WD, as each factor's weights by level and the tables of their pairs.

    Attributes:
        is_uneven: Whether some rows are so light that a small residual can hide a large error.
    """

    weights: list[Floats]
    tables: Tables
    is_uneven: bool = False

    def solve(
        self,
        right: Floats,
        squares: Floats,
        start: Floats | None = None,
        tolerance: float = TOLERANCE,
    ) -> Solved:
        """One of the solutions for right = D'WV.

        Args:
            right: A row for each level.
            squares: The diagonal of V'WV, which tells what in `right` is only rounding.
            start: A solution for similar weights.
            tolerance: How far to shrink the start's residual, unless it gets negligible sooner.
        """
        count = len(self.weights[0])
        means = right[:count] * self.shares[:, None]
        if len(self.weights) == 1:
            return Solved(means, np.zeros((0, right.shape[1])), True)
        whole = _Piece(self.shares, self.links)
        reduced = right[count:] - whole.to_rest(means)
        target = TOLERANCE**2 * self._size(reduced) + _ROUNDING**2 * squares
        if start is None:
            rest, residual = np.zeros_like(reduced), reduced
        else:
            rest, residual = start[count:].copy(), reduced - self._times(start[count:])
        target = np.maximum(target, tolerance**2 * self._size(residual))
        converged = self._iterate(rest, residual, target, tolerance <= TOLERANCE)
        means -= whole.to_first(self._parts(rest))
        return Solved(np.vstack([means, rest]), residual, converged)

    def times(self, values: Floats) -> Floats:
        """D'WD times a matrix."""
        parts = np.split(values, np.cumsum([len(weights) for weights in self.weights[:-1]]))
        return np.vstack(self._products(parts, 0))

    def among(self, places: list[int]) -> System:
        """That of some of the factors."""
        pairs = itertools.combinations(enumerate(places), 2)
        tables = {(i, j): self.tables[a, b] for (i, a), (j, b) in pairs}
        return System([self.weights[at] for at in places], tables, self.is_uneven)

    @cached_property
    def shares(self) -> Floats:
        """1 over the weight of each level of the widest factor, or 0 if it has no rows."""
        return _inverse(self.weights[0])

    @cached_property
    def root(self) -> Floats:
        """A root of a generalised inverse of S. A column too many adds nothing to any variance."""
        return self.root_above(1e-13)

    def root_above(self, least: float) -> Floats:
        """Such a root with a column for each pivot above `least`."""
        if len(self.weights) == 1:
            return np.empty((0, 0))
        scale = np.sqrt(self._rest_shares)
        scaled = self._complement().toarray() * scale * scale[:, None]
        if not scaled.diagonal().max() > least:
            return np.empty((len(scale), 0))
        upper, order, rank, _ = lapack.dpstrf(scaled, tol=least)
        root = np.zeros((len(scale), rank))
        root[order[:rank] - 1] = invert_upper(np.triu(upper[:rank, :rank]))
        return root * scale[:, None]

    def _iterate(self, rest: Floats, residual: Floats, target: Floats, is_final: bool) -> bool:
        """Improve `rest` and its residual in place."""
        factor, aim = self._cheap_factor, target * (_FURTHER if is_final and self.is_uneven else 1)
        if factor is None:
            if self._conjugate_gradients(rest, residual, aim, _PATIENCE):
                return True
            factor = self._costly_factor
        if factor is None:
            converged = self._conjugate_gradients(rest, residual, target, MOST_ITERATIONS)
            self._conjugate_gradients(rest, residual, aim, 10 * _PATIENCE * converged)
            return converged
        size, is_gaining = self._size(residual), is_final
        for _ in range(_PATIENCE):
            rounding = _DAMPING**2 * (self._rest_weights @ rest**2)
            if not is_gaining and (size <= np.maximum(target, rounding)).all():
                return True
            step = factor(residual)
            rest += step
            residual -= self._times(step)
            # The ridge's error lies along the weakest links, where the residual hardly shows it.
            size, before = self._size(residual), size
            is_gaining = is_final and any((4 * size < before) & (size > _FURTHER**2 * target))
        return self._conjugate_gradients(rest, residual, target, MOST_ITERATIONS)

    def _conjugate_gradients(
        self, rest: Floats, residual: Floats, target: Floats, most: int
    ) -> bool:
        """On S plus a little, or rounding would grow without end where weights are very unequal."""
        scale, damping = self._rest_shares, _DAMPING * self._rest_weights[:, None]
        if self._explicit is not None:
            scale = _inverse(np.maximum(self._explicit.diagonal(), _ROUNDING * self._rest_weights))
        direction, previous = np.zeros_like(rest), np.zeros(len(target))
        for _ in range(most):
            # A column that went on past its target would start to fit rounding.
            is_active = self._size(residual) > target
            if not is_active.any():
                return bool(np.isfinite(rest).all())
            scaled = residual * scale[:, None]
            size = np.einsum("ij,ij->j", scaled, residual)
            direction = scaled + direction * np.where(is_active, size * _inverse(previous), 0)
            image, previous = self._times(direction) + damping * direction, size
            curvature = np.einsum("ij,ij->j", direction, image)
            length = np.where(is_active, size * _inverse(curvature), 0)
            rest += length * direction
            residual -= length * image
        return False

    def _size(self, residual: Floats) -> Floats:
        return self._rest_shares @ residual**2

    @cached_property
    def _rest_weights(self) -> Floats:
        return np.concatenate(self.weights[1:])

    @cached_property
    def _rest_shares(self) -> Floats:
        return _inverse(self._rest_weights)

    @property
    def links(self) -> list[Any]:
        """The widest factor's table with each of the others."""
        return [self.tables[0, other] for other in range(1, len(self.weights))]

    def _parts(self, rest: Floats) -> list[Floats]:
        return np.split(rest, np.cumsum([len(w) for w in self.weights[1:-1]], dtype=np.intp))

    def _products(self, parts: list[Floats], skipped: int) -> list[Floats]:
        """D'WD times the parts, for the factors after the first `skipped`."""
        found = [w[:, None] * part for w, part in zip(self.weights[skipped:], parts, strict=True)]
        for (a, b), table in self.tables.items():
            if a >= skipped:
                found[a - skipped] += table @ parts[b - skipped]
                found[b - skipped] += table.T @ parts[a - skipped]
        return found

    def _times(self, rest: Floats) -> Floats:
        """S times a matrix."""
        if self._explicit is not None:
            return self._explicit @ rest
        parts = self._parts(rest)

        def through_first(piece: _Piece) -> Floats:
            return piece.to_rest(piece.to_first(parts))

        product = np.vstack(self._products(parts, 1))
        for shared in in_parallel(through_first, self._pieces):
            product -= shared
        return product

    @cached_property
    def _pieces(self) -> list[_Piece]:
        """Stretches of the widest factor's levels. Each suits the cache, and can have a thread."""
        size = max(_PIECE, 2 * len(self._rest_weights))
        stretches = [slice(start, start + size) for start in range(0, len(self.shares), size)]
        return [
            _Piece(self.shares[at], [_rows(link, at) for link in self.links]) for at in stretches
        ]

    @cached_property
    def _cost(self) -> float:
        """The work of forming S, in multiples of that of one product with it."""
        counts, dense = np.zeros(len(self.shares)), 0
        for link in self.links:
            if sparse.issparse(link):
                counts += np.diff(link.indptr)
            else:
                dense += link.shape[1]
        entries = counts.sum() + dense * len(counts)
        return float((counts @ counts + dense * entries / 20) / (entries + 1e5))

    @cached_property
    def _explicit(self) -> Any:
        return self._complement() if self._cost <= 3 else None

    def _complement(self) -> Any:
        links, count = self.links, len(self.weights) - 1
        blocks: list[list[Any]] = [[None] * count for _ in links]
        for a, link in enumerate(links):
            means = self._means(link).T
            for b in range(a, count):
                own = (
                    self.tables[a + 1, b + 1] if b > a else sparse.diags_array(self.weights[a + 1])
                )
                blocks[a][b] = sparse.csr_array(own) - sparse.csr_array(means @ links[b])
                blocks[b][a] = sparse.csr_array(blocks[a][b].T)
        return sparse.csr_array(sparse.block_array(blocks, format="csr"))

    def _means(self, link: Any) -> Any:
        if not sparse.issparse(link):
            return link * self.shares[:, None]
        shares = np.repeat(self.shares, np.diff(link.indptr))
        return sparse.csr_array((link.data * shares, link.indices, link.indptr), link.shape)

    @cached_property
    def _cheap_factor(self) -> Callable[[Floats], Floats] | None:
        return None if self._explicit is None else self._factor(self._explicit, 300)

    @cached_property
    def _costly_factor(self) -> Callable[[Floats], Floats] | None:
        if self._cost > _PATIENCE:
            return None
        matrix = self._complement() if self._explicit is None else self._explicit
        return self._factor(matrix, 30_000, may_fill=matrix.shape[0] <= MOST_INVERTED)

    def _factor(
        self, matrix: Any, budget: float, may_fill: bool = False
    ) -> Callable[[Floats], Floats] | None:
        """A near inverse of S, if its band takes at most `budget` products for each entry."""
        weights = self._rest_weights
        matrix = matrix + sparse.diags_array(np.where(weights > 0, _RIDGE * weights, 1))
        # A narrow factor meets every level, and would spoil the band unless it came last.
        wide = sum([len(own) for own in self.weights[1:] if len(own) > _NARROW])
        order = np.arange(len(weights))
        if wide:
            order[:wide] = csgraph.reverse_cuthill_mckee(matrix[:wide, :wide], symmetric_mode=True)
        matrix = sparse.csc_array(matrix[order][:, order])
        widths = np.arange(len(order)) - np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
        is_banded = np.sum((widths[:wide] + float(len(order) - wide)) ** 2) <= budget * matrix.nnz
        if not (is_banded or may_fill):
            return None
        factor = splu(
            matrix,
            "NATURAL" if is_banded else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        back = np.argsort(order)
        return lambda right: factor.solve(right[order])[back]

    def __reduce__(self) -> tuple[Any, ...]:
        # A sparse factor can't be pickled.
        return System, (self.weights, self.tables, self.is_uneven)
