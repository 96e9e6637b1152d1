"""Sums and products in twice the working precision, as pairs of float64.

np.longdouble would be simpler, but on most platforms it is float64 again.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmkit.arrays import Floats

_SPLITTER = 2.0**27 + 1
_PANEL = 16


class Pair(NamedTuple):
    """The numbers high + low, where `low` is below the last bit of `high`."""

    high: Floats
    low: Floats


def two_sum(a: Floats, b: Floats | float) -> Pair:
    """a + b, and exactly what rounding it lost (Knuth)."""
    total = a + b
    taken = total - a
    return Pair(total, (a - (total - taken)) + (b - taken))


def two_product(a: Floats, b: Floats) -> Pair:
    """a * b, and exactly what rounding it lost (Dekker)."""
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    error = (a_high * b_high - product) + a_high * b_low + a_low * b_high + a_low * b_low
    return Pair(product, error)


def _halves(values: Floats) -> Pair:
    scaled = _SPLITTER * values
    high = scaled - (scaled - values)
    return Pair(high, values - high)


def add(a: Pair, b: Pair) -> Pair:
    high, low = two_sum(a.high, b.high)
    return two_sum(high, low + a.low + b.low)


def times(matrix: Any, vector: Pair) -> Pair:
    """matrix @ vector, for a dense or a sparse matrix."""
    if sparse.issparse(matrix):
        return _sparse_times(matrix.tocoo(), vector)
    products, errors = two_product(matrix, vector.high)
    grid = _grid(np.abs(products).max(axis=1, initial=0) * matrix.shape[1])[:, None]
    coarse = (products + grid) - grid
    fine = ((products - coarse) + errors).sum(axis=1)
    return two_sum(coarse.sum(axis=1), fine + matrix @ vector.low)


def upper_times(upper: Floats, vector: Pair) -> Floats:
    """upper @ vector, rounded once. By panels, as `times` makes some ten copies of its matrix."""
    result = np.empty(len(upper))
    for start in range(0, len(upper), _PANEL):
        rows, rest = slice(start, start + _PANEL), Pair(vector.high[start:], vector.low[start:])
        result[rows] = times(np.ascontiguousarray(upper[rows, start:]), rest).high
    return result


def _sparse_times(matrix: Any, vector: Pair) -> Pair:
    def row_sums(values: Floats) -> Floats:
        return np.bincount(matrix.row, values, matrix.shape[0]).astype(float, copy=False)

    products, errors = two_product(matrix.data, vector.high[matrix.col])
    grid = _grid(row_sums(np.abs(products)))[matrix.row]
    coarse = (products + grid) - grid
    fine = (products - coarse) + errors + matrix.data * vector.low[matrix.col]
    return two_sum(row_sums(coarse), row_sums(fine))


def _grid(bounds: Floats) -> Floats:
    """Powers of two. Numbers rounded to their last bit add up to `bounds` with no error at all."""
    return np.asarray(np.ldexp(1.0, np.frexp(2 * bounds)[1]))
