"""Families for measurements."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from glmkit.arrays import Flags, Floats
from glmkit.errors import GlmkitError
from glmkit.families.discrete import Poisson
from glmkit.families.family import Family, log_peak
from glmkit.families.links import POSITIVE, REAL_LINE, Link, Power

# Up to this many Tweedie claims are expected, and up to this total, a power series is quicker.
_MOST_RATE, _MOST_SIZE = 100, 200
_SERIES_ROWS = 256  # At a time, so that their terms stay in the cache.
_Sum: TypeAlias = Callable[[Floats, Floats, float], Floats]


@dataclass(frozen=True)
class Gaussian(Family):
    """Normal errors of constant variance."""

    def variance(self, mu: Floats) -> Floats:
        return np.ones_like(mu)

    def variance_derivative(self, mu: Floats) -> Floats:
        return np.zeros_like(mu)

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return (y - mu) ** 2

    def natural_parameter(self, mu: Floats) -> Floats:
        return np.multiply(mu, 1.0)

    def cumulant(self, theta: Floats) -> Floats:
        return np.square(theta) / 2

    def canonical_link(self) -> str | Link:
        return "identity"

    def log_density(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        variance = dispersion / weights
        return -((y - mu) ** 2 / variance + np.log(2 * math.pi * variance)) / 2

    def cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        return special.ndtr((y - mu) / np.sqrt(dispersion / weights))

    def _start(self, y: Floats, weights: Floats | None, typical: float) -> Floats:
        return y


@dataclass(frozen=True)
class Gamma(Family):
    """Positive values with a constant coefficient of variation."""

    default_link = "inverse"
    mean_range = POSITIVE

    def variance(self, mu: Floats) -> Floats:
        return mu**2

    def variance_derivative(self, mu: Floats) -> Floats:
        return 2 * mu

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        ratio = y / mu
        return 2 * (ratio - 1 - np.log(ratio))

    def natural_parameter(self, mu: Floats) -> Floats:
        return np.divide(-1, mu)

    def cumulant(self, theta: Floats) -> Floats:
        return -np.log(np.negative(theta))

    def canonical_link(self) -> str | Link:
        return "inverse"

    def allows(self, y: Floats) -> Flags:
        return y > 0

    def log_density(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        shape = 1 / dispersion
        constant = log_peak(shape) + math.log(shape)
        return weights * (constant - shape * self.unit_deviance(y, mu) / 2 - np.log(y))

    def cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        shape = weights / dispersion
        return special.gammainc(shape, shape * np.maximum(y, 0) / mu)


@dataclass(frozen=True)
class Exponential(Gamma):
    """Waiting times: the gamma with dispersion 1."""

    fixed_dispersion = True


@dataclass(frozen=True)
class InverseGaussian(Family):
    """Positive values whose variance grows as the cube of their mean."""

    default_link = "inverse_squared"
    mean_range = POSITIVE

    @property
    def name(self) -> str:
        return "inverse_gaussian"

    def variance(self, mu: Floats) -> Floats:
        return mu**3

    def variance_derivative(self, mu: Floats) -> Floats:
        return 3 * mu**2

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return (y / mu - 1) ** 2 / y

    def natural_parameter(self, mu: Floats) -> Floats:
        return -0.5 / np.square(mu)

    def cumulant(self, theta: Floats) -> Floats:
        return -np.sqrt(np.multiply(-2, theta))

    def canonical_link(self) -> str | Link:
        return "inverse_squared"

    def allows(self, y: Floats) -> Flags:
        return y > 0

    def log_density(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        spread = np.log(2 * math.pi * dispersion) + 3 * np.log(y)
        return -weights * (self.unit_deviance(y, mu) / dispersion + spread) / 2

    def cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        y, shape = np.maximum(y, 1e-300 * np.maximum(weights / dispersion, 1)), weights / dispersion
        root = np.sqrt(shape / y)
        reflected = np.exp(2 * shape / mu + special.log_ndtr(-root * (y / mu + 1)))
        return special.ndtr(root * (y / mu - 1)) + reflected


@dataclass(frozen=True)
class Tweedie(Family):
    """Variance mu ** power. Between 1 and 2 the response is positive, with exact zeros.

    As in R, it has no log-likelihood or AIC.

    Args:
        power: 0, or a number of at least 1.
    """

    power: float = 1.5

    default_link = "log"

    def __post_init__(self) -> None:
        power = self.power
        if not isinstance(power, numbers.Real) or not (power == 0 or 1 <= power < math.inf):
            raise GlmkitError(f"A Tweedie power must be 0 or at least 1, not {power!r}.")
        object.__setattr__(self, "power", float(power))
        object.__setattr__(self, "mean_range", POSITIVE if power else REAL_LINE)

    @property
    def _twin(self) -> Family | None:
        """The named family that has this power."""
        twins = {0.0: Gaussian(), 1.0: Poisson(), 2.0: Gamma(), 3.0: InverseGaussian()}
        return twins.get(self.power)

    def variance(self, mu: Floats) -> Floats:
        return mu ** float(self.power)

    def variance_derivative(self, mu: Floats) -> Floats:
        return self.power * mu ** (self.power - 1.0) if self.power else np.zeros_like(mu)

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        if (twin := self._twin) is not None:
            return twin.unit_deviance(y, mu)
        one, two = 1.0 - self.power, 2.0 - self.power
        # expm1 keeps the digits where y is near mu, and where the power is near 1 or 2.
        with np.errstate(all="ignore"):
            log_ratio = np.log(y / mu)
            first = np.where(y == 0, 0.0, y / mu * np.expm1(one * log_ratio) / one)
            return 2 * mu**two * (first - np.expm1(two * log_ratio) / two)

    def natural_parameter(self, mu: Floats) -> Floats:
        if (twin := self._twin) is not None:
            return twin.natural_parameter(mu)
        return np.power(mu, 1.0 - self.power) / (1 - self.power)

    def cumulant(self, theta: Floats) -> Floats:
        if (twin := self._twin) is not None:
            return twin.cumulant(theta)
        one, two = 1 - self.power, 2 - self.power
        return np.multiply(one, theta) ** (two / one) / two

    def canonical_link(self) -> str | Link:
        return "log" if self.power == 1 else Power(1.0 - self.power)

    def allows(self, y: Floats) -> Flags:
        return y > 0 if self.power >= 2 else super().allows(y)

    def cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        return self._cdf(_sum_over_claims, y, mu, dispersion, weights)

    def _quick_cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        """For searches. Its last digit depends on BLAS's threads, so hold them at one."""
        return self._cdf(_sum_quickly, y, mu, dispersion, weights)

    def _cdf(
        self, sum_of: _Sum, y: Floats, mu: Floats, dispersion: float, weights: Floats
    ) -> Floats:
        if self._twin is not None and self.power != 1:
            return self._twin.cdf(y, mu, dispersion, weights)
        if not 1 < self.power < 2:
            return super().cdf(y, mu, dispersion, weights)
        # A Poisson number of gamma claims, summed over the numbers that have any probability.
        scale = dispersion / weights * mu ** (self.power - 1)
        rate, shape = mu / (scale * (2 - self.power)), (2 - self.power) / (self.power - 1)
        size = np.maximum(y, 0) / (scale * (self.power - 1))
        rate, size = np.broadcast_arrays(rate, size)
        total = sum_of(rate.ravel(), size.ravel(), shape).reshape(size.shape)
        return np.where(y < 0, 0.0, np.minimum(total, 1))


def _sum_quickly(rate: Floats, size: Floats, shape: float) -> Floats:
    """`_sum_over_claims`, by a power series where claims are few."""
    total = np.ones(len(rate))
    small = np.flatnonzero((rate > 0) & (rate < _MOST_RATE) & (size < _MOST_SIZE))
    small = small[np.argsort(rate[small] + size[small])]  # Like rows need like numbers of terms.
    for start in range(0, len(small), _SERIES_ROWS):
        rows = small[start : start + _SERIES_ROWS]
        total[rows] = _power_series(rate[rows], size[rows], shape)
    # The series rounds by up to 1e-13, which would show in a far upper tail.
    rest = np.flatnonzero(total > 1 - 1e-5)
    total[rest] = _sum_over_claims(rate[rest], size[rest], shape)
    return total


def _reach(mean: float) -> int:
    """A count that a Poisson variable with this mean passes with a chance under 1e-17."""
    return int(mean + 9 * math.sqrt(mean)) + 14


def _power_series(rate: Floats, size: Floats, shape: float) -> Floats:
    """Each claim count's incomplete gamma is a series in `size`. One product sums them all."""
    count, length = _reach(rate.max()), _reach(size.max())
    claims, powers, mixing = _series_terms(shape)
    logs = np.array(
        [np.log(rate), np.log(np.maximum(size, 1e-300)), rate + size, np.ones(len(rate))]
    )
    # The floor is far below the chance of no claim, and keeps slow subnormal numbers out.
    left, right = (np.exp(np.maximum(it @ logs, -350)) for it in (claims[:count], powers[:length]))
    total = np.einsum("ij,ij->j", left, mixing[:count, :length] @ right)
    return np.exp(-rate) + np.where(size > 0, total, 0)


@functools.lru_cache(maxsize=4)
def _series_terms(shape: float) -> tuple[Floats, Floats, Floats]:
    """With j claims and a = j shape, the term of power m is the product of three factors.

    They are rate^j size^a exp(-rate - size) / (j! a!), size^m / m!, and a! m! / (a + m)!. The
    first two are given as what multiplies log rate, log size, rate + size and 1 in their logs.
    """
    j, m = np.arange(1.0, _reach(_MOST_RATE) + 1), np.arange(float(_reach(_MOST_SIZE)))
    a = j * shape
    claims = [j, a, -np.ones(len(j)), -special.gammaln(j + 1) - special.gammaln(a + 1)]
    powers = [0 * m, m, 0 * m, -special.gammaln(m + 1)]
    mixing = np.ones((len(j), len(m)))
    mixing[:, 1:] = np.cumprod(m[1:] / (a[:, None] + m[1:]), axis=1)
    return np.transpose(claims), np.transpose(powers), mixing


def _sum_over_claims(rate: Floats, size: Floats, shape: float) -> Floats:
    """The chance that a Poisson number of gamma claims, of unit scale, add up to at most `size`."""
    # With many claims the terms change slowly, so every few stand for their neighbours.
    with np.errstate(all="ignore"):  # The terms peak at fewer claims where the size is small.
        peak = rate * np.clip((size / (shape * rate)) ** (shape / (1 + shape)), 0.25, 1)
    stride = np.where(peak > 40, np.maximum(np.floor(np.sqrt(peak / (1 + shape)) / 1.5), 1), 1)
    claims = np.maximum(np.floor(rate - 8 * np.sqrt(rate) - 12), 1)
    total, rows = np.exp(-rate), np.arange(len(rate))
    while len(rows):
        log_chance = special.xlogy(claims, rate) - rate - special.gammaln(claims + 1)
        chance = stride * np.exp(np.minimum(log_chance, 0))  # Rounding swamps it at a link's pole.
        below = special.gammainc(claims * shape, size)
        total[rows] += chance * below
        # `below` only falls from here on, and so does the chance once it is past its peak.
        rest = below * np.where(claims > rate, chance, 1)
        goes_on = (rest > 1e-16 * total[rows]) & (claims < rate + 8 * np.sqrt(rate) + 12)
        claims = claims + stride
        if not goes_on.all():
            rows, rate, size = rows[goes_on], rate[goes_on], size[goes_on]
            claims, stride = claims[goes_on], stride[goes_on]
    return total
