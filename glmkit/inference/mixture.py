"""Quantiles of a family's response whose eta is normal. Many rows share most of the work."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.families import Exponential, Gamma, InverseGaussian, Tweedie
from glmkit.families.links import Log, Power
from glmkit.families.response_model import ResponseModel
from glmkit.inference.inversion import quantile
from glmkit.solvers import chebyshev

# Grades of the mean's error over the response's. Where it is large, the integrand is nearly a step.
RATIOS = (0.03, 0.7, 3.0, 10.0, 40.0)
_NODES = 15
_ROWS_PER_CELL = 16
_WIDEST = 4.0  # A patch's extent in log cv.
_PATCH = 20, 5  # Its nodes in log cv, and in the squared ratio.
_LEAST_ROWS = 450  # For a patch. With fewer, the fits that fail cost more than the others save.
_TOLERANCE = 1e-10  # Of a quantile, or of the standard deviation if that is less.


class _Patch(NamedTuple):
    """A rectangle in the log of the response's coefficient of variation, and the squared ratio."""

    left: float
    right: float
    bottom: float
    top: float


@dataclass(frozen=True)
class Mixture:
    """One quantile of the response's cdf, averaged over eta by the nodes that suit `ratio`."""

    model: ResponseModel
    dispersion: float
    chance: float
    ratio: float

    def quantiles(self, eta: Floats, se: Floats, weights: Floats) -> Floats:
        result = np.full(len(eta), np.nan)
        if self.model.family.discrete:
            result = self._by_cells(eta, se, weights)
        elif self._is_scale_free and self.ratio < 1:
            result = self._by_patches(eta, se, weights)
        if (rest := np.flatnonzero(np.isnan(result))).size:
            result[rest] = self.solve(eta[rest], se[rest], weights[rest])
        return result

    def solve(self, eta: Floats, se: Floats, weights: Floats, margin: Floats | float = 0) -> Floats:
        """Row by row. A `margin` shifts eta by as much as errors of that size in eta and se can."""
        model, (nodes, shares) = self.model, _rule(self.ratio)
        means = model.mean_within(eta + nodes * se + (1 + np.abs(nodes)) * margin, eta)
        means = np.clip(means, max(model.mean_range[0], -1e150), min(model.mean_range[1], 1e150))
        means = np.where(means == 0, 1e-150, means)

        def cdf(y: Floats, rows: Integers) -> Floats:
            return shares @ model.family.cdf(y, means[:, rows], self.dispersion, weights[rows])

        mu, noise, mean_se = moments(model, eta, se, self.dispersion, weights)
        return quantile(cdf, self.chance, model.family, mu, np.hypot(noise, mean_se), weights)

    def _by_cells(self, eta: Floats, se: Floats, weights: Floats) -> Floats:
        """Counts that are the same at both extremes of a cell of similar rows, and else NaN.

        Each node's cdf is monotone in its eta, so the rows between have that count too.
        """
        result = np.full(len(eta), np.nan)
        if len(eta) < 50 * _ROWS_PER_CELL:
            return result
        by_weight, kinds = pd.factorize(weights)
        count = len(eta) / _ROWS_PER_CELL / len(kinds)
        spans = [np.subtract(*np.quantile(v[:: len(v) // 200], [0.98, 0.02])) for v in (eta, se)]
        side = max(
            sum(spans) / count, math.sqrt(math.prod(spans) / count), 1e-9 * np.abs(eta).max()
        )
        if count < 10 or not side > 0:
            return result
        # Where most cells span a count or more, their two extremes would seldom agree.
        few = np.s_[:: len(eta) // 200]
        if np.median(side * np.abs(self.model.link.derivative(eta[few])) * weights[few]) > 0.25:
            return result
        across, up = np.rint(eta / side), np.rint(se / side)
        cells = pd.factorize(pd.factorize(across + 1j * up)[0] * len(kinds) + by_weight)[0]
        example = np.empty(cells.max() + 1, dtype=np.intp)
        example[cells] = np.arange(len(cells))
        rows = np.tile(example, 2)
        margins = np.repeat([-0.501 * side, 0.501 * side], len(example))
        ends = self.solve(across[rows] * side, up[rows] * side, weights[rows], margins)
        first, second = ends.reshape(2, -1)
        return np.where(first == second, first, np.nan)[cells]

    @property
    def _is_scale_free(self) -> bool:
        """Whether a quantile over the mean depends only on the relative sizes of the two errors."""
        family, link = self.model.family, self.model.link
        is_power = type(family) in (Gamma, Exponential, InverseGaussian, Tweedie)
        return is_power and family.mean_range[0] == 0 and type(link) in (Log, Power)

    def _by_patches(self, eta: Floats, se: Floats, weights: Floats) -> Floats:
        """Interpolate on patches that hold more rows than nodes. NaN for the other rows.

        The patches are fixed and each is fitted once, so the order of the blocks changes nothing.
        """
        result, standard = np.full(len(eta), np.nan), replace(self, dispersion=1.0)
        mu, noise, mean_se = moments(self.model, eta, se, self.dispersion, weights)
        across, up = np.log(noise / mu), (mean_se / noise) ** 2
        columns = np.floor(across / _WIDEST) * _WIDEST
        pending = [
            (_Patch(left, left + _WIDEST, 0.0, self.ratio**2), np.flatnonzero(columns == left))
            for left in pd.unique(columns[np.abs(columns) < 20]).tolist()
        ]
        while pending:
            patch, rows = pending.pop()
            left, right, bottom, top = patch
            if len(rows) < _LEAST_ROWS or min(right - left, top - bottom) < 1e-6:
                continue
            middle, cut = (left + right) / 2, bottom + (top - bottom) / (2 if bottom else 8)
            is_left, is_low = across[rows] < middle, up[rows] < cut
            # A patch that is mostly empty isn't worth a fit that may fail.
            series: Floats | str
            if right - left > 1 and not 0.05 < is_left.mean() < 0.95:
                series = "too wide"
            elif top > RATIOS[0] ** 2 and not bottom and is_low.mean() > 0.5:
                series = "too tall"
            else:
                series = _series(standard, patch)
            if isinstance(series, np.ndarray):
                along = series.T @ chebyshev.terms(across[rows], left, right, _PATCH[0]).T
                logs = (along * chebyshev.terms(up[rows], bottom, top, _PATCH[1]).T).sum(axis=0)
                result[rows] = mu[rows] * np.exp(logs)
            elif series == "zero":
                result[rows] = 0
            elif series == "too wide":
                pending.append((patch._replace(right=middle), rows[is_left]))
                pending.append((patch._replace(left=middle), rows[~is_left]))
            else:
                pending.append((patch._replace(top=cut), rows[is_low]))
                pending.append((patch._replace(bottom=cut), rows[~is_low]))
        return result


def moments(
    model: ResponseModel, eta: Floats, se: Floats, dispersion: float, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """The mean, the response's standard deviation about it, and the mean's own error."""
    mu = model.mean(eta)
    noise = np.sqrt(dispersion * model.family.variance(mu) / weights)
    return mu, noise, se * np.abs(model.link.derivative(eta))


@functools.cache
def _rule(ratio: float) -> tuple[Floats, Floats]:
    """A column of standard normal nodes, and their shares."""
    if ratio < 1:
        nodes, shares = np.polynomial.hermite_e.hermegauss(3 if ratio == RATIOS[0] else _NODES)
    else:
        nodes = np.linspace(-6, 6, math.ceil(16 * ratio) + 25)
        shares = np.exp(-(nodes**2) / 2)
    return nodes[:, None], shares / shares.sum()


@functools.lru_cache(maxsize=1024)
def _series(mixture: Mixture, patch: _Patch) -> Floats | str:
    """The series for the log of the quantile at a mean of 1, or why there is none."""
    cv = np.repeat(np.exp(chebyshev.nodes(patch.left, patch.right, _PATCH[0])), _PATCH[1])
    ratio = np.tile(np.sqrt(chebyshev.nodes(patch.bottom, patch.top, _PATCH[1])), _PATCH[0])
    eta = mixture.model.link.link(np.ones(len(cv)))
    se = ratio * cv / np.abs(mixture.model.link.derivative(eta))
    values = mixture.solve(eta, se, cv**-2).reshape(_PATCH)
    if not values.any():
        return "zero"
    is_usual = (values > 0) & (values < math.inf)
    if not is_usual.all():
        return "too tall" if is_usual[:, 0].all() or not values[:, 0].any() else "too wide"
    series = chebyshev.series(chebyshev.series(np.log(values)).T).T
    wide, tall = np.abs(series[-2:]).sum(), np.abs(series[:, -1]).sum()
    if wide + tall <= _TOLERANCE * min(cv[0], 1):
        return series
    return "too wide" if wide > tall / 10 else "too tall"
