"""Sandwich covariances beside a wide factor, whose columns are never written out.

Given the other coefficients, those of the factor's levels are independent. So the bread is a
diagonal plus a few dense columns, and sparse scores stay sparse when they are whitened.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.design.storage import Storage

_WIDE = 200
_MOST_RANK = 128
_DENSE = 0.02  # With more than this share of entries, BLAS beats a sparse product.


@dataclass(frozen=True, eq=False)
class WideBread:
    """bread bread' = front front' + diag(scales^2), where `scales` are at the rows `levels`."""

    front: Floats
    levels: Integers
    scales: Floats

    @classmethod
    def of(cls, storage: Storage, bread: Floats) -> WideBread | None:
        """None if no factor is wide, or the bread lacks this form, as under some constraints."""
        levels = storage.diagonal
        if len(levels) < _WIDE or len(bread) != storage.width or not np.isfinite(bread).all():
            return None
        others = np.delete(bread, levels, axis=0)
        axes = np.linalg.qr(others[others.any(axis=1)].T)[0]
        front = bread @ axes
        scales = np.empty(len(levels))
        for start in range(0, len(levels), _WIDE):
            rows = levels[start : start + _WIDE]
            scales[start : start + _WIDE] = np.linalg.norm(
                bread[rows] - front[rows] @ axes.T, axis=1
            )
        levels, scales = levels[scales > 0], scales[scales > 0]  # Without the aliased ones.
        probe, sizes = np.zeros(len(bread)), np.sqrt(np.einsum("ij,ij->i", bread, bread))
        probe[sizes > 0] = (
            np.random.default_rng(0).normal(size=len(bread))[sizes > 0] / sizes[sizes > 0]
        )
        gap = bread @ (probe @ bread) - front @ (probe @ front)
        gap[levels] -= scales**2 * probe[levels]
        return cls(front, levels, scales) if (np.abs(gap) <= 1e-9 * sizes).all() else None

    def matrix(self) -> Floats:
        """The bread that goes with the meats here, written out."""
        coded = np.zeros((len(self.front), len(self.levels)))
        coded[self.levels, np.arange(len(self.levels))] = self.scales
        return np.hstack([self.front, coded])

    def positive_span(
        self, meat: Floats, overlap: Floats, cells: Any, report: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats] | None:
        """A narrow bread and meat whose reported covariance has the same positive part, or None.

        Args:
            meat: The sum over several ways of clustering.
            overlap: What it subtracts.
            cells: The total scores where all the ways cross. These span the meat.
            report: From working coefficients to the user's.
        """
        count, move = self.front.shape[1], np.zeros(len(self.front))
        move[self.levels] = np.random.default_rng(0).normal(size=len(self.levels))
        if (report(move) != move).any():
            return None
        front = report(self.front)[self.levels]
        most = min(count + cells.shape[0], len(self.levels))
        columns = self._nested_span(meat[count:], overlap[count:, count:], front, most)
        if columns is None:
            if most == len(self.levels):
                return None
            columns = np.hstack([front, (self._whitened(cells)[1].toarray() * self.scales).T])
        axes = linalg.qr(columns, mode="economic", check_finite=False)[0]
        bread = np.pad(self.front, [(0, 0), (0, axes.shape[1])])
        bread[self.levels, count:] = axes * self.scales.mean()
        axes *= self.scales[:, None] / self.scales.mean()
        side = meat[:count, count:] @ axes
        own = axes.T @ (meat[count:, count:] @ axes)
        return bread, np.block([[meat[:count, :count], side], [side.T, own]])

    def _nested_span(self, rows: Floats, overlap: Floats, front: Floats, most: int) -> Any:
        """Under `most` columns that span the positive part, if levels nest in one way's clusters.

        The overlap then has a block for each cluster. Along the blocks' axes the covariance is a
        diagonal -D plus a matrix of few columns U. The eigenvector of an eigenvalue t > 0 is in
        the span of U / (t + D), and a few dozen functions of D give all those to rounding.
        """
        count, scales = front.shape[1], self.scales[:, None]
        probes = np.random.default_rng(0).normal(size=(len(scales), _MOST_RANK))
        sketch = rows[:, count:] @ probes + overlap @ probes
        rank = _leading(sketch).shape[1]
        if rank == _MOST_RANK or not overlap.any():
            return None
        groups = csgraph.connected_components(sparse.csr_array(overlap), directed=False)[1]
        sizes = np.bincount(groups)
        if sizes.max() >= most:
            return None
        order = np.argsort(groups, kind="stable")
        blocks = [
            np.linalg.eigh(overlap[at[:, None], at] * scales[at] * scales[at].T)
            for at in np.split(order, np.cumsum(sizes[:-1]))
        ]
        drops = np.concatenate([values * (values > 1e-14 * values[-1]) for values, _ in blocks])
        first, *rest = (vectors for _, vectors in blocks)
        # SciPy warns unless a sparse block tells it which kind of result is wanted.
        turn = sparse.block_diag([sparse.coo_array(first), *rest], "csr")[np.argsort(order)]
        columns = np.hstack([front, rows[:, :count] * scales, sketch[:, :rank] * scales])
        shifts = drops.max() * np.logspace(-16, 3, 150)
        shapes = _leading((shifts + drops.min()) / (shifts + drops[:, None]))
        if columns.shape[1] * shapes.shape[1] >= most:
            return None
        return turn @ ((turn.T @ columns)[:, :, None] * shapes[:, None]).reshape(len(drops), -1)

    def row_meat(self, design: Design, weights: Callable[[BlockMatrix, Block], Floats]) -> Floats:
        """X'WX, whitened."""
        front, levels, count = self.front, self.levels, self.front.shape[1]

        def summarise(x: BlockMatrix, block: Block) -> tuple[Floats, Floats, Floats]:
            mass, dense = weights(x, block), x.times(front)
            weighted = dense.T * mass
            cross = x.transpose_times_each(weighted)[:, levels]
            return weighted @ dense, cross, x.coded_squares(mass)[levels]

        square, cross, diagonal = design.reduce(summarise, dense=True)
        meat = np.diag(np.append(np.zeros(count), diagonal * self.scales * self.scales))
        meat[:count] = np.hstack([square, cross * self.scales])
        meat[count:, :count] = meat[:count, count:].T
        return meat

    def cluster_meat(self, totals: Any) -> Floats:
        """The sum of squares of the clusters' total scores, whitened."""
        dense, coded = self._whitened(totals)
        if coded.nnz > _DENSE * coded.shape[0] * coded.shape[1]:
            coded = coded.toarray()
        meat = _bordered(np.zeros((dense.shape[1] + len(self.levels),) * 2), dense, dense, coded)
        own = coded.T @ coded
        meat[dense.shape[1] :, dense.shape[1] :] = own.toarray() if sparse.issparse(own) else own
        return meat

    def serial_meat(self, scores: Any, lags: int, freq: Floats | None) -> Floats:
        """Newey and West's, from the score of one copy of each row."""
        dense, coded = self._whitened(scores)
        size, count = dense.shape
        copies, smoothed = np.ones(size) if freq is None else freq, np.zeros_like(dense)
        meat = np.zeros((count + len(self.levels),) * 2)
        for lag, weights in enumerate(bartlett(copies, lags + 1)):
            smoothed[lag:] += weights[:, None] * dense[: size - lag]
            smoothed[: size - lag] += weights[:, None] * dense[lag:]
            pairs = sparse.coo_array(coded[lag:].T @ coded[: size - lag].multiply(weights[:, None]))
            meat[count + pairs.row, count + pairs.col] += pairs.data
            meat[count + pairs.col, count + pairs.row] += pairs.data
        return _bordered(meat, dense, smoothed, coded)

    def _whitened(self, scores: Any) -> tuple[Floats, Any]:
        scores = sparse.csr_array(scores)
        coded = scores[:, self.levels] @ sparse.diags_array(self.scales)
        return scores @ self.front, sparse.csr_array(coded)

    def root(self, meat: Floats, ceiling: float) -> Floats:
        """A root of the covariance. The meat is overwritten."""
        units = np.sqrt(np.maximum(meat.diagonal() / ceiling, 1))
        large = np.flatnonzero(units > 1)
        meat[large] /= units[large, None]
        meat[:, large] /= units[large]
        # Pivoting finds the rank, which is small if the clusters are the factor's levels.
        least, count = 1e-13 * meat.diagonal().max(), self.front.shape[1]
        upper, order, rank, _ = lapack.dpstrf(meat.T, tol=least, overwrite_a=True)
        lower = np.tril(upper[:rank].T)[np.argsort(order)]
        lower[large] *= units[large, None]
        root = self.front @ lower[:count]
        lower[count:] *= self.scales[:, None]
        root[self.levels] += lower[count:]
        return root


def _bordered(meat: Floats, dense: Floats, smoothed: Floats, coded: Any) -> Floats:
    """Fill in all but the levels' own part."""
    count = dense.shape[1]
    meat[:count, :count] = dense.T @ smoothed
    meat[count:, :count] = coded.T @ smoothed
    meat[:count, count:] = meat[count:, :count].T
    return meat


def bartlett(copies: Floats, window: int) -> Iterator[Floats]:
    """For rows 0, 1, ... apart, the total weight of the pairs of their copies. Halved for 0."""
    edges = np.append(0, np.cumsum(np.minimum(copies, window)))

    def summed_twice(count: int) -> Floats:
        """The weights summed twice over, beyond each stretch of this many rows."""
        rest = np.maximum(window - edges[count:] + edges[: len(edges) - count], 0)
        return rest * (rest * rest - 1)

    between, with_one = summed_twice(0), summed_twice(1)
    yield copies * window / 2 - (between[1:] - with_one) / (6 * window)
    for lag in range(1, len(copies)):
        if not between[1:-1].any():
            return
        with_both = summed_twice(lag + 1)
        yield (between[1:-1] + with_both - with_one[1:] - with_one[:-1]) / (6 * window)
        between, with_one = with_one, with_both


def _leading(matrix: Floats) -> Floats:
    """Orthonormal columns that span a matrix's own, to rounding."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > 1e-13 * values[0]]
