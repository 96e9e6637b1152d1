"""Clustered and serial covariances beside a wide factor, whose columns are never written out.

Given the other coefficients, those of the factor's levels are independent. So the bread is a
diagonal plus a few dense columns, and sparse scores stay sparse when they are whitened.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from glmkit.arrays import Floats, Integers
from glmkit.design.storage import Storage

_WIDE = 200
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

    def cluster_meat(self, totals: Any) -> Floats:
        """The sum of squares of the clusters' total scores, whitened."""
        dense, coded = self._whitened(totals)
        if coded.nnz > _DENSE * coded.shape[0] * coded.shape[1]:
            coded = coded.toarray()
        meat = self._meat(dense, dense, coded)
        own = coded.T @ coded
        meat[dense.shape[1] :, dense.shape[1] :] = own.toarray() if sparse.issparse(own) else own
        return meat

    def serial(self, scores: Any, lags: int) -> Floats:
        """Newey and West's, from each row's score."""
        from scipy.ndimage import convolve1d  # Slow to import.

        dense, coded = self._whitened(scores)
        weights = 1 - np.abs(np.arange(-lags, lags + 1)) / (lags + 1)
        meat = self._meat(dense, convolve1d(dense, weights, axis=0, mode="constant"), coded)
        own = meat[dense.shape[1] :, dense.shape[1] :]
        for lag, weight in enumerate(weights[lags:]):
            pairs = sparse.coo_array(coded[lag:].T @ coded[: coded.shape[0] - lag])
            own[pairs.row, pairs.col] += weight * pairs.data
            if lag:
                own[pairs.col, pairs.row] += weight * pairs.data
        return self.root(meat)

    def _whitened(self, scores: Any) -> tuple[Floats, Any]:
        scores = sparse.csr_array(scores)
        coded = scores[:, self.levels] @ sparse.diags_array(self.scales)
        return scores @ self.front, sparse.csr_array(coded)

    def _meat(self, dense: Floats, smoothed: Floats, coded: Any) -> Floats:
        """All but the levels' own part."""
        count = dense.shape[1]
        meat = np.zeros((count + len(self.levels),) * 2)
        meat[:count, :count] = dense.T @ smoothed
        meat[count:, :count] = coded.T @ smoothed
        meat[:count, count:] = meat[count:, :count].T
        return meat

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
