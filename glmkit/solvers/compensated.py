"""Sums and products in twice the working precision, as pairs (high, low) of float64.

np.longdouble would be simpler, but on most platforms it is float64 again.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from glmkit.arrays import Floats

Pair = tuple[Floats, Floats]

_SPLITTER = 2.0**27 + 1


def two_sum(a: Floats, b: Floats | float) -> Pair:
    """a + b, and exactly what rounding it lost (Knuth)."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)


def two_product(a: Floats, b: Floats) -> Pair:
    """a * b, and exactly what rounding it lost (Dekker)."""
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    return product, (a_high * b_high - product) + a_high * b_low + a_low * b_high + a_low * b_low


def _halves(values: Floats) -> Pair:
    scaled = _SPLITTER * values
    high = scaled - (scaled - values)
    return high, values - high


def add(a: Pair, b: Pair) -> Pair:
    high, low = two_sum(a[0], b[0])
    return two_sum(high, low + a[1] + b[1])


def times(matrix: Any, vector: Pair) -> Pair:
    """matrix @ vector, for a dense or a sparse matrix."""
    if sparse.issparse(matrix):
        return _sparse_times(matrix.tocoo(), vector)
    products, errors = two_product(matrix, vector[0])
    grid = _grid(np.abs(products).max(axis=1, initial=0) * matrix.shape[1])[:, None]
    coarse = (products + grid) - grid
    fine = ((products - coarse) + errors).sum(axis=1)
    return two_sum(coarse.sum(axis=1), fine + matrix @ vector[1])


def _sparse_times(matrix: Any, vector: Pair) -> Pair:
    def row_sums(values: Floats) -> Floats:
        return np.bincount(matrix.row, values, matrix.shape[0]).astype(float, copy=False)

    products, errors = two_product(matrix.data, vector[0][matrix.col])
    grid = _grid(row_sums(np.abs(products)))[matrix.row]
    coarse = (products + grid) - grid
    fine = (products - coarse) + errors + matrix.data * vector[1][matrix.col]
    return two_sum(row_sums(coarse), row_sums(fine))


def _grid(bounds: Floats) -> Floats:
    """Powers of two. Numbers rounded to their last bit add up to `bounds` with no error at all."""
    return np.asarray(np.ldexp(1.0, np.frexp(2 * bounds)[1]))
