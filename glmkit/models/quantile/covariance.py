"""The covariance of a regression quantile, by the four estimators of R's quantreg.

As there, weights multiply the rows of the design and of the response. Unlike there, what counts
as zero is judged relative to the residuals, so that no result depends on the units of y.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from glmkit.arrays import Flags, Floats
from glmkit.design.threads import single_blas_thread
from glmkit.errors import DataWarning, GlmkitWarning, check_choice, check_count, counted
from glmkit.solvers.quantile.problem import (
    DependentColumnsError,
    QuantileProblem,
    QuantileSolution,
    stretches,
    typical_size,
)
from glmkit.solvers.triangle import EPSILON

KINDS = ("iid", "nid", "ker", "boot")

_NEGLIGIBLE = math.sqrt(EPSILON)
_MOST_DRAWS_PER_REPLICATE = 10

# An estimator takes the weighted residuals too, and gives a root and its warnings' texts.
_Estimate = tuple[Floats, list[str]]


@dataclass(frozen=True)
class QuantileCovariance:
    """A covariance matrix, held as a root.

    Attributes:
        kind: The estimator's name.
        root: p by p, with V = root @ root.T. All NaN if the data can't support the estimator.
        warnings: What the user should be told, including the reason for any NaN.
    """

    kind: str
    root: Floats
    warnings: tuple[GlmkitWarning, ...]


class _UnestimableError(Exception):
    """The data can't support an estimator. The message says why."""


def quantile_covariance(
    problem: QuantileProblem,
    solution: QuantileSolution,
    kind: str = "nid",
    *,
    replicates: int = 200,
    seed: int = 0,
) -> QuantileCovariance:
    """Estimate the covariance of a quantile fit's coefficients.

    Args:
        problem: The data.
        solution: Their fit.
        kind: "iid" assumes one error density for all rows. "nid" estimates each row's from fits
            at neighbouring quantiles, and "ker" by Powell's kernel. "boot" resamples rows.
        replicates: The number of resamples for "boot".
        seed: Seeds the resamples.
    """
    check_choice("se", kind, KINDS)
    replicates = check_count("replicates", replicates, least=2)
    residuals = solution.residuals * problem.weights
    bootstrap = partial(_bootstrap, replicates=replicates, seed=seed)
    estimator = {"iid": _identical, "nid": _neighbouring, "ker": _kernel}.get(kind, bootstrap)
    try:
        if not residuals.any():
            raise _UnestimableError("the fit is exact, so there is no scatter to measure.")
        with single_blas_thread():
            root, own = estimator(problem, solution, residuals)
        warnings = _heavy_ties(problem, residuals) + own + _thin_tail(len(residuals), solution.tau)
    except _UnestimableError as reason:
        root = np.full_like(problem.to_coef, np.nan)
        warnings = [f"Standard errors (se={kind!r}) at tau={solution.tau:g} are missing: {reason}"]
    return QuantileCovariance(kind, root, tuple(map(DataWarning, warnings)))


def hall_sheather(n: int, tau: float) -> float:
    """The half-width in tau over which to estimate the density, tuned for 95% intervals."""
    z = ndtri(tau)
    shape = 1.5 * _normal_density(z) ** 2 / (2 * z**2 + 1)
    return float((ndtri(0.975) ** 2 * shape / n) ** (1 / 3))


def _identical(problem: QuantileProblem, fit: QuantileSolution, residuals: Floats) -> _Estimate:
    """tau (1 - tau) s^2 (X'X)^-1, where s is the slope of the residuals' quantile function."""
    (n, p), tau = problem.x.shape, fit.tau
    negligible = _negligible(problem, residuals)
    on_fit = np.count_nonzero(np.abs(residuals) <= negligible)
    count = 1 + max(p + 1, math.ceil(n * hall_sheather(n, tau)))
    if on_fit + count > n:
        raise _UnestimableError(
            f"they need {count} rows off the fit, and there are {n - on_fit}. Try se='boot'."
        )
    nearest = np.sort(residuals[np.argsort(np.abs(residuals), kind="stable")][on_fit:][:count])
    slope, low, high = median_slope(nearest)
    if slope * (count - 1) <= np.median(negligible):
        raise _UnestimableError("the residuals nearest the fit are tied. Try se='boot'.")
    root = math.sqrt(tau * (1 - tau)) * slope * (n - p) * problem.to_coef
    warnings = []
    if high - low > 1e-6 * slope:
        warnings.append(
            f"The 'iid' standard errors at tau={tau:g} rest on a median line that is not unique: "
            f"from {low / slope:.4g} to {high / slope:.4g} times these are equally right, and "
            "other software may report another. se='nid' needs no such line."
        )
    return root, warnings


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


def _neighbouring(problem: QuantileProblem, fit: QuantileSolution, residuals: Floats) -> _Estimate:
    """Hendricks and Koenker's sandwich: a row's density is 2h over the rise of its quantile."""
    n, tau = len(problem.y), fit.tau
    width = _inner_bandwidth(n, tau)
    lower, upper = (problem.solve(tau + step, fit.coef) for step in (-width, width))
    rise = (lower.residuals - upper.residuals) * problem.weights
    is_rising = rise > _negligible(problem, residuals)
    density = np.divide(2 * width, rise, out=np.zeros(n), where=is_rising)
    warnings = []
    if n / 2 < is_rising.sum() < n and (is_unseen := _unseen(problem, is_rising)).any():
        density[is_unseen] = np.median(density[is_rising])
        warnings.append(
            f"At tau={tau:g} no density could be estimated for {counted(is_unseen.sum(), 'row')} "
            "that some coefficient rests on, as in a level with very few rows. The median density "
            "stands in, so standard errors that involve such a level are rough. Merge rare levels."
        )
    if not density.all():
        warnings.append(
            f"The fits at tau={lower.tau:g} and {upper.tau:g} meet or cross at "
            f"{counted(np.sum(density == 0), 'row')} of {n:,}, where the density was taken as "
            "zero. If that is many, the standard errors are unreliable: compare them with "
            "se='boot'."
        )
    return _sandwich(problem, density, tau), warnings


def _unseen(problem: QuantileProblem, is_seen: Flags) -> Flags:
    """The rows that are no combination of the seen ones."""
    others = problem.columns[:, ~is_seen]
    # The columns are orthonormal, so a direction that the seen rows miss lies wholly in the rest.
    shares, axes = np.linalg.eigh(others @ others.T)
    reach = np.linalg.norm(axes[:, shares > 1 - 1e-10].T @ others, axis=0)
    is_unseen = ~is_seen
    is_unseen[~is_seen] = reach > 1e-6 * np.linalg.norm(others, axis=0)
    return is_unseen


def _kernel(problem: QuantileProblem, fit: QuantileSolution, residuals: Floats) -> _Estimate:
    """Powell's sandwich: a row's density is a normal kernel at its residual."""
    tau = fit.tau
    width = _inner_bandwidth(len(problem.y), tau)
    size = typical_size(residuals)
    first, third = np.quantile(residuals, [0.25, 0.75])
    spread = min(size * np.std(residuals / size, ddof=1), (third - first) / 1.34)
    if spread <= np.median(_negligible(problem, residuals)):
        raise _UnestimableError("the middle half of the residuals are tied. Try se='boot'.")
    window = (ndtri(tau + width) - ndtri(tau - width)) * spread
    density = _normal_density(residuals / window) / window
    return _sandwich(problem, density, tau), []


def _bootstrap(
    problem: QuantileProblem, fit: QuantileSolution, residuals: Floats, replicates: int, seed: int
) -> _Estimate:
    """The covariance of fits to rows drawn with replacement."""
    n, p = problem.x.shape
    generator = np.random.default_rng(seed)
    changes: list[Floats] = []
    redrawn = 0
    while len(changes) < replicates:
        if redrawn > _MOST_DRAWS_PER_REPLICATE * replicates:
            raise _UnestimableError(
                "nearly every resample has dependent columns. Merge rare levels, or try se='ker'."
            )
        counts = np.bincount(generator.integers(n, size=n), minlength=n)
        rows = np.flatnonzero(counts)
        weights = counts[rows] * problem.weights[rows]
        try:
            # Fitting the residuals gives the change in the coefficients with no cancellation.
            resample = QuantileProblem(problem.x[rows], fit.residuals[rows], weights)
        except DependentColumnsError:
            redrawn += 1
        else:
            changes.append(resample.solve(fit.tau, np.zeros(p)).coef)

    deviations = (changes - np.mean(changes, axis=0)) / math.sqrt(replicates - 1)
    root = np.zeros((p, p))
    root[:, :replicates] = np.transpose(np.linalg.qr(deviations, mode="r"))
    scale = typical_size(residuals) * np.abs(problem.to_coef).max(axis=1)
    if np.any(np.abs(root).max(axis=1) <= _NEGLIGIBLE * scale):
        raise _UnestimableError(
            "a coefficient is the same in every resample, because of ties in the response or a "
            "level with one row. Try se='ker'."
        )
    warnings = []
    if redrawn:
        warnings.append(
            f"{counted(redrawn, 'resample')} had dependent columns and had to be redrawn. "
            "Standard errors for rare levels may be too small; merge those levels."
        )
    if replicates <= p:
        warnings.append(f"Joint tests of {p} coefficients need more than {replicates} resamples.")
    return root, warnings


def _sandwich(problem: QuantileProblem, density: Floats, tau: float) -> Floats:
    """A root of tau (1 - tau) (X'FX)^-1 X'X (X'FX)^-1. On orthonormal columns X'X drops out."""
    parts = [(problem.columns[:, rows], density[rows]) for rows in stretches(problem.columns)]
    values, axes = np.linalg.eigh(sum((part * weights) @ part.T for part, weights in parts))
    if values[0] <= 1e-12 * values[-1]:
        raise _UnestimableError(
            "too few rows have a positive estimated density. That happens with ties, rare "
            "levels and extreme quantiles. Try another kind, such as se='ker' or se='boot'."
        )
    root: Floats = math.sqrt(tau * (1 - tau)) * problem.to_coef @ (axes / values)
    return root


def _inner_bandwidth(n: int, tau: float) -> float:
    """The bandwidth, halved until both neighbours of tau are quantiles."""
    width = hall_sheather(n, tau)
    while tau - width <= 0 or tau + width >= 1:
        width /= 2
    return width


def _negligible(problem: QuantileProblem, residuals: Floats) -> Floats:
    """For each row, the weighted residual below which it may be rounding."""
    grain = 4 * EPSILON * np.abs(problem.y) * problem.weights
    negligible: Floats = _NEGLIGIBLE * typical_size(residuals) + grain
    return negligible


def _heavy_ties(problem: QuantileProblem, residuals: Floats) -> list[str]:
    n, p = problem.x.shape
    on_fit = np.count_nonzero(np.abs(residuals) <= _negligible(problem, residuals))
    if on_fit - p <= max(p, 0.05 * n):
        return []
    return [
        f"{on_fit:,} of {n:,} rows lie exactly on the fit. The standard errors assume a "
        "continuous response, and are unreliable with so many ties."
    ]


def _thin_tail(n: int, tau: float) -> list[str]:
    if n * min(tau, 1 - tau) >= 1:
        return []
    return [
        f"With {counted(n, 'row')}, none is expected beyond the quantile tau={tau:g}, so the "
        "standard errors are unreliable. Use a less extreme quantile."
    ]


def _normal_density(z: Floats) -> Floats:
    density: Floats = np.exp(-0.5 * np.minimum(np.abs(z), 40) ** 2) / math.sqrt(2 * math.pi)
    return density
