"""The products that take most of a pass, shaped for BLAS and for SciPy's sparse loops.

They use `dot`, because `@` keeps the GIL whenever its result is small, however long the sums.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_info

from glmkit.arrays import Floats, Integers
from glmkit.design.scratch import scratch

# With AVX-512, OpenBLAS multiplies matrices of under a million products without packing them, at
# twice the speed of its symmetric routine on a narrow design. Panels of tiles stay under that size.
_UNPACKED = {"SkylakeX", "Cooperlake", "SapphireRapids"}
TILE = 1024
_PANEL = 12
_MOST_TILED = 80
# Up to this many columns, packing them for BLAS costs more than multiplying by each in turn.
_MOST_ROW_BY_ROW = 11


def weighted_square(dense: Floats, weights: Floats | None) -> Floats:
    """D W D', for a D with a row for each of the design's columns."""
    width, size = dense.shape
    if size >= TILE and 0 < width <= _MOST_TILED and _tiles_pay():
        return _tiled_product(dense if weights is None else _scaled(dense, weights), dense)
    if size >= TILE and width <= _MOST_ROW_BY_ROW:
        return _row_by_row(dense, weights)
    if weights is None:
        return dense.dot(dense.T)
    if dense.size < TILE or not weights.min() >= 0:
        square: Floats = (dense * weights).dot(dense.T)
        return square
    scaled = _scaled(dense, np.sqrt(weights))
    return scaled.dot(scaled.T)


def padded_width(width: int, size: int) -> int:
    """BLAS takes columns in fours, and is quicker with a column of zeros than with three over."""
    return width + 1 if size >= TILE and width > _MOST_ROW_BY_ROW and width % 4 == 3 else width


def _row_by_row(dense: Floats, weights: Floats | None) -> Floats:
    square = np.empty((len(dense), len(dense)))
    for row, values in enumerate(dense):
        weighted = values if weights is None else values * weights
        square[row, row:] = square[row:, row] = dense[row:].dot(weighted)
    return square


def _scaled(dense: Floats, factors: Floats) -> Floats:
    return np.multiply(dense, factors, out=scratch(*dense.shape))


def weighted_squares(dense: Floats, weights: Floats) -> Floats:
    """D W D' for each row of weights. The products of D's rows are formed only once."""
    width, size = dense.shape
    rows, columns = np.triu_indices(width)
    products = scratch(len(rows), size)
    for row, start in enumerate(np.flatnonzero(rows == columns)):
        np.multiply(dense[row:], dense[row], out=products[start : start + width - row])
    squares = np.empty((len(weights), width, width))
    squares[:, rows, columns] = squares[:, columns, rows] = products.dot(weights.T).T
    return squares


@functools.cache
def _tiles_pay() -> bool:
    return any(library.get("architecture") in _UNPACKED for library in threadpool_info())


def _tiled_product(weighted: Floats, dense: Floats) -> Floats:
    width, size = dense.shape
    tiled = size - size % TILE
    square = weighted[:, tiled:] @ dense[:, tiled:].T
    left = weighted[:, :tiled].reshape(width, -1, TILE).transpose(1, 0, 2)
    right = dense[:, :tiled].reshape(width, -1, TILE).transpose(1, 2, 0)
    for start in range(0, width, _PANEL):
        stop = start + _PANEL
        square[start:stop, :stop] += (left[:, start:stop] @ right[:, :, :stop]).sum(axis=0)
        square[:start, start:stop] = square[start:stop, :start].T
    return square


def transposed(dense: Floats) -> Floats:
    """A contiguous copy. NumPy's own loops over the short side, which is slow if that is short."""
    if 0 < len(dense) <= _MOST_ROW_BY_ROW:
        return np.stack(list(dense), axis=1)
    return np.ascontiguousarray(dense.T)


def cell_totals(cells: Integers, count: int, weights: Floats | None, rows: Floats) -> Floats:
    """The weighted sum of the rows in each of `count` cells. Unlike bincount, it frees the GIL."""
    values = np.ones(len(cells)) if weights is None else weights
    members = (values, cells, np.arange(len(cells) + 1))
    return sparse.csc_array(members, (count, len(cells))) @ rows
