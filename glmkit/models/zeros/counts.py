"""Poisson and negative binomial log-probabilities, with derivatives in log(mu) and log(theta)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.families import Family, NegativeBinomial, Poisson

_STIRLING_FROM = 100
LEAST_LOG_MEAN = -200.0  # Below it a positive count is 1, and the mean's square would underflow.


class CountTerms(NamedTuple):
    """A value for each row, its gradient and its Hessian. The Poisson's have no log(theta)."""

    value: Floats
    first: Floats
    second: Floats


def count_family(constants: Floats) -> Family:
    """`constants` holds log(theta), or for the Poisson nothing."""
    return NegativeBinomial(float(np.exp(constants[0]))) if len(constants) else Poisson()


def log_probability(y: Floats, eta: Floats, constants: Floats) -> CountTerms:
    # Counts repeat, and the special functions are slow.
    largest = int(y.max())
    counts, rows = y, np.s_[:]
    if largest < len(y):
        counts, rows = np.arange(largest + 1.0), y.astype(np.intp)  # type: ignore[assignment]
    common = y * eta - special.gammaln(counts + 1)[rows]
    if not len(constants):
        mu = np.exp(eta)
        return CountTerms(common - mu, (y - mu)[None], -mu[None, None])
    theta, odds = np.exp(constants[0]), np.exp(eta - constants[0])
    rising, slope, curvature = _rising(counts, theta)[:, rows]
    growth, share = np.log1p(odds), odds / (1 + odds)
    pull = (y + theta) * share
    spread = pull / (1 + odds)
    mixed = spread - theta * share
    return CountTerms(
        common + rising - (y + theta) * growth,
        np.array([y - pull, slope - theta * growth + pull]),
        np.array([[-spread, mixed], [mixed, curvature - theta * (growth - share) - mixed]]),
    )


def _rising(y: Floats, theta: float) -> Floats:
    """log(gamma(y + theta) / gamma(theta) / theta^y), and two derivatives in log(theta)."""
    if theta < _STIRLING_FROM:
        value = special.gammaln(y + theta) - special.gammaln(theta) - y * np.log(theta)
        first = special.digamma(y + theta) - special.digamma(theta)
        second = special.zeta(2, theta) - special.zeta(2, y + theta)
    else:  # Those differences would cancel. Stirling's series gives them directly.
        near, far, growth = 1 / theta, 1 / (y + theta), np.log1p(y / theta)
        gap = y * near * far
        value = (y + theta - 0.5) * growth - y - gap / 12 + (near**3 - far**3) / 360
        first = growth + gap / 2 + (near**2 - far**2) / 12 - (near**4 - far**4) / 120
        second = gap + (near**2 - far**2) / 2 + (near**3 - far**3) / 6 - (near**5 - far**5) / 30
    return np.array([value, theta * first - y, theta * first - theta**2 * second])


def rare_above(y: Floats, mu: Floats, constants: Floats) -> Floats:
    """P(count > y), to all its digits where nearly every count is 0."""
    if not len(constants):
        return special.gammainc(y + 1, mu)
    theta = np.exp(constants[0])
    return special.betainc(y + 1, theta, mu / (mu + theta))


def log_positive(eta: Floats, constants: Floats) -> CountTerms:
    """log P(count > 0)."""
    floored = np.maximum(eta, LEAST_LOG_MEAN)
    zero = log_probability(np.zeros(len(eta)), floored, constants)
    slope = -zero.first / np.expm1(-zero.value)
    second = slope[:, None] * (zero.first - slope) - zero.second / np.expm1(-zero.value)
    return CountTerms(np.log(-np.expm1(zero.value)) + (eta - floored), slope, second)
