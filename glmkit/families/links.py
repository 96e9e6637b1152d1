"""Link functions, which tie a mean `mu` to a linear predictor `eta`."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.errors import GlmkitError

REAL_LINE = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)
UNIT_INTERVAL = (0.0, 1.0)

Tails = tuple[Floats, Floats, Floats, Floats]


def slope(function: Callable[[Floats], Floats], at: Floats) -> Floats:
    """A central difference, for the derivatives that a user's link or family leaves out."""
    step = 1e-5 * np.where(at == 0, 1.0, np.abs(at))
    return np.asarray((function(at + step) - function(at - step)) / (2 * step))


class Link(ABC):
    """A link. For your own, subclass this and give `link`, `inverse` and `derivative`.

    Attributes:
        mean_range: The open interval of means for which the link is defined.
    """

    mean_range: tuple[float, float] = REAL_LINE

    @property
    def name(self) -> str:
        """What summaries call the link."""
        return type(self).__name__.lower()

    @abstractmethod
    def link(self, mu: Floats) -> Floats:
        """The linear predictor that gives the mean `mu`."""

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """The mean at the linear predictor `eta`."""

    @abstractmethod
    def derivative(self, eta: Floats) -> Floats:
        """d mu / d eta."""

    def curvature(self, eta: Floats) -> Floats:
        """The mean's second derivative over its first. Newton's method and Firth's need it."""
        return slope(self.derivative, eta) / self.derivative(eta)

    def _tails(self, eta: Floats) -> Tails:
        """log(mu), log(1 - mu), and d mu / d eta over mu and over 1 - mu."""
        mu, derivative = self.inverse(eta), self.derivative(eta)
        # A probability that rounds to 0 or 1 must not make the likelihood undefined.
        lower, upper = np.where(mu == 0, 1e-300, mu), np.where(mu == 1, 1e-16, 1 - mu)
        return np.log(lower), np.log(upper), derivative / lower, derivative / upper


@dataclass(frozen=True)
class Power(Link):
    """eta = mu ** exponent. The identity, square root and inverse links are of this kind."""

    exponent: float

    def __post_init__(self) -> None:
        exponent: object = self.exponent
        if not isinstance(exponent, numbers.Real) or not 0 < abs(float(exponent)) < math.inf:
            raise GlmkitError(
                f"A power link needs a number other than 0, not {self.exponent!r}. "
                "For the limit at 0, use link='log'."
            )
        object.__setattr__(self, "exponent", float(exponent))
        if abs(self.exponent) != 1:
            object.__setattr__(self, "mean_range", POSITIVE)

    @property
    def name(self) -> str:
        names = {1: "identity", 0.5: "sqrt", -1: "inverse", -2: "inverse_squared"}
        return names.get(self.exponent, f"power {self.exponent:g}")

    def link(self, mu: Floats) -> Floats:
        return np.asarray(mu, dtype=float) ** self.exponent

    def inverse(self, eta: Floats) -> Floats:
        return np.asarray(eta, dtype=float) ** (1 / self.exponent)

    def derivative(self, eta: Floats) -> Floats:
        return np.asarray(eta, dtype=float) ** (1 / self.exponent - 1) / self.exponent

    def curvature(self, eta: Floats) -> Floats:
        return np.zeros_like(eta) if self.exponent == 1 else (1 / self.exponent - 1) / eta


@dataclass(frozen=True)
class Log(Link):
    """eta = log(mu)."""

    mean_range = POSITIVE

    def link(self, mu: Floats) -> Floats:
        return np.log(mu)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def derivative(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def curvature(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def _tails(self, eta: Floats) -> Tails:
        upper = -np.expm1(eta)
        return eta, np.log(upper), np.ones_like(eta), np.exp(eta) / upper


@dataclass(frozen=True)
class Logit(Link):
    """eta = log(mu / (1 - mu))."""

    mean_range = UNIT_INTERVAL

    def link(self, mu: Floats) -> Floats:
        return np.log(mu / (1 - mu))

    def inverse(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def derivative(self, eta: Floats) -> Floats:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def curvature(self, eta: Floats) -> Floats:
        return -np.tanh(eta / 2)

    def _tails(self, eta: Floats) -> Tails:
        shared = np.log1p(np.exp(-np.abs(eta)))
        log_mu, log_rest = np.minimum(eta, 0) - shared, -np.maximum(eta, 0) - shared
        return log_mu, log_rest, np.exp(log_rest), np.exp(log_mu)


@dataclass(frozen=True)
class Probit(Link):
    """eta is the standard normal quantile of mu."""

    mean_range = UNIT_INTERVAL

    def link(self, mu: Floats) -> Floats:
        return special.ndtri(mu)

    def inverse(self, eta: Floats) -> Floats:
        return special.ndtr(eta)

    def derivative(self, eta: Floats) -> Floats:
        return np.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)

    def curvature(self, eta: Floats) -> Floats:
        return -eta

    def _tails(self, eta: Floats) -> Tails:
        # The scaled error function gives the small tail without underflow, at any distance.
        scaled = special.erfcx(np.abs(eta) / math.sqrt(2)) / 2
        exponent = -(eta**2) / 2
        kernel = np.exp(exponent) / math.sqrt(2 * math.pi)
        small = scaled * kernel * math.sqrt(2 * math.pi)
        logs = np.log(scaled) + exponent, np.log1p(-small)
        hazards = 1 / (scaled * math.sqrt(2 * math.pi)), kernel / (1 - small)
        below = eta < 0
        return (
            np.where(below, *logs),
            np.where(below, *logs[::-1]),
            np.where(below, *hazards),
            np.where(below, *hazards[::-1]),
        )


@dataclass(frozen=True)
class CLogLog(Link):
    """eta = log(-log(1 - mu))."""

    mean_range = UNIT_INTERVAL

    def link(self, mu: Floats) -> Floats:
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: Floats) -> Floats:
        return -np.expm1(-self._rate(eta))

    def derivative(self, eta: Floats) -> Floats:
        return np.exp(eta - self._rate(eta))

    def curvature(self, eta: Floats) -> Floats:
        return 1 - self._rate(eta)

    def _tails(self, eta: Floats) -> Tails:
        rate = self._rate(np.maximum(eta, -300))
        log_mu = np.where(eta < -300, eta, np.log(-np.expm1(-rate)))
        return log_mu, -rate, rate / np.expm1(rate), rate

    @staticmethod
    def _rate(eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, 300))


@dataclass(frozen=True)
class Cauchit(Link):
    """eta is the standard Cauchy quantile of mu."""

    mean_range = UNIT_INTERVAL

    def link(self, mu: Floats) -> Floats:
        nearer_end = np.minimum(mu, 1 - mu)
        return np.sign(mu - 0.5) / np.tan(np.pi * nearer_end)

    def inverse(self, eta: Floats) -> Floats:
        return np.arctan2(1, -eta) / np.pi

    def derivative(self, eta: Floats) -> Floats:
        return 1 / (np.pi * (1 + eta**2))

    def curvature(self, eta: Floats) -> Floats:
        return -2 * eta / (1 + eta**2)

    def _tails(self, eta: Floats) -> Tails:
        lower, upper, derivative = self.inverse(eta), self.inverse(-eta), self.derivative(eta)
        return np.log(lower), np.log(upper), derivative / lower, derivative / upper


@dataclass(frozen=True)
class CountLogit(Link):
    """eta = log(mu / (theta + mu)), the canonical link of the negative binomial."""

    theta: float
    mean_range = POSITIVE

    @property
    def name(self) -> str:
        return f"log(mu / ({self.theta:g} + mu))"

    def link(self, mu: Floats) -> Floats:
        return -np.log1p(self.theta / mu)

    def inverse(self, eta: Floats) -> Floats:
        return self.theta / np.expm1(-eta)

    def derivative(self, eta: Floats) -> Floats:
        mu = self.inverse(eta)
        return mu + mu**2 / self.theta

    def curvature(self, eta: Floats) -> Floats:
        return 1 + 2 * self.inverse(eta) / self.theta
