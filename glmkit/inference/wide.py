"""Clustered and serial covariances beside a wide factor, whose columns are never written out.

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

from glmkit.arrays import Floats, Integers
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
        self, meat: Floats, overlap: Floats, report: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats] | None:
        """A narrow bread and meat whose reported covariance has the same positive part, or None.

        `overlap` is the diagonal of what the meat subtracts. If that is all of it, the levels'
        covariance is -D plus a matrix of few columns U. The eigenvector of an eigenvalue t > 0 is
        then in the span of U / (t + D), and a few dozen functions of D give all those to rounding.
        """
        count = self.front.shape[1]
        drops = overlap[count:] * self.scales**2
        probes = np.random.default_rng(0).normal(size=(len(drops), _MOST_RANK))
        sketch = meat[count:, count:] @ probes + overlap[count:, None] * probes
        rank, move = _leading(sketch).shape[1], np.zeros(len(self.front))
        move[self.levels] = probes[:, 0]
        if rank == _MOST_RANK or not drops.any() or (report(move) != move).any():
            return None
        crossed = np.hstack([meat[count:, :count], sketch[:, :rank]]) * self.scales[:, None]
        columns = np.hstack([report(self.front)[self.levels], crossed])
        shifts = drops.max() * np.logspace(-16, 3, 150)
        shapes = _leading((shifts + drops.min()) / (shifts + drops[:, None]))
        if columns.shape[1] * shapes.shape[1] >= len(drops):
            return None
        axes = np.linalg.qr((columns[:, :, None] * shapes[:, None]).reshape(len(drops), -1))[0]
        bread = np.pad(self.front, [(0, 0), (0, axes.shape[1])])
        bread[self.levels, count:] = axes
        change = linalg.block_diag(np.eye(count), axes * self.scales[:, None])
        return bread, change.T @ meat @ change

    def cluster_meat(self, totals: Any) -> Floats:
        """The sum of squares of the clusters' total scores, whitened."""
        dense, coded = self._whitened(totals)
        if coded.nnz > _DENSE * coded.shape[0] * coded.shape[1]:
            coded = coded.toarray()
        meat = _bordered(np.zeros((dense.shape[1] + len(self.levels),) * 2), dense, dense, coded)
        own = coded.T @ coded
        meat[dense.shape[1] :, dense.shape[1] :] = own.toarray() if sparse.issparse(own) else own
        return meat

    def serial(self, scores: Any, lags: int, freq: Floats | None) -> Floats:
        """Newey and West's, from the score of one copy of each row."""
        dense, coded = self._whitened(scores)
        size, count = dense.shape
        copies, smoothed = np.ones(size) if freq is None else freq, np.zeros_like(dense)
        meat = np.zeros((count + len(self.levels),) * 2)
        for lag, weights in enumerate(_bartlett(copies, lags + 1)):
            smoothed[lag:] += weights[:, None] * dense[: size - lag]
            smoothed[: size - lag] += weights[:, None] * dense[lag:]
            pairs = sparse.coo_array(coded[lag:].T @ coded[: size - lag].multiply(weights[:, None]))
            meat[count + pairs.row, count + pairs.col] += pairs.data
            meat[count + pairs.col, count + pairs.row] += pairs.data
        return self.root(_bordered(meat, dense, smoothed, coded))

    def _whitened(self, scores: Any) -> tuple[Floats, Any]:
        scores = sparse.csr_array(scores)
        coded = scores[:, self.levels] @ sparse.diags_array(self.scales)
        return scores @ self.front, sparse.csr_array(coded)

    def root(self, meat: Floats) -> Floats:
        """A root of the covariance. The meat is overwritten."""
        # Pivoting finds the rank, which is small if the clusters are the factor's levels.
        least, count = 1e-13 * meat.diagonal().max(), self.front.shape[1]
        upper, order, rank, _ = lapack.dpstrf(meat.T, tol=least, overwrite_a=True)
        lower = np.tril(upper[:rank].T)[np.argsort(order)]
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


def _bartlett(copies: Floats, window: int) -> Iterator[Floats]:
    """For rows 0, 1, ... apart, the total weight of the pairs of their copies. Halved for 0."""

    def summed_twice(gap: Floats) -> Floats:
        rest = np.maximum(window - gap, 0)
        return rest**3 - rest

    yield copies * window / 2 - (window**3 - window - summed_twice(copies)) / (6 * window)
    ends = np.cumsum(copies)
    for lag in range(1, min(window, len(copies))):
        gap, a, b = ends[lag - 1 : -1] - ends[:-lag], copies[:-lag], copies[lag:]
        outer = summed_twice(gap) + summed_twice(gap + a + b)
        yield (outer - summed_twice(gap + a) - summed_twice(gap + b)) / (6 * window)


def _leading(matrix: Floats) -> Floats:
    """Orthonormal columns that span a matrix's own, to rounding."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > 1e-13 * values[0]]
