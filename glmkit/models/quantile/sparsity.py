"""The slope of the residuals' quantile function, from a median line through the sorted ones."""

from __future__ import annotations

import math

import numpy as np

from glmkit.arrays import Floats
from glmkit.solvers.quantile.problem import QuantileProblem


def median_slope(values: Floats) -> tuple[float, float, float]:
    """The median line's rise from one sorted value to the next, and its least and greatest.

    The points are evenly spaced, so now and then a range of slopes fits equally well.
    """
    problem = QuantileProblem(np.vander(np.arange(float(len(values))), 2), values)
    line = problem.solve(0.5)
    if line.is_unique:
        return float(line.coef[0]), float(line.coef[0]), float(line.coef[0])
    low, high = problem.extremes(0.5, 0)
    return min(max(_first_optimum(values), low), high), low, high


def _first_optimum(values: Floats) -> float:
    """Turn a line about one point after another until it stops gaining.

    Starting at the middle point nearer zero and never turning further than pays, this nearly
    always ends at the same one of the optimal slopes as quantreg does.
    """
    places, middle = np.arange(len(values)), (len(values) - 1) // 2
    pivot = middle if values[middle] > 0 else len(values) // 2
    slope, least = -math.inf, math.inf
    while True:
        others = np.delete(places, pivot)
        slopes = (values[others] - values[pivot]) / (others - pivot)
        order = np.argsort(slopes)
        reach = np.cumsum(np.abs(others - pivot)[order])
        first, last = (
            order[np.argmax(past)] for past in (reach >= reach[-1] / 2, reach > reach[-1] / 2)
        )
        best = first if slopes[first] >= slope - 1e-12 * abs(slope) else last
        loss = np.abs(values - values[pivot] - slopes[best] * (places - pivot)).sum()
        if loss >= least * (1 - 1e-12):
            return slope
        slope, least, pivot = float(slopes[best]), loss, int(others[best])
