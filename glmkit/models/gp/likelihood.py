"""The marginal likelihood of a Gaussian process with a linear trend, and its gradient.

The covariance is amplitude^2 C, where C = K + ratio^2 / weights and ratio = sigma / amplitude.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from glmkit import progress
from glmkit.arrays import Floats, Integers
from glmkit.design.block import Block
from glmkit.errors import FitError
from glmkit.models.gp.kernels import Kernel, strips
from glmkit.solvers.triangle import solve_upper

# The least noise on C's diagonal. A smooth kernel's matrix is singular to rounding without it.
LEAST_NOISE = 1e-10


@dataclass(frozen=True, eq=False)
class Sites:
    """The distinct rows, sorted. Rows that share their inputs and trend count through their mean.

    Attributes:
        y: The weighted mean response at each site.
        weights: The total weight there.
        repeats: How many rows there are beyond one a site.
        within: The weighted sum of squares about the sites' means.
        log_weights: The sum of the rows' log weights, less that of the sites'.
    """

    inputs: Floats
    trend: Floats
    y: Floats
    weights: Floats
    repeats: float = 0.0
    within: float = 0.0
    log_weights: float = 0.0

    @classmethod
    def of(cls, inputs: Floats, trend: Floats, y: Floats, block: Block) -> Sites:
        keys = np.hstack([inputs, trend])
        _, first, site = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        site, mass = site.ravel(), block.weighted(np.ones(block.size))
        weights, gaps = np.bincount(site, mass), y - y[first][site]
        shifts = np.bincount(site, mass * gaps) / weights
        return cls(
            inputs[first],
            trend[first],
            y[first] + shifts,
            weights,
            repeats=block.total(np.ones(block.size)) - len(first),
            within=float(mass @ (gaps - shifts[site]) ** 2),
            log_weights=block.total(np.log(block.prior())) - float(np.log(weights).sum()),
        )

    def take(self, chosen: Integers) -> Sites:
        """Some sites, with their share of what the repeats say about the noise."""
        share = len(chosen) / len(self.y)
        arrays = self.inputs[chosen], self.trend[chosen], self.y[chosen], self.weights[chosen]
        return Sites(*arrays, share * self.repeats, share * self.within, share * self.log_weights)

    def noise(self, ratio: float) -> Floats:
        """What C has on its diagonal beyond the kernel."""
        return np.maximum(ratio**2 / self.weights, LEAST_NOISE)


def factorise(kernel: Kernel, inputs: Floats, noise: Floats) -> Floats:
    """The upper triangle R of R'R = C. It is built in place, so one square matrix is held."""
    size = len(inputs)
    lower = np.zeros((size, size))
    for rows in strips(size, size):
        progress.advance(rows.start / size)
        lower[rows, : rows.stop] = kernel.between(inputs[rows], inputs[: rows.stop])
    lower.flat[:: size + 1] += noise
    upper, failed = lapack.dpotrf(lower.T, overwrite_a=True)
    if failed:
        raise FitError(
            "The covariance matrix is singular to rounding. Give a larger sigma, or a rougher "
            "kernel such as 'matern32'."
        )
    return upper


class Conditioned(NamedTuple):
    """The process given the data, at one choice of hyperparameters.

    Attributes:
        upper: The factor of C.
        coef: The trend's generalised least-squares coefficients.
        dual: C^-1 (y - trend coef), the weights of the kernel in a prediction.
        squares: The residuals' quadratic form in C^-1.
    """

    upper: Floats
    coef: Floats
    dual: Floats
    squares: float
    amplitude: float
    loglik: float


def condition(sites: Sites, kernel: Kernel, ratio: float, amplitude: float | None) -> Conditioned:
    """Solve for the trend, and for the amplitude unless it is given. Both have a closed form."""
    upper = factorise(kernel, sites.inputs, sites.noise(ratio))
    trend, y = (solve_upper(upper, right, transpose=True) for right in (sites.trend, sites.y))
    coef = np.linalg.lstsq(trend, y, rcond=None)[0]  # A sample of sites may lack a level.
    residuals = y - trend @ coef
    squares, count = float(residuals @ residuals), float(len(y))
    total, log_det = squares, 2 * float(np.log(upper.diagonal()).sum())
    if ratio:  # Without noise, a repeat is the same observation again.
        total, count = total + sites.within / ratio**2, count + sites.repeats
        log_det += 2 * sites.repeats * math.log(ratio) - sites.log_weights
    variance = max(total / count, 1e-200) if amplitude is None else amplitude**2
    loglik = -(total / variance + count * math.log(2 * math.pi * variance) + log_det) / 2
    dual = solve_upper(upper, residuals)
    return Conditioned(upper, coef, dual, squares, math.sqrt(variance), loglik)


class Gradient(NamedTuple):
    """The log-likelihood's derivatives.

    Attributes:
        kernel: As `Kernel.gradient` orders them.
        ratio: In its logarithm, with the amplitude held.
        amplitude: In its logarithm, with the ratio held.
    """

    kernel: Floats
    ratio: float
    amplitude: float


def gradient(sites: Sites, kernel: Kernel, ratio: float, found: Conditioned) -> Gradient:
    """tr(W dC) / 2, with W = dual dual' / amplitude^2 - C^-1. It overwrites `found.upper`."""
    inverse = lapack.dpotri(found.upper, overwrite_c=True)[0].T  # Only its lower triangle.
    dual, inputs, size = found.dual / found.amplitude, sites.inputs, len(sites.y)
    by_kernel = np.zeros(len(kernel.length_scale) + len(kernel.period))
    for rows in strips(size, size):
        weights = np.outer(dual[rows], dual[: rows.stop]) - inverse[rows, : rows.stop]
        weights[:, rows] = np.tril(weights[:, rows], -1)
        by_kernel += kernel.gradient(inputs[rows], inputs[: rows.stop], weights)
    noise = sites.noise(ratio)
    by_ratio = float((dual**2 - inverse.diagonal()) @ np.where(noise > LEAST_NOISE, noise, 0))
    by_sigma = sites.within / (ratio * found.amplitude) ** 2 - sites.repeats if ratio else 0.0
    by_amplitude = found.squares / found.amplitude**2 - size
    return Gradient(by_kernel, by_ratio + by_sigma, by_amplitude + by_sigma)
