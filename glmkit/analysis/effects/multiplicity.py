"""P-values and critical values for a family of pairwise comparisons."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.inference import distributions

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none")

_WIDEST_RANGE = 60.0  # The chance of a wider range of standard normals underflows.


def adjusted_p(method: str, statistics: Floats, n_means: int, df: Any) -> Floats:
    """The p-values of one family. A comparison that is NaN still counts towards its size."""
    if method == "tukey" and n_means > 2:
        return range_tail(math.sqrt(2) * np.abs(statistics), n_means, df)
    p_values, count = distributions.two_sided(statistics, df), len(statistics)
    if method == "holm":
        order = np.argsort(p_values)
        p_values[order] = np.maximum.accumulate(p_values[order] * np.arange(count, 0, -1))
    return np.minimum(p_values * (count if method == "bonferroni" else 1), 1)


def multiplier(method: str, level: float, n_means: int, df: Any) -> Any:
    """The standard errors in half an interval. Holm's method has none, and takes Bonferroni's."""
    if np.ndim(df):
        return np.array([multiplier(method, level, n_means, one) for one in df])
    single = distributions.critical_value((1 - level) / 2, df)
    if method == "none" or n_means == 2 or math.isnan(single):
        return single
    bonferroni = distributions.critical_value((1 - level) / (n_means * (n_means - 1)), df)
    if method != "tukey":
        return bonferroni
    from scipy.optimize import brentq  # Slow to import.

    def excess(t: float) -> float:
        return float(range_tail(np.array([math.sqrt(2) * t]), n_means, df)[0]) - (1 - level)

    return float(brentq(excess, single, 1.01 * bonferroni))


def range_tail(q: Floats, n_means: int, df: Any) -> Floats:
    """The upper tail of the studentised range.

    SciPy's takes minutes for the pairs of 100 levels, and has no digits far in the tail.
    """
    if np.ndim(df):
        return np.concatenate([range_tail(q[[i]], n_means, one) for i, one in enumerate(df)])
    log_tail = _normal_range(n_means)
    if not df > 0:
        return np.full(len(q), np.nan)
    if math.isinf(df):
        return np.minimum(np.exp(log_tail(q)), 1)
    # The trapezoid rule over u = log(s / sigma), about the point where the integrand peaks.
    reach = 9 / math.sqrt(2 * df)
    low = -reach - 30 / df
    offsets, step = np.linspace(low, reach, max(100, int((reach - low) / 0.03)), retstep=True)
    constant = math.log(2 * step) + df / 2 * (math.log(df / 2) - 1) - special.gammaln(df / 2)
    tails = []
    for part in np.array_split(np.minimum(q, 1e150)[:, None], 1 + len(q) // 500):
        u = offsets - np.log1p(part**2 / (2 * df)) / 2
        log_density = constant + df * (u - np.expm1(2 * u) / 2)
        tails.append(np.exp(log_density + log_tail(part * np.exp(u))).sum(axis=1))
    return np.minimum(np.concatenate(tails), 1)


@functools.lru_cache(maxsize=8)
def _normal_range(count: int) -> Callable[[Floats], Floats]:
    """The log of the chance that the range of `count` standard normals exceeds a width."""
    from scipy.interpolate import CubicSpline  # Slow to import.

    widths = np.concatenate([np.arange(0, 10, 0.02), np.linspace(10, _WIDEST_RANGE, 251)])
    largest = widths[:, None] / 2 + np.arange(-90, 91) * 0.1
    log_below = special.log_ndtr(largest)
    # Given the largest value, the chance that one other lies too far below it, and that any does.
    log_one = np.minimum(special.log_ndtr(largest - widths[:, None]) - log_below, 0)
    with np.errstate(divide="ignore"):
        log_any = np.log(-np.expm1((count - 1) * np.log1p(-np.exp(log_one))))
    log_any = np.where(log_one < -50, log_one + math.log(count - 1), log_any)
    logs = special.logsumexp((count - 1) * log_below - largest**2 / 2 + log_any, axis=1)
    spline = CubicSpline(widths, logs - logs[0])
    return lambda width: np.asarray(spline(np.minimum(width, _WIDEST_RANGE)))
