"""Smooth functions as Chebyshev series, whose last terms show how exact they are."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from glmkit.arrays import Floats


def nodes(low: float, high: float, count: int) -> Floats:
    """Where to sample. They hold both ends, and every other one gives those of half the degree."""
    return low + (high - low) * (chebyshev.chebpts2(count) + 1) / 2


def series(values: Floats) -> Floats:
    """The coefficients of the polynomials through each column's values at the `nodes`."""
    return np.linalg.solve(terms(chebyshev.chebpts2(len(values)), -1, 1, len(values)), values)


def terms(at: Floats, low: float, high: float, count: int) -> Floats:
    """What multiplies the coefficients, in a row for each point."""
    return chebyshev.chebvander(2 * (at - low) / (high - low) - 1, count - 1)
