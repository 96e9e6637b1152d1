"""P-values and critical values for a family of pairwise comparisons."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from glmkit.analysis.effects.dunnett import largest_normal
from glmkit.arrays import Floats
from glmkit.inference import distributions

LogTail = Callable[[Floats], Floats]

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni", "fdr", "none")

_WIDEST_RANGE = 60.0  # The chance of a wider range of standard normals underflows.
_KNOTS, _LAST_KNOT = 2**14, 1e3


class Family:
    """Comparisons that are adjusted together. One that is NaN still counts towards its size."""

    def __init__(self, method: str, n_means: int, count: int, roots: Floats | None = None) -> None:
        """Dunnett's method needs `roots`: a root of the covariance of the estimable ones."""
        self._method, self._count = method, count
        self._log_tail: LogTail | None = None
        if method == "tukey" and n_means > 2:
            self._log_tail = _normal_range(n_means)
        elif roots is not None and len(roots) > 1:
            unit = roots / np.linalg.norm(roots, axis=1)[:, None]
            largest = largest_normal(unit @ unit.T)
            self._log_tail = lambda width: largest(width / math.sqrt(2))

    def p_values(self, statistics: Floats, df: Any) -> Floats:
        if self._log_tail is not None:
            return _studentised(self._log_tail, math.sqrt(2) * np.abs(statistics), df)
        p_values, count = distributions.two_sided(statistics, df), self._count
        order = np.argsort(p_values)
        if self._method == "holm":
            p_values[order] = np.maximum.accumulate(p_values[order] * np.arange(count, 0, -1))
        elif self._method == "fdr":
            scaled = p_values[order] * count / np.arange(1, count + 1)
            p_values[order] = np.fmin.accumulate(scaled[::-1])[::-1]
        return np.minimum(p_values * (count if self._method == "bonferroni" else 1), 1)

    def multiplier(self, level: float, df: Any) -> Any:
        """The standard errors in half an interval. Stepwise methods take Bonferroni's."""
        if np.ndim(df):
            return np.array([self.multiplier(level, one) for one in df])
        single = distributions.critical_value((1 - level) / 2, df)
        if self._method in ("holm", "bonferroni", "fdr"):
            return distributions.critical_value((1 - level) / 2 / self._count, df)
        if self._log_tail is None or math.isnan(single):
            return single
        from scipy.optimize import brentq  # Slow to import.

        def excess(t: float) -> float:
            return float(self.p_values(np.array([t]), df)[0]) - (1 - level)

        beyond = distributions.critical_value((1 - level) / 2 / (self._count + 1) ** 2, df)
        return float(brentq(excess, 0.99 * single, beyond))


def _studentised(log_tail: LogTail, q: Floats, df: Any) -> Floats:
    """A tail area of differences of standard normals, once they are divided by an estimated SD.

    SciPy's studentised range takes minutes for the pairs of 100 levels, and has no digits far in
    the tail.
    """
    if np.ndim(df):
        return np.concatenate([_studentised(log_tail, q[[i]], one) for i, one in enumerate(df)])
    if not df > 0:
        return np.full(len(q), np.nan)
    if math.isinf(df):
        return np.minimum(np.exp(log_tail(q)), 1)
    if len(q) > 2 * _KNOTS:
        return _interpolated(log_tail, q, df)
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


def _interpolated(log_tail: LogTail, q: Floats, df: float) -> Floats:
    """`_studentised` for very many values, by a spline that is far finer than the tail's own."""
    from scipy.interpolate import CubicSpline  # Slow to import.

    at, result = np.arcsinh(q), np.full(len(q), np.nan)
    knots = np.linspace(0, np.arcsinh(_LAST_KNOT), _KNOTS)
    tails = _studentised(log_tail, np.sinh(knots), df)
    count = np.count_nonzero(tails > 1e-290)  # Further out, underflow takes the digits.
    is_inside = at <= knots[count - 1]
    logs = CubicSpline(knots[:count], np.log(tails[:count]))(at[is_inside])
    result[is_inside] = np.exp(np.minimum(logs, 0))
    result[at >= knots[tails == 0].min(initial=np.inf)] = 0
    rest = np.flatnonzero(np.isnan(result) & ~np.isnan(q))
    for part in np.array_split(rest, 1 + len(rest) // _KNOTS):
        result[part] = _studentised(log_tail, q[part], df)
    return result


@functools.lru_cache(maxsize=8)
def _normal_range(count: int) -> LogTail:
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
