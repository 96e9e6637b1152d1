"""Quantiles of a family's response whose eta is normal. Many rows share most of the work."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmkit.arrays import Floats, Integers
from glmkit.families.continuous import Exponential, Gamma, InverseGaussian, Tweedie
from glmkit.families.discrete import Geometric, NegativeBinomial, Poisson
from glmkit.families.family import Family
from glmkit.families.links import POSITIVE, Log, Power
from glmkit.families.response_model import ResponseModel
from glmkit.inference.inversion import quantile
from glmkit.solvers import chebyshev

# Grades of the mean's error over the response's. Where it is large, the integrand is nearly a step.
RATIOS = (0.03, 0.7, 3.0, 10.0, 40.0)
_SMALL_RATIO = 0.18
_NODES = {RATIOS[0]: 3, _SMALL_RATIO: 8, RATIOS[1]: 15}
_ROWS_PER_CELL = 16
# With a log or power link, a quantile over the mean depends only on the errors' relative sizes.
_SCALE_FREE = Gamma, Exponential, InverseGaussian, Tweedie, Poisson
_BY_WEIGHT = NegativeBinomial, Geometric  # Here it depends on the row's weight too.
_WIDEST, _TALLEST, _LOW = 6, 0.25, _SMALL_RATIO**2  # Of patches.
_LEAST_ROWS = 250  # For a patch. With fewer, the fits that fail cost more than the others save.
_TOLERANCE = 1e-10  # Of a quantile, or of the standard deviation if that is less.


@dataclass(frozen=True)
class Mixture:
    """One quantile of the response's cdf, averaged over eta by the nodes that suit `ratio`."""

    model: ResponseModel
    dispersion: float
    chance: float
    ratio: float

    def quantiles(self, eta: Floats, se: Floats, weights: Floats) -> Floats:
        result = self._by_patches(eta, se, weights)
        for method in (self._by_cells, self.solve):
            if (rest := np.flatnonzero(np.isnan(result))).size:
                result[rest] = method(eta[rest], se[rest], weights[rest])
        return result

    def solve(self, eta: Floats, se: Floats, weights: Floats, margin: Floats | float = 0) -> Floats:
        """Row by row. A `margin` shifts eta by as much as errors of that size in eta and se can."""
        model, (nodes, shares) = self.model, _rule(self.ratio)
        means = model.mean_within(eta + nodes * se + (1 + np.abs(nodes)) * margin, eta)
        means = np.clip(means, max(model.mean_range[0], -1e150), min(model.mean_range[1], 1e150))
        means = np.where(means == 0, 1e-150, means)
        own = model.family._quick_cdf if type(model.family) is Tweedie else model.family.cdf

        def cdf(y: Floats, rows: Integers) -> Floats:
            return shares @ own(y, means[:, rows], self.dispersion, weights[rows])

        mu, noise, mean_se = moments(model, eta, se, self.dispersion, weights)
        return quantile(cdf, self.chance, model.family, mu, np.hypot(noise, mean_se), weights)

    def _by_cells(self, eta: Floats, se: Floats, weights: Floats) -> Floats:
        """Counts that are the same at both extremes of a cell of similar rows, and else NaN.

        Each node's cdf is monotone in its eta, so the rows between have that count too.
        """
        result = np.full(len(eta), np.nan)
        if not self.model.family.discrete or len(eta) < 50 * _ROWS_PER_CELL:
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

    def _by_patches(self, eta: Floats, se: Floats, weights: Floats) -> Floats:
        """Interpolate where the family and link allow, and the rows are many. Elsewhere NaN."""
        result, family = np.full(len(eta), np.nan), self.model.family
        is_known = type(family) in _SCALE_FREE + _BY_WEIGHT and family.mean_range[0] == 0
        is_known &= type(self.model.link) in (Log, Power)
        if not is_known or self.ratio > 1 or len(eta) < _LEAST_ROWS:
            return result
        dispersion = 1.0 if family.discrete else self.dispersion
        mu, noise, mean_se = moments(self.model, eta, se, dispersion, weights)
        standard, up = replace(self, dispersion=1.0), (mean_se / noise) ** 2 + (mean_se / mu) ** 2
        if type(family) in _SCALE_FREE:
            return _Chart(standard).quantiles((mu / noise) ** 2, up, mu, weights)
        codes, kinds = pd.factorize(weights)
        for code in np.flatnonzero(np.bincount(codes) >= _LEAST_ROWS):
            rows, chart = np.flatnonzero(codes == code), _Chart(standard, float(kinds[code]))
            result[rows] = chart.quantiles(mu[rows], up[rows], mu[rows], weights[rows])
        return result


class _Patch(NamedTuple):
    """A rectangle of a chart."""

    left: float
    right: float
    bottom: float
    top: float


@dataclass(frozen=True)
class _Chart:
    """The quantile over the mean, as a smooth function of two numbers.

    One is a size: the response's squared mean over its variance or, if rows must share a `weight`,
    its mean. The other, `up`, is the mean's squared error over that variance and over its square.
    """

    mixture: Mixture
    weight: float | None = None

    def quantiles(self, size: Floats, up: Floats, mu: Floats, weights: Floats) -> Floats:
        """From series on patches that hold more rows than nodes. NaN for the other rows."""
        result, edge = np.full(len(mu), np.nan), self._edge(np.minimum(up, _TALLEST))
        result[(size < (1 - 1e-6) * edge) & (up < _TALLEST)] = 0
        is_count = self.mixture.model.family.discrete
        # A Tweedie quantile leaves 0 as a power of the distance from the edge.
        across = np.log(np.maximum(size if is_count else size - edge, 1e-300))
        pending = [np.flatnonzero((np.abs(across) < 40) & (size > 1.001 * edge) & (up < _TALLEST))]
        while pending:
            if len(rows := pending.pop()) < _LEAST_ROWS:
                continue
            x, y = across[rows], up[rows]
            left, right, bottom, top = patch = _patch_around(x, y)
            is_within = (left <= x) & (x <= right)
            is_low = y < (bottom + top) / (2 if bottom else 4)
            if not is_within.all():
                pending += [rows[x < left], rows[x > right], rows[is_within]]
                continue
            if top > _LOW and is_low.mean() > 0.5 and not is_low.all():  # The fit may well fail.
                pending += [rows[is_low], rows[~is_low]]
                continue
            series, wide, tall = _series(self, patch)
            if wide + tall <= (1e-6 if is_count else _TOLERANCE * min(math.exp(-right / 2), 1)):
                along = series.T @ chebyshev.terms(x, left, right, len(series)).T
                logs = (along * chebyshev.terms(y, bottom, top, len(along)).T).sum(axis=0)
                found = mu[rows] * np.exp(logs)
                result[rows] = _whole(found, weights[rows], wide + tall) if is_count else found
            else:
                is_first = x < (left + right) / 2 if wide > tall else is_low
                if is_first.any() and not is_first.all():
                    pending += [rows[is_first], rows[~is_first]]
        return result

    def rows_at(self, size: Floats, up: Floats) -> tuple[Floats, Floats, Floats]:
        """The eta, its error, and the weight of rows that lie there."""
        model, ones = self.mixture.model, np.ones(len(size))
        mu, weights = (ones, size) if self.weight is None else (size, self.weight * ones)
        eta = model.link.link(mu)
        mean_se = np.sqrt(up / (weights / model.family.variance(mu) + mu**-2))
        return eta, mean_se / np.abs(model.link.derivative(eta)), weights

    def _edge(self, up: Floats) -> Floats:
        if (series := _zero_edge(self)) is None:
            return np.zeros(len(up))
        return chebyshev.terms(up, 0, _TALLEST, len(series)) @ series


@dataclass(frozen=True)
class _Smoothed(Family):
    """A continuous response which, rounded down, is the count."""

    counts: Poisson | NegativeBinomial

    mean_range = POSITIVE

    def variance(self, mu: Floats) -> Floats:
        return self.counts.variance(mu)

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return self.counts.unit_deviance(y, mu)

    def cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        return self.counts._under(y * weights, mu, weights)


def _whole(smooth: Floats, weights: Floats, error: float) -> Floats:
    """The counts that smoothed quantiles give, or NaN where their error leaves a doubt."""
    margin = 30 * error + 1e-12
    low, high = (np.floor(smooth * weights * (1 + it)) for it in (-margin, margin))
    return np.where(low == high, low / weights, np.nan)


def _patch_around(across: Floats, up: Floats) -> _Patch:
    """It holds the rows, or most if they lie far apart. Its sides are round, so blocks share it."""
    left, right = math.floor(2 * across.min()) / 2, math.floor(2 * across.max() + 1) / 2
    if right - left > _WIDEST:
        counts = np.bincount((2 * (across - left)).astype(np.intp))
        left += int(np.convolve(counts, np.ones(2 * _WIDEST, np.intp), "valid").argmax()) / 2
        right = left + _WIDEST
    top = 2.0 ** math.ceil(math.log2(max(up.max(), 1e-5)))
    return _Patch(left, right, top / 4 if up.min() >= top / 4 else 0.0, top)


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
        nodes, shares = np.polynomial.hermite_e.hermegauss(_NODES[ratio])
    else:
        nodes = np.linspace(-6, 6, math.ceil(16 * ratio) + 25)
        shares = np.exp(-(nodes**2) / 2)
    return nodes[:, None], shares / shares.sum()


@functools.lru_cache(maxsize=64)
def _zero_edge(chart: _Chart) -> Floats | None:
    """The series in `up` for the size under which a Poisson or Tweedie quantile is 0."""
    mixture, family = chart.mixture, chart.mixture.model.family
    two = 2 - family.power if isinstance(family, Tweedie) else float(isinstance(family, Poisson))
    if two <= 0 or not 0 < mixture.chance < 1:
        return None
    up = chebyshev.nodes(0, _TALLEST, 14)
    rate, (nodes, shares) = -math.log(mixture.chance), _rule(mixture.ratio)
    size = np.full(len(up), rate * two)
    for _ in range(30):
        eta, se, _ = chart.rows_at(size, up)
        means = mixture.model.mean_within(eta + nodes * se, eta)
        size *= (growth := -rate / np.log(shares @ np.exp(-size * means**two / two)))
        if np.abs(growth - 1).max() < 1e-9:
            series = chebyshev.series(size)
            return series if np.abs(series[-2:]).sum() < 3e-8 * size.min() else None
    return None


@functools.lru_cache(maxsize=1024)
def _series(chart: _Chart, patch: _Patch) -> tuple[Floats, float, float]:
    """The series for the log of the quantile over the mean, and its last terms across and up."""
    mixture, (left, right, bottom, top) = chart.mixture, patch
    model = mixture.model
    if isinstance(model.family, Poisson | NegativeBinomial):
        mixture = replace(mixture, model=ResponseModel(_Smoothed(model.family), model.link))
    if top <= _LOW and type(model.link) is Log:
        mixture = replace(mixture, ratio=min(mixture.ratio, _SMALL_RATIO))
    # Each term gains less, the larger the patch.
    shape = 12 + math.ceil(4 * (right - left)), 2 + math.ceil(-20 / math.log((top - bottom) / 4))
    across, up = chebyshev.nodes(left, right, shape[0]), chebyshev.nodes(bottom, top, shape[1])
    size = np.exp(across)[:, None] + (0 * up if model.family.discrete else chart._edge(up))
    eta, se, weights = chart.rows_at(size.ravel(), np.tile(up, len(across)))
    if (model.slack(eta) <= _rule(mixture.ratio)[0].max() * se).any():  # A kink or a pole.
        return size, 0, math.inf
    values = (mixture.solve(eta, se, weights) / model.mean(eta)).reshape(shape)
    is_usual = (values > 0) & (values < math.inf)
    if not is_usual.all():
        return (values, 0, math.inf) if is_usual[:, 0].all() else (values, math.inf, 0)
    series = chebyshev.series(chebyshev.series(np.log(values)).T).T
    return series, float(np.abs(series[-2:]).sum()), float(np.abs(series[:, -1]).sum())
