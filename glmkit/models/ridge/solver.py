"""Ridge regression at every penalty, from one decomposition of the standardised columns.

With X = QR, the centred columns are Q times R less its first row. So the singular values come
from that small matrix, and X'X, which would halve their digits, is never decomposed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.design.design import Design
from glmkit.errors import FitError
from glmkit.solvers.least_squares import LeastSquares, shifted_response
from glmkit.solvers.triangle import DEPENDENT, ROUNDING

# The search runs this far beyond the eigenvalues, past which the fit no longer changes.
_REACH = 1e6
_POINTS_PER_DECADE = 4
_ZOOMS = 3


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The standardised columns as U diag(values) axes', with no value zero.

    Methods that take `penalties` give an entry, or a column, for each.

    Attributes:
        values: The singular values, falling.
        axes: A row for each penalised column.
        lengths: Those columns' weighted lengths, about their means if there is an intercept.
        effects: U'y.
        rss: The residual sum of squares without a penalty.
        level: What was taken off the response.
        centre: The working coefficients at an infinite penalty, for the response less `level`.
        directions: The change in working coefficients along each axis.
        free_root: A root of the intercept's part of the inverse of X'WX: one column or none.
    """

    values: Floats
    axes: Floats
    lengths: Floats
    effects: Floats
    rss: float
    nobs: int
    level: float
    centre: Floats
    directions: Floats
    free_root: Floats

    @classmethod
    def of(cls, design: Design, solved: LeastSquares, nobs: int) -> Spectrum:
        centring, triangle = design.centring, solved.triangle
        first = 1 if design.layout.has_intercept else 0  # The first penalised column.
        if triangle.rank == first:
            raise FitError("ridge() has nothing to shrink, as no predictor varies. Use lm().")
        factor, effects, level = triangle.with_aliased(), solved.effects, centring.level
        if not first and centring.constant is not None:
            # No free coefficient can carry the level, so it goes back into the response.
            effects, level = effects + level * (factor @ centring.constant), 0.0

        centred = centring.original_rows(factor)[first:, first:]
        lengths = np.linalg.norm(centred, axis=0)
        noise = DEPENDENT * triangle.norms + ROUNDING * centring.original_norms(triangle.norms)
        noise[triangle.kept] = 0
        lengths[lengths <= noise[first:]] = 0
        divisors = np.where(lengths > 0, lengths, np.inf)
        left, values, right = linalg.svd(centred / divisors, full_matrices=False)

        slopes = np.vstack([np.zeros((first, len(values))), right.T / divisors[:, None]])
        directions = centring.working(slopes)
        centre, free_root = np.zeros(design.width), np.zeros((design.width, first))
        if first:
            free_root[0] = 1 / factor[0, 0]
            centre[0] = effects[0] / factor[0, 0]
            directions[0] = -factor[0, 1:] @ directions[1:] / factor[0, 0]
        return cls(
            values=values,
            axes=right.T.copy(),  # In the order of a loaded fit's, so that both round alike.
            lengths=lengths,
            effects=left.T @ effects[first:],
            rss=solved.rss if nobs > triangle.rank else 0.0,
            nobs=nobs,
            level=level,
            centre=centre,
            directions=directions,
            free_root=free_root,
        )

    @property
    def rank(self) -> int:
        return len(self.values) + int(self.free_root.shape[1])

    @property
    def total(self) -> float:
        """The response's sum of squares, about its mean if there is an intercept."""
        return self.rss + float(self.effects @ self.effects)

    def canonical(self, penalties: Floats) -> Floats:
        """The standardised coefficients along the axes."""
        return (self.values * self.effects)[:, None] / (self.values[:, None] ** 2 + penalties)

    def working(self, penalties: Floats) -> Floats:
        coef: Floats = self.centre[:, None] + self.directions @ self.canonical(penalties)
        coef[0] += self.level
        return coef

    def shrinkage(self, penalties: Floats) -> Floats:
        """The share of each least-squares effect that is given up."""
        return penalties / (self.values[:, None] ** 2 + penalties)

    def df_resid(self, penalties: Floats) -> Floats:
        """n less the trace of the hat matrix, summed so that it can't cancel."""
        return np.asarray(self.nobs - self.rank + self.shrinkage(penalties).sum(axis=0))

    def residual_squares(self, penalties: Floats) -> Floats:
        return np.asarray(self.rss + self.effects**2 @ self.shrinkage(penalties) ** 2)

    def gcv(self, penalties: Floats) -> Floats:
        df = self.df_resid(penalties)
        return self.nobs * self.residual_squares(penalties) / np.where(df > 0, df, np.nan) ** 2

    def covariance_root(self, penalty: float) -> Floats:
        """A root of the working coefficients' covariance, without sigma."""
        spread = self.values / (self.values**2 + penalty)
        return np.hstack([self.free_root, self.directions * spread])

    def hat_root(self, penalty: float) -> Floats:
        """A row's leverage is its weight times the squared length of its product with this."""
        return np.hstack([self.free_root, self.directions / np.sqrt(self.values**2 + penalty)])

    def hoerl_kennard_baldwin(self) -> float:
        """p s^2 / b'b, from the standardised least-squares fit."""
        size = float(np.sum((self.effects / self.values) ** 2))
        if self.nobs <= self.rank or not size:
            lack = "leaves no residual df" if size else "has every slope zero"
            raise FitError(
                f"penalty='hkb' comes from the least-squares fit, which here {lack}. "
                "Use penalty='loocv' or a number."
            )
        return len(self.values) * self.rss / (self.nobs - self.rank) / size

    def penalty_for_norm(self, max_norm: float) -> float:
        """The least penalty at which the slopes for a unit-length response are this short."""
        from scipy import optimize

        def excess(penalty: float) -> float:
            return math.hypot(*self.canonical(np.array([penalty]))[:, 0]) / limit - 1

        limit = max_norm * math.sqrt(self.total)
        if not limit or excess(0) <= 0:
            return 0.0
        enough = 2 * float(np.linalg.norm(self.values * self.effects)) / limit
        return float(optimize.brentq(excess, 0, enough, xtol=1e-300, maxiter=2000))

    def bias(self, slopes: Floats, penalty: float) -> Floats:
        """The bias of the standardised slopes, given the true ones in the data's units."""
        truth = slopes * self.lengths
        along = self.axes.T @ truth
        # What the rows can't see is estimated as zero, whatever the penalty.
        unseen = truth - self.axes @ along if len(along) < len(truth) else 0
        return np.asarray(-self.axes @ (penalty * along / (self.values**2 + penalty)) - unseen)

    def error_parts(self, slopes: Floats, sigma: float, penalty: float) -> tuple[float, float]:
        """The total variance and squared bias of the standardised slopes, given the true ones."""
        squares, bias = self.values**2, np.sum(self.bias(slopes, penalty) ** 2)
        return float(sigma**2 * np.sum(squares / (squares + penalty) ** 2)), float(bias)


def leave_one_out(design: Design, spectrum: Spectrum, penalties: Floats) -> Floats:
    """The mean squared error of predicting each row from the others, in one pass."""
    root, shrinkage = spectrum.hat_root(0), spectrum.shrinkage(penalties)
    first, level = spectrum.free_root.shape[1], spectrum.level
    unpenalised = spectrum.centre + spectrum.directions @ spectrum.canonical(np.zeros(1))[:, 0]
    given_up = spectrum.effects[:, None] * shrinkage

    def summarise(x: BlockMatrix, block: Block) -> Floats:
        # Least squares' residual and 1 - leverage, plus what the penalty adds to each. Both
        # vanish with more columns than rows, and this way their ratio keeps its digits.
        scores = x.times(root)
        squares = scores**2 * block.prior()[:, None]
        room = 1 - squares.sum(axis=1)
        residuals = shifted_response(block, level) - x.times(unpenalised)
        is_fitted_exactly = room < 1e-10
        room[is_fitted_exactly] = residuals[is_fitted_exactly] = 0
        errors = residuals[:, None] + scores[:, first:] @ given_up
        errors /= room[:, None] + squares[:, first:] @ shrinkage
        return np.asarray(block.weighted(np.ones(block.size)) @ errors**2)

    return design.reduce(summarise, dense=True) / spectrum.nobs


def best_penalty(spectrum: Spectrum, criterion: Callable[[Floats], Floats]) -> tuple[float, int]:
    """The penalty with the least criterion, and -1 or 1 if that is the least or greatest tried.

    The criterion may have several minima and may cost a pass, so whole grids are tried at once.
    """
    low, high = spectrum.values[-1] ** 2 / _REACH, spectrum.values[0] ** 2 * _REACH
    count = math.ceil(_POINTS_PER_DECADE * math.log10(high / low))
    grid = np.linspace(math.log(low), math.log(high), count)
    scores = criterion(np.exp(grid))
    for end, place in (1, -1), (-1, 0):
        if scores[place] <= scores.min() * (1 + 1e-12):
            return math.exp(grid[place]), end
    best = int(np.argmin(scores))
    for _ in range(_ZOOMS):
        grid = np.linspace(grid[best - 1], grid[best + 1], 17)
        scores = criterion(np.exp(grid))
        best = 1 + int(np.argmin(scores[1:-1]))
    before, at, after = scores[best - 1 : best + 2]
    bend = before - 2 * at + after
    vertex = np.clip((before - after) / (2 * bend), -1, 1) if bend > 0 else 0
    return math.exp(grid[best] + vertex * (grid[1] - grid[0])), 0
