"""Counts with a second linear predictor for their zeros.

A row's parameters are the count's log mean, the zero part's log odds, and any log(theta).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.models.multipart.likelihood import Derivatives, Distribution
from glmkit.models.multipart.stack import Parameters
from glmkit.models.zeros.counts import (
    LEAST_LOG_MEAN,
    CountTerms,
    count_family,
    log_positive,
    log_probability,
    rare_above,
)

COUNT, ZERO, LOG_THETA = range(3)
_MOST_SCALE = 1e3  # A larger one would magnify the rounding of 1 - cdf.


class ZeroHeavy(Distribution):
    """Above zero, the probabilities are a row's `scale` times those of its count distribution."""

    @abstractmethod
    def log_scale(self, at: Parameters) -> tuple[Floats, Floats]:
        """The log of that factor, and a row of its slopes in each parameter."""

    @abstractmethod
    def events(self, at: Parameters) -> dict[str, Floats]:
        """The log-probabilities that can run to minus infinity with the estimates."""

    def cdf(self, y: Floats, at: Parameters) -> Floats:
        mu, scale = self._mean_and_scale(at)
        tail = 1 - count_family(at.constants).cdf(y, mu, 1.0, np.ones_like(y))
        rare = (scale > _MOST_SCALE) & (y >= 0)
        tail[rare] = rare_above(np.floor(y[rare]), mu[rare], at.constants)
        return np.where(y < 0, 0, np.maximum(1 - scale * tail, 0))

    def variance(self, at: Parameters) -> Floats:
        mu, scale = self._mean_and_scale(at)
        return scale * (count_family(at.constants).variance(mu) + (1 - scale) * mu**2)

    def _mean_and_scale(self, at: Parameters) -> tuple[Floats, Floats]:
        eta = np.maximum(at.etas[COUNT], LEAST_LOG_MEAN)
        floored = Parameters(np.array([eta, at.etas[ZERO]]), at.constants)
        return np.exp(eta), np.exp(self.log_scale(floored)[0])


def _in_order(of_count: Floats, of_zero: Floats) -> Floats:
    """Slopes in the count's parameters, with the one in the zero part's put in its place."""
    return np.vstack([of_count[:1], of_zero, of_count[1:]])


def _joined(
    loglik: Floats, count: CountTerms, score: Floats, information: Floats, mixed: Floats | None
) -> Derivatives:
    """The count's derivatives with the zero part's. `mixed` is the information between the two."""

    def entries() -> Iterator[tuple[int, int, Floats]]:
        yield COUNT, COUNT, -count.second[0, 0]
        yield ZERO, ZERO, information
        if mixed is not None:
            yield COUNT, ZERO, mixed[0]
        if len(count.first) > 1:
            yield COUNT, LOG_THETA, -count.second[0, 1]
            yield LOG_THETA, LOG_THETA, -count.second[1, 1]
            if mixed is not None:
                yield ZERO, LOG_THETA, mixed[1]

    return Derivatives(loglik, _in_order(count.first, score), entries())


def _logistic(happened: Floats, log_odds: Floats) -> tuple[Floats, Floats, Floats]:
    """The log-likelihood, score and information of a logistic regression."""
    sign = np.where(happened, 1.0, -1.0)
    miss = special.expit(-sign * log_odds)
    return special.log_expit(sign * log_odds), sign * miss, miss * (1 - miss)


@dataclass(frozen=True)
class ZeroInflated(ZeroHeavy):
    """A count, or else an excess zero. The zero part is the log odds of the second."""

    def derivatives(self, y: Floats, at: Parameters) -> Derivatives:
        eta, log_odds = at.etas
        value, first, second = log_probability(y, eta, at.constants)
        # Given the response, the log odds that it is an excess zero.
        posterior = np.where(y == 0, log_odds - value, -np.inf)
        excess, counted = special.expit(posterior), special.expit(-posterior)
        prior, rest = special.expit(log_odds), special.expit(-log_odds)
        either = np.logaddexp(np.where(y == 0, log_odds, -np.inf), value)
        loglik, doubt = either + special.log_expit(-log_odds), excess * counted
        mixed = doubt * first
        count = CountTerms(value, counted * first, counted * second + mixed[:, None] * first)
        return _joined(loglik, count, excess * rest - counted * prior, prior * rest - doubt, mixed)

    def log_scale(self, at: Parameters) -> tuple[Floats, Floats]:
        log_odds = at.etas[ZERO]
        none = np.zeros((1 + len(at.constants), len(log_odds)))
        return special.log_expit(-log_odds), _in_order(none, -special.expit(log_odds))

    def events(self, at: Parameters) -> dict[str, Floats]:
        positive = self.log_scale(at)[0] + log_positive(at.etas[COUNT], at.constants).value
        return {"excess zeros": special.log_expit(at.etas[ZERO]), "counts above 0": positive}


@dataclass(frozen=True)
class Hurdle(ZeroHeavy):
    """A zero, or else a count that can't be zero. The zero part is the log odds of the second."""

    def derivatives(self, y: Floats, at: Parameters) -> Derivatives:
        (eta, log_odds), crossed = at.etas, y > 0
        whole, positive = log_probability(y, eta, at.constants), log_positive(eta, at.constants)
        pairs = zip(whole, positive, strict=True)
        count = CountTerms(*[np.where(crossed, own - cut, 0) for own, cut in pairs])
        loglik, score, information = _logistic(crossed, log_odds)
        return _joined(loglik + count.value, count, score, information, None)

    def log_scale(self, at: Parameters) -> tuple[Floats, Floats]:
        positive, log_odds = log_positive(at.etas[COUNT], at.constants), at.etas[ZERO]
        slopes = _in_order(-positive.first, special.expit(-log_odds))
        return special.log_expit(log_odds) - positive.value, slopes

    def events(self, at: Parameters) -> dict[str, Floats]:
        eta, log_odds = at.etas
        # Where the mean is small, it is about the chance that a positive count is above 1.
        return {
            "zeros": special.log_expit(-log_odds),
            "counts above 0": special.log_expit(log_odds),
            "counts above 1": special.log_expit(eta),
        }


@dataclass(frozen=True)
class Unrelated(Distribution):
    """A Poisson regression beside a logistic one for the zeros: a start for `ZeroInflated`."""

    def derivatives(self, y: Floats, at: Parameters) -> Derivatives:
        count = log_probability(y, at.etas[COUNT], at.constants)
        loglik, score, information = _logistic(y == 0, at.etas[ZERO])
        return _joined(loglik + count.value, count, score, information, None)
