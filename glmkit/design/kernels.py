"""The two products that take most of a pass, shaped for BLAS and for SciPy's sparse loops."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from glmkit.arrays import Floats, Integers

# OpenBLAS multiplies matrices of under a million products without packing them, at twice the
# speed that its symmetric routine has on a narrow design. Panels of tiles stay under that size.
TILE = 1024
_PANEL = 12
_MOST_TILED = 80


def weighted_square(dense: Floats, weights: Floats | None) -> Floats:
    """D W D', for a D with a row for each of the design's columns."""
    width, size = dense.shape
    if width > _MOST_TILED and (weights is None or weights.min() >= 0):
        scaled = dense if weights is None else dense * np.sqrt(weights)
        return scaled @ scaled.T
    weighted = dense if weights is None else dense * weights
    tiled = size - size % TILE if 0 < width <= _MOST_TILED else 0
    square = weighted[:, tiled:] @ dense[:, tiled:].T
    if not tiled:
        return square
    left = weighted[:, :tiled].reshape(width, -1, TILE).transpose(1, 0, 2)
    right = dense[:, :tiled].reshape(width, -1, TILE).transpose(1, 2, 0)
    for start in range(0, width, _PANEL):
        stop = start + _PANEL
        square[start:stop, :stop] += (left[:, start:stop] @ right[:, :, :stop]).sum(axis=0)
        square[:start, start:stop] = square[start:stop, :start].T
    return square


def cell_totals(cells: Integers, count: int, weights: Floats | None, rows: Floats) -> Floats:
    """The weighted sum of the rows in each of `count` cells. Unlike bincount, it frees the GIL."""
    values = np.ones(len(cells)) if weights is None else weights
    members = (values, cells, np.arange(len(cells) + 1))
    return sparse.csc_array(members, (count, len(cells))) @ rows
