"""M-estimation by reweighted least squares, with the scale and standard errors of MASS::rlm."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.errors import FitError
from glmkit.families.losses import Loss
from glmkit.solvers.factorise import factorise
from glmkit.solvers.least_squares import shifted_response
from glmkit.solvers.quantile.problem import typical_size
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import Triangle

_NORMAL_QUARTILE = 0.6745
_TOLERANCE = 1e-10
# The median jumps from row to row, which can make the iterations cycle unless it is damped.
_UNDAMPED_STEPS = 50


@dataclass(frozen=True, eq=False)
class Weighting:
    """How a trial fit weighs the rows. It holds none, so it can be sent to where they are.

    Attributes:
        coef: The working coefficients, for the response less `level`.
        scale: The residuals' scale. Zero if most rows lie on the fit.
        resolution: The residual below which a row lies on the fit.
    """

    loss: Loss
    coef: Floats
    level: float
    scale: float
    resolution: float

    def residuals(self, x: BlockMatrix, block: Block) -> Floats:
        """Residuals times the root of the precision weight."""
        residuals = shifted_response(block, self.level) - x.times(self.coef)
        return residuals if block.weights is None else residuals * np.sqrt(block.weights)

    def robustness(self, x: BlockMatrix, block: Block) -> Floats:
        """psi(u) / u; for an exact fit, 1 on it and 0 off it."""
        residuals = self.residuals(x, block)
        if not self.scale:
            return (np.abs(residuals) <= 1e3 * self.resolution).astype(float)
        return self.loss.weight(residuals / self.scale)

    def mass(self, x: BlockMatrix, block: Block) -> Floats:
        return block.weighted(self.robustness(x, block))


@dataclass(frozen=True, eq=False)
class MEstimate:
    """Where the iterations stopped.

    Attributes:
        triangle: The factor of the free columns under the last weights.
    """

    weighting: Weighting
    triangle: Triangle
    n_iter: int
    converged: bool


def m_estimate(
    design: Design, space: Subspace, loss: Loss, start: Floats, scale: float | None, max_iter: int
) -> MEstimate:
    """Iterate from working coefficients. A scale of None follows the median absolute residual."""
    rows, level = design.rows.whole("rlm()"), design.centring.level
    root = np.sqrt(rows.prior())
    noise = 1e-15 * typical_size(root * shifted_response(rows, level))
    resolution = 100 * noise + 1e-15 * typical_size(root * rows.y)
    coef, sigma, converged, n_iter = start, scale or 0.0, False, 0
    while not converged and n_iter < max_iter:
        n_iter += 1
        if scale is None:
            unscaled = Weighting(loss, coef, level, 1, resolution)
            residuals = design.per_row(unscaled.residuals, "resid")
            spread = _median(np.abs(residuals.to_numpy()), rows.freq) / _NORMAL_QUARTILE
            sigma = spread if n_iter <= _UNDAMPED_STEPS else (sigma + spread) / 2
            sigma = sigma if spread > resolution else 0.0
        weighting = Weighting(loss, coef, level, sigma, resolution)
        step, size, triangle = _step(design, space, weighting)
        coef = coef + step
        converged = not sigma or size <= _TOLERANCE * sigma + noise
    return MEstimate(replace(weighting, coef=coef), triangle, n_iter, converged)


def _step(design: Design, space: Subspace, weighting: Weighting) -> tuple[Floats, float, Triangle]:
    """The weighted fit to the residuals, and the root mean square of its fitted values."""

    def summarise(x: BlockMatrix, block: Block) -> tuple[tuple[object, ...], Floats, float, int]:
        mass = weighting.mass(x, block)
        residuals = shifted_response(block, weighting.level) - x.times(weighting.coef)
        invalid = int(np.count_nonzero(~(np.isfinite(mass) & (mass >= 0))))
        moment = x.transpose_times(mass * residuals)
        return x.counts(mass), moment, block.total(np.ones(block.size)), invalid

    counts, moment, nobs, invalid = design.reduce(summarise)
    if invalid:
        raise FitError(
            f"The {weighting.loss.name} loss gives negative or undefined weights. psi(u) must be "
            "finite and have the sign of u."
        )
    triangle = factorise(design, space, design.storage.assemble(counts), weighting.mass)
    # A level whose rows all have zero weight keeps its coefficient.
    moving = space.keep(triangle.kept)
    step = moving.lift(triangle.solve(moving.project(moment)))
    return step, math.sqrt(max(float(step @ moment), 0) / nobs), triangle


def _median(values: Floats, freq: Floats | None) -> float:
    if freq is None:
        return float(np.median(values))
    order = np.argsort(values)
    reached = np.cumsum(freq[order])
    middle = np.searchsorted(reached, [(reached[-1] + 1) // 2, reached[-1] // 2 + 1])
    return float(values[order[middle]].mean())


def huber_spread(design: Design, weighting: Weighting, nobs: int, rank: int) -> tuple[float, float]:
    """What stands for sigma in the covariance sigma^2 (X'WX)^-1, and twice the total loss.

    The first is Huber's estimate with his small-sample correction. It is NaN if psi falls on
    average, as the fit is then at no minimum.
    """
    loss, scale = weighting.loss, weighting.scale
    if nobs <= rank or not scale:
        return 0.0 if nobs > rank else math.nan, 0.0

    def summarise(x: BlockMatrix, block: Block) -> Floats:
        u = weighting.residuals(x, block) / scale
        slope = loss.psi_derivative(u)
        return np.array([block.total(v) for v in (loss.psi(u) ** 2, slope, slope**2, loss.rho(u))])

    squares, slopes, slope_squares, total = design.reduce(summarise).tolist()
    mean, deviance = slopes / nobs, 2 * scale**2 * total
    if not mean > 1e-8:
        return math.nan, deviance
    variance = (slope_squares - nobs * mean**2) / (nobs - 1)
    correction = 1 + rank * variance / (nobs * mean**2)
    return scale * math.sqrt(squares / (nobs - rank)) * correction / mean, deviance
