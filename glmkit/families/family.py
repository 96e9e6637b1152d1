"""What every response family provides."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from glmkit.arrays import Flags, Floats
from glmkit.errors import FitError
from glmkit.families.links import REAL_LINE, Link, Log, slope

_LARGE_ETA = 150


class Contributions(NamedTuple):
    """Each row's part in the likelihood, at unit weight and dispersion.

    Attributes:
        deviance: The unit deviance. It isn't finite where the mean is out of range.
        score: The derivative of the log-likelihood in eta.
        information: Its expected or observed second derivative, with the sign changed.
    """

    deviance: Floats
    score: Floats
    information: Floats


class Family(ABC):
    """A response distribution, with variance `dispersion * variance(mu) / weight`.

    For your own, subclass this and give `variance` and `unit_deviance`. Add `log_density` to
    get a log-likelihood and AIC, and `cdf` for prediction intervals and quantile residuals.

    Attributes:
        default_link: The link used when none is named.
        mean_range: The open interval in which the mean lies.
        fixed_dispersion: Whether the dispersion is 1. Otherwise it is estimated.
        discrete: Whether the response times its weight is a count.
    """

    default_link: str | Link = "identity"
    mean_range: tuple[float, float] = REAL_LINE
    fixed_dispersion: bool = False
    discrete: bool = False

    @property
    def name(self) -> str:
        """What summaries call the family."""
        return type(self).__name__.lower()

    @abstractmethod
    def variance(self, mu: Floats) -> Floats:
        """The variance function."""

    @abstractmethod
    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        """Twice the integral of (y - t) / variance(t) from `mu` to `y`."""

    def variance_derivative(self, mu: Floats) -> Floats:
        """The slope of the variance function."""
        return slope(self.variance, mu)

    def natural_parameter(self, mu: Floats) -> Floats:
        """The theta of the density exp((y theta - b(theta)) / dispersion + c), at this mean."""
        raise FitError(f"The {self.name} family doesn't define natural_parameter(). Add it.")

    def cumulant(self, theta: Floats) -> Floats:
        """That b, at the natural parameter. Its derivatives are the mean and `variance`."""
        raise FitError(f"The {self.name} family doesn't define cumulant(). Add it to the class.")

    def canonical_link(self) -> str | Link:
        """The link that `link="canonical"` stands for."""
        raise FitError(f"The {self.name} family has no canonical link here. Name a link.")

    def allows(self, y: Floats) -> Flags:
        """Which responses are possible. By default `mean_range`, and any end with a deviance."""
        low, high = self.mean_range
        allowed = (y > low) & (y < high)
        if allowed.all():
            return allowed
        inner = (low + high) / 2 if math.isfinite(high - low) else min(low + 1, high - 1, key=abs)
        with np.errstate(all="ignore"):
            deviances = self.unit_deviance(np.array([low, high], dtype=float), np.full(2, inner))
        for end, deviance in zip((low, high), deviances, strict=True):
            if math.isfinite(deviance):
                allowed |= y == end
        return allowed

    def log_density(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        """Each row's log-likelihood. NaN, unless the family has one."""
        return np.full_like(mu, math.nan)

    def cdf(self, y: Floats, mu: Floats, dispersion: float, weights: Floats) -> Floats:
        """P(Y <= y) for a response with mean `mu` and these weights. The arrays broadcast."""
        raise FitError(
            f"The {self.name} family gives a mean and a variance but no distribution, so it has "
            "no quantiles. Use a family with a full likelihood, such as negative_binomial."
        )

    def _start(self, y: Floats, weights: Floats | None, typical: float) -> Floats:
        """Means near the data and inside the range. `typical` is the mean response."""
        return (3 * y + (min(typical, 1) if self.discrete else typical)) / 4

    def _score(self, link: Link, y: Floats, eta: Floats) -> Floats:
        """The score alone, quickly. It need not keep its digits where the mean is near an end."""
        mu = link.inverse(eta)
        return (y - mu) * (mu if type(link) is Log else link.derivative(eta)) / self.variance(mu)

    def _contributions(self, link: Link, y: Floats, eta: Floats, observed: bool) -> Contributions:
        if isinstance(link, Log) and eta.max() > _LARGE_ETA:
            # Up there the variance overflows. A deviance that is still small is a straight line.
            edge = np.minimum(eta, np.maximum(_LARGE_ETA, np.log(np.abs(y) + 1) + 40))
            deviance, score, information = self._plain_contributions(link, y, edge, observed)
            return Contributions(deviance - 2 * score * (eta - edge), score, information)
        return self._plain_contributions(link, y, eta, observed)

    def _plain_contributions(
        self, link: Link, y: Floats, eta: Floats, observed: bool
    ) -> Contributions:
        if isinstance(link, Log):
            eta = np.maximum(eta, -300)  # Further down the variance underflows, and 0/0 follows.
        mu, derivative = link.inverse(eta), link.derivative(eta)
        variance = self.variance(mu)
        ratio = derivative / variance
        score, information = (y - mu) * ratio, derivative * ratio
        if observed:
            information -= score * (link.curvature(eta) - ratio * self.variance_derivative(mu))
        deviance = self.unit_deviance(y, mu)
        low, high = self.mean_range
        if not low < mu.min() <= mu.max() < high:
            deviance = np.where((low < mu) & (mu < high), deviance, math.nan)
        return Contributions(deviance, score, information)


def y_log_ratio(y: Floats | float, mu: Floats, gap: Floats) -> Floats:
    """y log(y / mu), which is 0 at y = 0. `gap` is y - mu, and keeps the digits of a near y."""
    with np.errstate(all="ignore"):
        change = gap / mu
        logs = np.where(change > -0.5, np.log1p(change), np.log(y / mu))
        return np.where(y == 0, 0.0, y * logs)


def log_peak(count: Floats | float) -> Floats:
    """The log of a Poisson probability at its own mean. Its three terms cancel at large counts."""
    large = np.maximum(count, 100)
    series = -np.log(2 * math.pi * large) / 2 - (1 - 1 / (30 * large) / large) / (12 * large)
    direct = special.xlogy(count, count) - count - special.gammaln(count + 1)
    return np.where(count > 100, series, direct)
