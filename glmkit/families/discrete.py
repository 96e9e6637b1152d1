"""Families for proportions and counts."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmkit.arrays import Flags, Floats
from glmkit.errors import FitError, GlmkitError
from glmkit.families.family import Contributions, Family, log_peak, y_log_ratio
from glmkit.families.links import POSITIVE, UNIT_INTERVAL, CountLogit, Link, Log, Logit


def _count(y: Floats, weights: Floats) -> Floats:
    """The largest count that is at most `y` times its weight, allowing for rounding."""
    return np.floor(y * weights + 1e-7)


@dataclass(frozen=True)
class QuasiBinomial(Family):
    """The binomial's mean and variance, with an estimated dispersion."""

    default_link = "logit"
    mean_range = UNIT_INTERVAL

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def variance_derivative(self, mu: Floats) -> Floats:
        return 1 - 2 * mu

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return 2 * (y_log_ratio(y, mu, y - mu) + y_log_ratio(1 - y, 1 - mu, mu - y))

    def natural_parameter(self, mu: Floats) -> Floats:
        return special.logit(mu)

    def cumulant(self, theta: Floats) -> Floats:
        return np.logaddexp(0, theta)

    def canonical_link(self) -> str | Link:
        return "logit"

    def allows(self, y: Floats) -> Flags:
        return (y >= self.mean_range[0]) & (y <= self.mean_range[1])

    def _start(self, y: Floats, weights: Floats | None, typical: float) -> Floats:
        trials = 1.0 if weights is None else np.clip(weights, 1, 1000)
        return (trials * y + 0.5) / (trials + 1)

    def _score(self, link: Link, y: Floats, eta: Floats) -> Floats:
        if type(link) is Logit:
            return y - 1 / (1 + np.exp(-eta))
        mu = link.inverse(eta)
        return (y - mu) * link.derivative(eta) / np.maximum(mu * (1 - mu), 1e-16)

    def _contributions(self, link: Link, y: Floats, eta: Floats, observed: bool) -> Contributions:
        # Everything comes from eta, because 1 - mu has no digits left when mu is near 1.
        failures = 1.0 - y
        if type(link) is Logit:
            odds = np.exp(np.copysign(eta, -1.0))
            small = odds / (1.0 + odds)
            excess = y - ~np.signbit(eta)
            loss = np.log1p(odds) - excess * eta
            score = excess + np.copysign(small, eta)
            information = small - small * small
        else:
            log_mu, log_rest, up, down = link._tails(eta)
            loss = -(y * log_mu + failures * log_rest)
            score, information = y * up - failures * down, up * down
            if observed:
                information = y * up**2 + failures * down**2 - score * link.curvature(eta)
        if y.dot(failures):  # Some rows are proportions, which even a perfect fit doesn't predict.
            entropy = special.entr(y) + special.entr(failures)
            loss -= entropy
            if (cancels := loss < 1e-6 * entropy).any():  # As it does with millions of trials.
                loss[cancels] = self.unit_deviance(y[cancels], link.inverse(eta[cancels])) / 2
        return Contributions(loss + loss, score, information)


@dataclass(frozen=True)
class Binomial(QuasiBinomial):
    """The share of successes in as many trials as the row's weight."""

    fixed_dispersion = True
    discrete = True

    def log_density(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        best = log_peak(weights * y) + log_peak(weights * (1 - y)) - log_peak(weights)
        return best - weights * self.unit_deviance(y, mu) / 2

    def cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        wins = _count(y, weights)
        inner = special.betainc(np.maximum(weights - wins, 1e-9), np.maximum(wins + 1, 1), 1 - mu)
        return np.where(wins < 0, 0.0, np.where(wins >= weights - 1e-7, 1.0, inner))


@dataclass(frozen=True)
class QuasiPoisson(Family):
    """The Poisson's mean and variance, with an estimated dispersion."""

    default_link = "log"
    mean_range = POSITIVE

    def variance(self, mu: Floats) -> Floats:
        return mu

    def variance_derivative(self, mu: Floats) -> Floats:
        return np.ones_like(mu)

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return 2 * (y_log_ratio(y, mu, y - mu) - (y - mu))

    def natural_parameter(self, mu: Floats) -> Floats:
        return np.log(mu)

    def cumulant(self, theta: Floats) -> Floats:
        return np.exp(theta)

    def canonical_link(self) -> str | Link:
        return "log"

    def _score(self, link: Link, y: Floats, eta: Floats) -> Floats:
        return y - np.exp(eta) if type(link) is Log else super()._score(link, y, eta)

    def _contributions(self, link: Link, y: Floats, eta: Floats, observed: bool) -> Contributions:
        if type(link) is not Log:
            return super()._contributions(link, y, eta, observed)
        mu = np.exp(eta)
        score = y - mu
        if y.max() > 1e5:  # The quicker form below cancels.
            return Contributions(self.unit_deviance(y, np.maximum(mu, 1e-200)), score, mu)
        return Contributions(2 * (y * (np.log(np.maximum(y, 1e-300)) - eta) - score), score, mu)


@dataclass(frozen=True)
class Poisson(QuasiPoisson):
    """Counts whose variance is their mean."""

    fixed_dispersion = True
    discrete = True

    def log_density(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        return weights * (log_peak(y) - self.unit_deviance(y, mu) / 2)

    def cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        count = _count(y, weights)
        return np.where(count < 0, 0.0, self._under(np.maximum(count, 0) + 1, mu, weights))

    def _under(self, limit: Floats, mu: Floats, weights: Floats) -> Floats:
        """The chance of a count under a whole `limit`. It is smooth in between."""
        return special.gammaincc(limit, mu * weights)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Counts with variance mu + mu^2 / theta.

    Args:
        theta: A positive number, or None to estimate it. Infinity gives the Poisson.
    """

    theta: float | None = None

    default_link = "log"
    mean_range = POSITIVE
    fixed_dispersion = True
    discrete = True

    def __post_init__(self) -> None:
        theta = self.theta
        if theta is not None and not (isinstance(theta, numbers.Real) and theta > 0):
            raise GlmkitError(f"theta must be a positive number or None, not {theta!r}.")

    @property
    def name(self) -> str:
        return "negative_binomial"

    @property
    def _size(self) -> float:
        if self.theta is None:
            raise FitError(
                "theta is not estimated yet. Give it, as in NegativeBinomial(theta=2), or use "
                "the log, sqrt or identity link and read `fit.family`."
            )
        return float(self.theta)

    def variance(self, mu: Floats) -> Floats:
        return mu + mu**2 / self._size

    def variance_derivative(self, mu: Floats) -> Floats:
        return 1 + 2 * mu / self._size

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        theta = self._size
        if math.isinf(theta):
            return Poisson().unit_deviance(y, mu)
        # That of y successes and theta failures. In this form nothing cancels at large counts.
        growth, gap = (y + theta) / (mu + theta), (y - mu) / (mu + theta) * theta
        return 2 * (y_log_ratio(y, mu * growth, gap) + y_log_ratio(theta, theta * growth, -gap))

    def natural_parameter(self, mu: Floats) -> Floats:
        return np.log(mu) if math.isinf(self._size) else -np.log1p(np.divide(self._size, mu))

    def cumulant(self, theta: Floats) -> Floats:
        if math.isinf(self._size):
            return np.exp(theta)
        # The odds of exp(theta) keep their digits whether it is near 0 or near 1.
        return self._size * np.log1p(1 / np.expm1(np.negative(theta)))

    def canonical_link(self) -> str | Link:
        return "log" if math.isinf(self._size) else CountLogit(self._size)

    def allows(self, y: Floats) -> Flags:
        return y >= 0

    def log_density(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        theta = self._size
        if math.isinf(theta):
            return Poisson().log_density(y, mu, dispersion, weights)
        best = log_peak(y) + log_peak(theta) - log_peak(y + theta) - np.log1p(y / theta)
        return weights * (best - self.unit_deviance(y, mu) / 2)

    def cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        count = _count(y, weights)
        return np.where(count < 0, 0.0, self._under(np.maximum(count, 0) + 1, mu, weights))

    def _under(self, limit: Floats, mu: Floats, weights: Floats) -> Floats:
        if math.isinf(theta := self._size):
            return Poisson()._under(limit, mu, weights)
        # Given two whole numbers, SciPy takes a way that loses digits at large counts.
        return special.betainc(np.nextafter(theta * weights, math.inf), limit, theta / (theta + mu))


class Geometric(NegativeBinomial):
    """Failures before the first success: the negative binomial with theta = 1."""

    def __init__(self) -> None:
        super().__init__(1.0)

    def __repr__(self) -> str:
        return "Geometric()"

    @property
    def name(self) -> str:
        return "geometric"
