"""The chance that any of several correlated normal statistics is far from zero."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from glmkit.arrays import Floats

_BOUNDS = np.append(np.arange(0, 5, 0.2), [5, 5.5, 6, 7, 8, 10, 13, 17, 23, 31, 43])
_WORK = 2**20  # Points times the square of the number of statistics.


def largest_normal(correlation: Floats) -> Callable[[Floats], Floats]:
    """The log of P(max |Z| > bound), as a function of the bound.

    The event is split by which Z is the first beyond the bound. Each part is one tail area times
    the chance that the earlier ones are inside, so even a tiny total keeps its digits.
    """
    from scipy.interpolate import CubicSpline  # Slow to import.
    from scipy.stats import qmc

    count = len(correlation)
    power = int(np.clip(math.log2(_WORK / count**2), 6, 12))
    # Sobol's points, moved to the middle of their cells. They are fixed, so nothing is random.
    points = qmc.Sobol(count, scramble=False).random_base2(power).T + 0.5 ** (power + 1)
    parts = np.ones(len(_BOUNDS))
    for first in range(1, count):
        order = [first, *range(first)]
        # A trace of noise lets two statistics be the same.
        root = np.linalg.cholesky(correlation[np.ix_(order, order)] + 1e-10 * np.eye(first + 1))
        parts += _others_inside(root, points)
    spline = CubicSpline(_BOUNDS, np.log(parts))

    def log_tail(bound: Floats) -> Floats:
        return math.log(2) + special.log_ndtr(-bound) + spline(np.minimum(bound, _BOUNDS[-1]))

    return log_tail


def _others_inside(root: Floats, points: Floats) -> Floats:
    """For each bound, given that the first of Z = root e is above it. It is Genz's recursion."""
    bounds = _BOUNDS[:, None]
    draws = np.empty((len(root), len(bounds), points.shape[1]))
    draws[0] = -special.ndtri_exp(np.log(points[0]) + special.log_ndtr(-bounds))
    inside = np.ones_like(draws[0])
    for row in range(1, len(root)):
        centre = np.tensordot(root[row, :row], draws[:row], 1)
        low, high = (special.ndtr((end - centre) / root[row, row]) for end in (-bounds, bounds))
        inside *= high - low
        draws[row] = special.ndtri(np.clip(low + points[row] * (high - low), 1e-300, 1 - 1e-16))
    return inside.mean(axis=1)
