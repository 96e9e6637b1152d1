"""Quantile regression: the exact minimum of the sum of w * r * (tau - [r < 0]).

An interior point method gets close, the simplex method moves to the optimal vertex, and that
vertex is accepted only if residuals computed afresh from the data bear out its proof.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from glmkit.arrays import Flags, Floats, Integers
from glmkit.design.threads import single_blas_thread
from glmkit.errors import DataError, DataWarning, FitError, GlmkitWarning, check_fraction
from glmkit.solvers.quantile.interior_point import approach_quantile
from glmkit.solvers.quantile.origin import Origin
from glmkit.solvers.quantile.simplex import Simplex, Vertex
from glmkit.solvers.triangle import EPSILON

# Up to this many cells in the design, pivoting all the way beats the interior point method.
_MOST_CELLS_TO_PIVOT = 10_000
_MOST_RESTARTS = 4
_CELLS_IN_CACHE = 2**16
_JITTER = 1e-5


class DependentColumnsError(FitError):
    """The design's columns are dependent, as a resample's may be by chance."""


@dataclass(frozen=True)
class QuantileSolution:
    """An optimal vertex.

    Attributes:
        tau: The quantile.
        coef: The coefficients.
        residuals: y - X coef, unweighted, and exactly zero for the rows on the fit.
        loss: The minimum of the weighted check loss.
        is_unique: False if other coefficients reach the same loss.
        warnings: What the user should be told.
    """

    tau: float
    coef: Floats
    residuals: Floats
    loss: float
    is_unique: bool
    warnings: tuple[GlmkitWarning, ...]


class QuantileProblem:
    """Data prepared once, to be fitted at any number of quantiles.

    Args:
        x: The n by p design, of full column rank.
        y: The response.
        weights: Positive multipliers of each row's loss.

    Attributes:
        columns: An orthonormal basis for the weighted design, transposed to p by n.
        to_coef: Maps changes in coefficients on `columns` to changes in those on `x`.
    """

    def __init__(self, x: Floats, y: Floats, weights: Floats | None = None) -> None:
        self.x, self.y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        self.weights = np.ones(len(self.y)) if weights is None else np.asarray(weights, float)
        _check_data(self.x, self.y, self.weights)
        self._origin = Origin.amid(self.x, self.y)
        self._is_weighted = bool((self.weights != 1).any())
        self._response = (self.y - self._origin.y) * self.weights
        with single_blas_thread():
            self.columns = self._design(slice(None))
            self._whitening, condition = _whitening(self.columns)
            for rows in stretches(self.columns):
                self.columns[:, rows] = self._whitening.T @ self.columns[:, rows]
            self._simplex = _prepare_simplex(self.columns, condition)
        self.to_coef = self._origin.restore_changes(self._whitening)

    def solve(self, tau: float, start: Floats | None = None) -> QuantileSolution:
        """The exact fit at a quantile.

        Args:
            tau: The quantile, strictly between 0 and 1.
            start: The coefficients of a similar fit. They save time and don't change the answer.

        Raises:
            FitError: If rounding leaves no fit that can be proved optimal.
        """
        tau = check_fraction("tau", tau)
        with single_blas_thread():
            vertex, coef, residuals = self._optimum(tau, start)
            is_unique = not self._simplex.has_other_optima(vertex, residuals == 0)
        residuals = residuals / self.weights
        # The data themselves were rounded relative to their own origin, not ours.
        grain = 2 * EPSILON * (abs(self._origin.y) + np.abs(self._origin.x) @ np.abs(coef))
        if np.all(np.abs(residuals) <= 8 * grain):
            residuals[:] = 0
        loss = check_loss(residuals, self.weights, tau)
        warnings = () if is_unique else (_not_unique(tau),)
        coef = self._origin.restore(coef)
        return QuantileSolution(tau, coef, residuals, loss, is_unique, warnings)

    def extremes(self, tau: float, column: int) -> tuple[float, float]:
        """The least and the greatest value of one coefficient among all optimal fits."""
        ends = []
        for sign in 1, -1:
            leaning = copy.copy(self)
            leaning._simplex = replace(self._simplex, tilt=sign * self.to_coef[column])
            ends.append(float(leaning.solve(tau).coef[column]))
        return ends[0], ends[1]

    def _design(self, rows: slice | Integers) -> Floats:
        """Some rows of the shifted and weighted design, transposed. It is too large to keep."""
        design: Floats = np.subtract(self.x[rows].T, self._origin.x[:, None], order="C")
        if self._is_weighted:
            design *= self.weights[rows]
        return design

    def _residuals(self, coef: Floats) -> tuple[Floats, Floats]:
        """The weighted residuals, and a bound on their rounding."""
        residuals, sizes = self._response.copy(), np.abs(self._response)
        for rows in stretches(self.columns):
            design = self._design(rows)
            residuals[rows] -= coef @ design
            sizes[rows] += np.abs(coef) @ np.abs(design, out=design)
        sizes *= 4 * EPSILON
        return residuals, sizes

    def _optimum(self, tau: float, start: Floats | None) -> tuple[Vertex, Floats, Floats]:
        for approach in self._approach, self._approach_by_highs:
            basis = self._simplex.nearest_basis(approach(tau, start))
            try:
                coef, residuals = self._fit_through(basis)
                for _ in range(_MOST_RESTARTS):
                    vertex = self._simplex.descend(basis, residuals, tau)
                    if vertex is None:
                        break
                    if not np.array_equal(basis, vertex.basis):
                        basis = vertex.basis
                        coef, residuals = self._fit_through(basis)
                    if np.all((residuals == 0) | ((residuals < 0) == vertex.is_below)):
                        return vertex, coef, residuals
            except np.linalg.LinAlgError:
                continue
        raise FitError(
            f"No fit at tau={tau:g} could be proved optimal, because the columns are nearly "
            "dependent or the weights too unequal. Drop or centre the offending terms."
        )

    def _approach(self, tau: float, start: Floats | None) -> Floats:
        """The residuals of a fit near the optimum."""
        if start is None:
            residuals: Floats = self._response - (self.columns @ self._response) @ self.columns
        else:
            residuals = self._residuals(self._origin.remove(start))[0]
        if self._origin.constant.any():
            rank = int(tau * (len(residuals) - 1))
            residuals -= self.weights * np.partition(residuals / self.weights, rank)[rank]
        if self.columns.size <= _MOST_CELLS_TO_PIVOT or not residuals.any():
            return residuals
        # Jitter settles ties the way that the simplex method will, which saves it the work.
        target = np.divide(residuals, typical_size(residuals), out=residuals)
        target += _JITTER * self._simplex.nudge
        lengths, is_warm = self._simplex.lengths, start is not None
        change = approach_quantile(self.columns, lengths, target, tau, is_warm=is_warm)
        return np.asarray(target - change @ self.columns)

    def _approach_by_highs(self, tau: float, start: Floats | None) -> Floats:
        """As `_approach`, by a slower route that shares none of its weaknesses."""
        from scipy.optimize import linprog

        target = self._response / (typical_size(self._response) or 1)
        columns = self.columns / self._simplex.lengths.mean()
        dual = linprog(-target, A_eq=columns, b_eq=np.zeros(len(columns)), bounds=(tau - 1, tau))
        residuals: Floats = target + dual.eqlin.marginals @ columns if dual.success else target
        return residuals

    def _fit_through(self, basis: Integers) -> tuple[Floats, Floats]:
        """A vertex's coefficients and weighted residuals, with mere rounding set to zero."""
        edges = self._simplex.edges(basis)
        rows, heights = self._design(basis), self._response[basis]
        coef = np.zeros(len(basis))
        for _ in range(3):
            coef += self._whitening @ (edges @ (heights - coef @ rows))
        residuals, error = self._residuals(coef)
        # Errors at the basic rows reach the others through the edges. A cheap bound on that
        # leaves few rows for which it must be worked out.
        spread = edges * (error[basis] + np.abs(residuals[basis]))
        bound = error + self._simplex.lengths * np.linalg.norm(spread, axis=0).sum()
        near = np.flatnonzero(np.abs(residuals) <= bound)
        inherited = np.abs(spread.T @ self.columns[:, near]).sum(axis=0)
        inherited += self._simplex.rounding * bound[near]
        is_rounding: Flags = np.abs(residuals[near]) <= error[near] + inherited
        residuals[near[is_rounding]] = 0
        residuals[basis] = 0
        return coef, residuals


def solve_quantile(
    x: Floats, y: Floats, tau: float, weights: Floats | None = None
) -> QuantileSolution:
    """The exact fit at one quantile. See `QuantileProblem` for the arguments."""
    return QuantileProblem(x, y, weights).solve(tau)


def stretches(columns: Floats) -> list[slice]:
    """The rows of a transposed design, in stretches whose copies stay in the cache."""
    p, n = columns.shape
    size = max(_CELLS_IN_CACHE // p, 4 * p)
    return [slice(start, start + size) for start in range(0, n, size)]


def typical_size(values: Floats) -> float:
    """The median magnitude of the values that aren't zero, or zero if all are."""
    sizes, count = np.abs(values), np.count_nonzero(values)
    if not count:
        return 0.0
    middle = len(sizes) - count + count // 2
    sizes.partition(middle)
    return float(sizes[middle])


def _check_data(x: Floats, y: Floats, weights: Floats) -> None:
    if x.ndim != 2 or not x.size or y.shape != (len(x),) or weights.shape != y.shape:
        raise DataError(
            "A quantile fit needs at least one row and one column, and a response and a weight "
            f"for each row. The shapes are {x.shape}, {y.shape} and {weights.shape}."
        )
    if not all(np.isfinite(values).all() for values in (x, y, weights)) or weights.min() <= 0:
        raise DataError(
            "A quantile fit needs finite data and positive weights. Drop the other rows."
        )


def _whitening(design: Floats) -> tuple[Floats, float]:
    """The matrix that makes a transposed design orthonormal, and the condition it removes."""
    p, n = design.shape
    units = np.maximum(design.max(axis=1), -design.min(axis=1))
    if n >= p and units.all():
        parts = (design[:, rows] / units[:, None] for rows in stretches(design))
        squares, axes = np.linalg.eigh(sum(part @ part.T for part in parts))
        if squares[0] > 1e-8 * squares[-1]:
            sizes = np.sqrt(squares)
        else:
            _, sizes, axes = np.linalg.svd(np.linalg.qr(design.T / units, mode="r"))
            axes = axes.T
        if sizes.min() > 1e-14 * sizes.max():
            return axes / sizes / units[:, None], float(sizes.max() / sizes.min())
    raise DependentColumnsError(
        "The columns are dependent, so the quantile fit isn't determined. Drop a redundant term."
    )


def _prepare_simplex(columns: Floats, condition: float) -> Simplex:
    lengths = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    lengths[lengths == 0] = lengths.mean()
    # Not the caller's seed: these numbers decide between equally good fits.
    nudge, emphasis = np.random.default_rng(1978).random((2, len(lengths))) - 0.5
    return Simplex(
        columns=columns,
        lengths=lengths,
        nudge=nudge * lengths / lengths.mean(),
        tilt=columns @ (1 + emphasis),
        rounding=min(EPSILON * (20 + condition), 1e-10),
    )


def check_loss(residuals: Floats, weights: Floats, tau: float) -> float:
    return float(np.sum(weights * residuals * np.where(residuals < 0, tau - 1, tau)))


def _not_unique(tau: float) -> DataWarning:
    return DataWarning(
        f"The solution at tau={tau:g} is not unique: other coefficients fit exactly as well, as "
        "any value between the middle two is a median of an even number of values. "
        "Other software may report another of them."
    )
