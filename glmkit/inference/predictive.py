"""The distribution of a new response, allowing for the error in its mean."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.families.response_model import ResponseModel

_NODES = 15
_RATIOS = (0.03, 0.7, 3.0, 10.0, 40.0)


@dataclass(frozen=True, eq=False)
class Predictive:
    """A new response follows the model's family about its mean."""

    model: ResponseModel
    dispersion: float
    takes_weights: ClassVar[bool] = True  # Whether a row's weight changes its distribution.

    def check(self) -> None:
        """Let a family without a distribution refuse now, and not later on a cluster."""
        self.model.family.cdf(np.ones(1), np.full(1, 0.5), 1.0, np.ones(1))

    def variance(self, x: BlockMatrix, block: Block, mean: Floats) -> Floats:
        """The response's own variance, without that of the estimated mean."""
        return self.dispersion * self.model.family.variance(mean) / block.prior()

    def bounds(
        self, x: BlockMatrix, block: Block, eta: Floats, se: Floats, critical: float
    ) -> tuple[Floats, Floats]:
        """The lower and upper quantiles, where eta has this standard error."""
        # The normal tail at t's critical value: wider, for an estimated dispersion.
        tail = float(special.ndtr(-critical))
        return _response_bounds(self.model, eta, se, self.dispersion, block.prior(), tail)


def _response_bounds(
    model: ResponseModel, eta: Floats, se: Floats, dispersion: float, weights: Floats, tail: float
) -> tuple[Floats, Floats]:
    """Quantiles of a new response. NaN where the mean is out of range or the weight is 0."""
    mu, (least, most) = model.mean(eta), model.family.mean_range
    noise = np.sqrt(dispersion * model.family.variance(mu) / weights)
    mean_se = se * np.abs(model.link.derivative(eta))
    valid = (
        np.isfinite(mu + noise + mean_se) & (least <= mu) & (mu <= most) & (model.slack(eta) >= 0)
    )
    # Rows go by grade, so that one far outside the data doesn't make every row costly.
    grades = np.searchsorted(_RATIOS[:-1], mean_se / noise)
    bounds = np.full((2, len(eta)), np.nan)
    for grade in np.unique(grades[valid]):
        rows = valid & (grades == grade)
        cdf = _predictive_cdf(model, eta[rows], se[rows], dispersion, weights[rows], _RATIOS[grade])
        spread = np.hypot(noise[rows], mean_se[rows])
        for side, chance in enumerate((tail, 1 - tail)):
            bounds[side, rows] = quantile(cdf, chance, model, mu[rows], spread, weights[rows])
    return bounds[0], bounds[1]


def _predictive_cdf(
    model: ResponseModel, eta: Floats, se: Floats, dispersion: float, weights: Floats, ratio: float
) -> Callable[[Floats], Floats]:
    """The response's cdf, averaged over the normal uncertainty of eta.

    `ratio` bounds the mean's error over the response's. Where it is large, the integrand is
    nearly a step.
    """
    if ratio < 1:
        nodes, shares = np.polynomial.hermite_e.hermegauss(3 if ratio == _RATIOS[0] else _NODES)
    else:
        nodes = np.linspace(-6, 6, math.ceil(16 * ratio) + 25)
        shares = np.exp(-(nodes**2) / 2)
    means = model.mean_within(eta + nodes[:, None] * se, eta)
    means = np.clip(means, np.maximum(model.mean_range[0], -1e150), min(model.mean_range[1], 1e150))
    means, shares = np.where(means == 0, 1e-150, means), shares / shares.sum()
    return lambda y: shares @ model.family.cdf(y, means, dispersion, weights)


def quantile(
    cdf: Callable[[Floats], Floats],
    chance: float,
    model: ResponseModel,
    fit: Floats,
    se: Floats,
    weights: Floats,
) -> Floats:
    """The least response at which the cdf reaches `chance`, by bisection on all rows at once."""
    family = model.family
    least, most = family.mean_range
    grain = 1 / weights if family.discrete else 0.0
    reach = np.where(se + grain > 0, 3 * se + grain, np.nan)
    low, high = fit - reach, fit + reach
    for _ in range(200):
        too_high, too_low = cdf(low) >= chance, cdf(high) < chance
        if not (too_high | too_low).any():
            break
        reach = 4 * reach
        low, high = (
            np.select([too_high, too_low], [fit - reach, high], low),
            np.select([too_high, too_low], [low, fit + reach], high),
        )
    low, high = np.maximum(low, least - grain), np.minimum(high, most)
    for _ in range(200):
        # A quantile needs its own digits near zero, and those of the spread far from it.
        precision = np.maximum(1e-9 * np.clip(np.abs(high), 1e-9 * se, se), 4e-16 * np.abs(high))
        if not (high - low > np.maximum(grain / 2, precision))[~(too_high | too_low)].any():
            break
        middle = (low + high) / 2
        reached = cdf(middle) >= chance
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    if family.discrete:
        high = np.floor(high * weights + 1e-7) / weights
    # Where the mean may lie past the link's pole, no finite response reaches the chance.
    return np.select(
        [too_low, too_high | (low == least) & (not family.discrete)], [most, least], high
    )
