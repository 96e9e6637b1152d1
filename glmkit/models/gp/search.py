"""The hyperparameters that maximise the marginal likelihood, from several starts.

The search moves a vector without units: the log of each length scale over its input's range,
the number of periods in each range, and the log of sigma / amplitude at a typical weight.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmkit import progress
from glmkit.arrays import Flags, Floats
from glmkit.design.threads import single_blas_thread
from glmkit.models.gp.kernels import Kernel
from glmkit.models.gp.likelihood import Conditioned, Sites, condition, gradient

_SAMPLE = 250  # The starts are explored on so many sites, and only the best go on to all of them.
# Each start's length scales, over the range, and its sigma / amplitude.
_STARTS = ((0.3, 0.3), (0.1, 0.1), (1.0, 1.0), (0.03, 0.5), (1.0, 0.02), (0.01, 0.1))
_RANDOM_STARTS = 6
_LOG_LIMIT = math.log(1e5)
_RIVAL = 10.0  # A start whose log-likelihood is within this of the best may yet overtake it.


class Hyperparameters(NamedTuple):
    """Values in the data's units. NaN stands for one that is to be estimated."""

    kernel: Kernel
    amplitude: float
    sigma: float


class Peak(NamedTuple):
    point: Floats
    loglik: float
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Search:
    sites: Sites
    given: Hyperparameters
    seed: int

    @cached_property
    def free(self) -> Flags:
        """The places of the vector that the search moves."""
        kernel, amplitude, sigma = self.given
        has_free_ratio = math.isnan(amplitude + sigma) and sigma != 0
        return np.append(np.isnan([*kernel.length_scale, *kernel.period]), has_free_ratio)

    def run(self) -> Peak:
        sites, size = self.sites, len(self.sites.y)
        if not self.free.any():
            return Peak(np.ones(len(self.free)), math.nan)
        rng = np.random.default_rng(self.seed)
        starts = list(self._starts(rng))
        if size <= _SAMPLE:
            with single_blas_thread():
                peaks = [self._climb(sites, start, "search") for start in starts]
            return max(peaks, key=lambda peak: peak.loglik)
        # A scattered sample sees the long waves, and a patch of neighbours the short ones.
        scaled = (sites.inputs - np.median(sites.inputs, axis=0)) / self._ranges
        patch = sites.take(np.argsort(np.sum(scaled**2, axis=1), kind="stable")[:_SAMPLE])
        scattered = sites.take(rng.choice(size, _SAMPLE, replace=False))
        with single_blas_thread():  # On so few sites, threads only wait for each other.
            points = [*self._explore(scattered, starts), *self._explore(patch, starts[1:6:2])[:1]]
        rivals = [Peak(point, self.condition(point, sites).loglik) for point in points]
        first, *others = sorted(rivals, key=lambda peak: -peak.loglik)
        peaks = [self._climb(sites, first.point, "all rows")]
        for rival in others:
            is_new = all(
                np.abs(rival.point - p.point)[self.free].max() > 1 for p in [first, *peaks]
            )
            if is_new and rival.loglik > first.loglik - _RIVAL:
                peaks.append(self._climb(sites, rival.point, "all rows"))
        return max(peaks, key=lambda peak: peak.loglik)

    def kernel(self, point: Floats) -> Kernel:
        given, count = self.given.kernel, len(self._ranges)
        lengths = np.exp(point[:count]) * self._length_units
        periods = self._ranges[: len(given.period)] / point[count:-1]
        return Kernel(
            given.name,
            np.where(self.free[:count], lengths, given.length_scale),
            np.where(self.free[count:-1], periods, given.period),
        )

    def ratio(self, point: Floats) -> float:
        """Sigma over the amplitude."""
        if self.free[-1]:
            return math.exp(point[-1]) * math.sqrt(self.sites.weights.mean())
        return self.given.sigma / self.given.amplitude if self.given.sigma else 0.0

    def condition(self, point: Floats, sites: Sites) -> Conditioned:
        ratio, (_, amplitude, sigma) = self.ratio(point), self.given
        if math.isnan(amplitude) and sigma > 0:
            amplitude = sigma / ratio
        held = None if math.isnan(amplitude) else amplitude
        return condition(sites, self.kernel(point), ratio, held)

    def slope(self, point: Floats, sites: Sites) -> tuple[float, Floats]:
        """The log-likelihood, and its gradient in the vector."""
        found, count = self.condition(point, sites), len(self._ranges)
        slopes = gradient(sites, self.kernel(point), self.ratio(point), found)
        by_cycles = slopes.kernel[count:] / self._ranges[: len(self.given.kernel.period)]
        # With sigma held, the ratio rises because the amplitude falls.
        by_ratio = slopes.ratio - slopes.amplitude if self.given.sigma > 0 else slopes.ratio
        return found.loglik, np.concatenate([slopes.kernel[:count], by_cycles, [by_ratio]])

    @cached_property
    def _ranges(self) -> Floats:
        ranges = np.ptp(self.sites.inputs, axis=0)
        return np.where(ranges > 0, ranges, 1)

    @cached_property
    def _length_units(self) -> Floats:
        """The periodic kernel's distances are on a unit circle, whatever the range."""
        is_periodic = self.given.kernel.name == "periodic"
        return np.full(len(self._ranges), math.pi) if is_periodic else self._ranges

    def _starts(self, rng: np.random.Generator) -> Iterator[Floats]:
        count, periods = len(self._ranges), len(self.given.kernel.period)
        scales = [np.log([*[length * count**0.5] * count, ratio]) for length, ratio in _STARTS]
        if count > 1:  # Some inputs may matter far more than others.
            scales += list(rng.uniform(-3, 1, (_RANDOM_STARTS, count + 1)))
        if not self.free[count:-1].any():
            yield from (np.insert(scale, count, np.ones(periods)) for scale in scales)
            return
        for cycles in np.transpose([self._likely_cycles(j) for j in range(periods)]):
            yield from (np.insert(scale, count, cycles) for scale in scales[:2])

    def _likely_cycles(self, j: int) -> list[float]:
        """The periodogram's highest peaks along an input, in cycles over its range."""
        values = self.sites.inputs[:, j]
        distinct, padding = len(np.unique(values)), 8
        bins = np.rint((values - values.min()) / self._ranges[j] * 8 * distinct).astype(np.intp)
        totals = np.bincount(bins, self.sites.y - self.sites.y.mean())
        power = np.abs(np.fft.rfft(totals, 8 * distinct * padding))[: distinct * padding // 2 + 2]
        is_peak = (power[1:-1] >= power[:-2]) & (power[1:-1] >= power[2:])
        highest = np.argsort(-np.where(is_peak, power[1:-1], 0), kind="stable")[:3]
        first, *others = ((highest + 1) / padding).tolist()
        return [first, first / 2, first / 3, *others]  # The highest may be a harmonic.

    def _explore(self, sample: Sites, starts: list[Floats]) -> list[Floats]:
        """The best distinct peaks on a sample, drawn back from where the likelihood is flat."""
        peaks = [self._climb(sample, start, "search", roughly=True) for start in starts]
        count, points = len(self._ranges), list[Floats]()
        for peak in sorted(peaks, key=lambda peak: -peak.loglik):
            point = peak.point.copy()
            point[:count] = np.minimum(point[:count], 3)
            point[-1] = np.clip(point[-1], -7, 2)
            if all(np.abs(point - other)[self.free].max() > 0.3 for other in points):
                points.append(point)
        return points[:3]

    def _climb(self, sites: Sites, start: Floats, stage: str, *, roughly: bool = False) -> Peak:
        from scipy import optimize

        tol, most = (1e-5, 25) if roughly else (1e-11, 300)
        free, size, count = self.free, len(sites.y) + sites.repeats, len(self._ranges)
        point, logliks = start.copy(), list[float]()

        def objective(values: Floats) -> tuple[float, Floats]:
            progress.stage(f"{stage}, step {len(logliks) + 1}")
            point[free] = values
            loglik, slopes = self.slope(point, sites)
            logliks.append(loglik)
            # Per row, so that the first step is of a sensible length.
            return -loglik / size, -slopes[free] / size

        bounds = np.tile([-_LOG_LIMIT, _LOG_LIMIT], (len(free), 1))
        bounds[count:-1] = 0.01, len(self.sites.y)
        bounds[:count, 0] = 2 * -_LOG_LIMIT  # One far outlier stretches an input's range.
        result = optimize.minimize(
            objective,
            start[free],
            jac=True,
            method="L-BFGS-B",
            bounds=bounds[free],
            options={"ftol": tol, "gtol": 1e-4 / size, "maxiter": most, "maxls": 12, "maxcor": 20},
        )
        point[free] = result.x
        # A line search that fails has met the rounding of a nearly singular C: that is the top.
        return Peak(point, -result.fun * size, converged=result.status != 1)
