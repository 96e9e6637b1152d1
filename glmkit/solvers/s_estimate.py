"""The S-estimator that starts an MM fit: the coefficients whose residuals have the least M-scale.

The search is Salibian-Barrera and Yohai's fast-S. Fits through p random rows are improved a
little on a sample of the data, and only the best are iterated to convergence on all of it.
Candidates are handled in batches, one to a row of `coefs` and of `residuals`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from glmkit.arrays import Flags, Floats, Integers
from glmkit.design.threads import single_blas_thread
from glmkit.errors import ConvergenceWarning, FitError, GlmkitWarning
from glmkit.families.losses import Bisquare
from glmkit.solvers.quantile.origin import Origin
from glmkit.solvers.quantile.problem import solve_quantile, typical_size

# This constant gives 50% breakdown, and a scale that estimates sigma for normal errors.
_LOSS = Bisquare(1.548)
_LOSS_CEILING = _LOSS.c**2 / 6
_SAMPLE_ROWS = 1500
_ROWS_PER_RARE_LEVEL = 15
_CELLS_PER_BATCH = 100_000
_FINALISTS = 10
_MOST_STEPS = 1000


@dataclass(frozen=True)
class SEstimate:
    """An S-estimate.

    Attributes:
        coef: The coefficients.
        scale: The residuals' M-scale. It is exactly zero if at least (n + p) / 2 rows lie on the
            fit, and then there is nothing left for an MM step to do.
        warnings: What the user should be told.
    """

    coef: Floats
    scale: float
    warnings: tuple[GlmkitWarning, ...]


def s_estimate(x: Floats, y: Floats, *, seed: int = 0) -> SEstimate:
    """Minimise the s that solves sum(chi(r / s)) = (n - p) / 2, for a bisquare chi of height 1.

    Args:
        x: The n by p design, of full column rank.
        y: The response.
        seed: Seeds the random search.
    """
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    generator = np.random.default_rng(seed)
    origin = Origin.amid(x, y)
    shifted = x - origin.x
    unit = typical_size(y - origin.y) or 1.0
    with single_blas_thread():
        whitening = _bounded_whitening(shifted)
        resolution = 1e-12 + 4e-15 * abs(origin.y) / unit
        data = _Rows(shifted @ whitening, (y - origin.y) / unit, resolution)
        rows = _sample(x, data.x, generator)
        finalists = _search(replace(data, x=data.x[rows], y=data.y[rows]), generator)
        coef, scale, converged = _finish(data, finalists, _levels(x))
    warning = ConvergenceWarning(
        f"The S-estimate that starts the MM fit was still moving after {_MOST_STEPS} steps, so "
        "its scale may be slightly too large. Compare the fit with one from another seed."
    )
    coef = origin.restore(unit * whitening @ coef)
    return SEstimate(coef, unit * scale, () if converged else (warning,))


@dataclass(frozen=True)
class _Rows:
    """Well-scaled data, in which a residual under `resolution` counts as zero."""

    x: Floats
    y: Floats
    resolution: float

    @property
    def half_df(self) -> float:
        return (len(self.y) - self.x.shape[1]) / 2

    def residuals(self, coefs: Floats) -> Floats:
        residuals: Floats = self.y - coefs @ self.x.T
        return residuals

    def rough_scales(self, residuals: Floats) -> Floats:
        """The residual that must vanish for the M-scale to vanish, as an estimate of sigma."""
        rank = len(self.y) - 1 - int(self.half_df)
        scales: Floats = np.partition(np.abs(residuals), rank)[:, rank] / 0.6745
        return scales

    def scales(self, residuals: Floats, tolerance: float = 1e-12) -> Floats:
        """Each candidate's M-scale, by Newton's method on its logarithm within a bracket."""
        rough = self.rough_scales(residuals)
        is_exact = rough <= self.resolution
        scales = np.zeros(len(residuals))
        residuals, guess = residuals[~is_exact], np.log(rough[~is_exact])
        low, high = guess - 1, guess + np.log(len(self.y)) + 50
        for _ in range(100):
            u = residuals * np.exp(-guess)[:, None]
            excess = _LOSS.rho(u).sum(axis=1) - _LOSS_CEILING * self.half_df
            low, high = np.where(excess > 0, guess, low), np.where(excess > 0, high, guess)
            step = excess / np.maximum(np.einsum("ij,ij->i", _LOSS.psi(u), u), 1e-100)
            newton = guess + np.clip(step, -2, 2)
            guess = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
            if np.all(np.abs(step) <= tolerance):
                break
        scales[~is_exact] = np.exp(guess)
        return scales

    def reweighted_steps(self, residuals: Floats, scales: Floats) -> Floats:
        """Each candidate's step of weighted least squares, which never raises its M-scale."""
        weights = _LOSS.weight(residuals / np.maximum(scales, self.resolution)[:, None])
        grams = (weights[:, None, :] * self.x.T) @ self.x
        if len(grams) == 1 and np.linalg.cond(grams[0]) > 1e8:
            # Far leverage points with weight swamp the normal equations.
            roots = np.sqrt(weights[0])
            return np.linalg.lstsq(self.x * roots[:, None], roots * residuals[0], 1e-12)[0][None]
        # A level whose rows all have zero weight keeps its coefficient.
        ridge = 1e-12 * np.trace(grams, axis1=1, axis2=2) + 1e-100
        grams += ridge[:, None, None] * np.eye(self.x.shape[1])
        steps: Floats = np.linalg.solve(grams, ((weights * residuals) @ self.x)[:, :, None])
        return steps[:, :, 0]

    def converge(self, coefs: Floats, tolerance: float, most: int) -> tuple[Floats, Floats, bool]:
        """Reweight until the fits stop moving: the coefficients, scales, and whether they did."""
        residuals = self.residuals(coefs)
        scales = self.scales(residuals)
        is_settled = False
        for _ in range(most):
            coefs = coefs + self.reweighted_steps(residuals, scales)
            previous, residuals = residuals, self.residuals(coefs)
            movement = np.abs(residuals - previous) / (1 + np.abs(residuals))
            is_settled = bool(np.all(movement.mean(axis=1) <= tolerance * scales + self.resolution))
            if is_settled or not scales.all():
                break
            # One fixed-point step is enough for the scale to keep up with the coefficients.
            total = _LOSS.rho(residuals / scales[:, None]).sum(axis=1)
            scales = scales * np.sqrt(total / (_LOSS_CEILING * self.half_df))
            scales = np.maximum(scales, self.resolution)
        scales = self.scales(residuals)
        return coefs, scales, is_settled or not scales.all()


def _bounded_whitening(x: Floats) -> Floats:
    """A matrix that decorrelates the columns, with no row allowed to dominate it."""
    n, p = x.shape
    units = np.array([typical_size(column) or 1.0 for column in x.T])
    scaled = x / units
    scaled /= np.maximum(np.abs(scaled).max(axis=1), 1)[:, None]
    _, sizes, axes = np.linalg.svd(np.linalg.qr(scaled, mode="r"), full_matrices=False)
    if n < p or sizes[-1] <= 1e-14 * sizes[0]:
        raise FitError("The columns are dependent, so the MM fit has no start. Drop a term.")
    whitening: Floats = axes.T / sizes / units[:, None] * math.sqrt(n)
    return whitening


def _sample(x: Floats, whitened: Floats, generator: np.random.Generator) -> Integers:
    """Random rows, with more of any rare level, and enough for full rank."""
    n, p = x.shape
    size = max(_SAMPLE_ROWS, 20 * p)
    if n <= size:
        return np.arange(n)
    rows: Integers = generator.choice(n, size, replace=False)

    def including(candidates: Integers) -> Integers:
        return np.union1d(rows, generator.permutation(candidates)[:_ROWS_PER_RARE_LEVEL])

    for column in np.flatnonzero(np.count_nonzero(x[rows], axis=0) < _ROWS_PER_RARE_LEVEL):
        rows = including(np.flatnonzero(x[:, column]))
    for _ in range(p):
        _, sizes, axes = np.linalg.svd(_directions(whitened[rows]), full_matrices=False)
        if sizes[-1] > 1e-7 * sizes[0]:
            break
        reach = np.abs(whitened @ axes[-1])
        rows = including(np.flatnonzero(reach > 1e-3 * reach.max()))
    return rows


def _search(sample: _Rows, generator: np.random.Generator) -> Floats:
    """The most promising fits to a sample."""
    n, p = sample.x.shape
    # With 40% of rows bad, this many subsets hold about seven clean ones.
    count = int(np.clip(7 / 0.6 ** min(p, 50), 500, 5000))
    # No affordable number does so for a wide design, where each subset is also dear.
    count = min(count, max(100, 2_000_000 // p**2))
    batch = max(1, _CELLS_PER_BATCH // n)
    starts = [_elemental_fits(sample, batch, generator) for _ in range(-(-count // batch))]
    coefs = np.vstack(starts)[:count]
    rough = np.concatenate([sample.rough_scales(sample.residuals(start)) for start in starts])
    coefs = coefs[np.argsort(rough[:count])[: max(50, batch)]]
    # With many factor levels hardly any subset is clean, but the median fit is a good start.
    coefs = np.vstack([coefs, solve_quantile(sample.x, sample.y, 0.5).coef])
    for kept, steps in (len(coefs), 3), (_FINALISTS, 100):
        coefs, scales, _ = sample.converge(coefs[:kept], 1e-5, steps)
        coefs = coefs[np.argsort(scales)]
    return coefs


def _elemental_fits(sample: _Rows, count: int, generator: np.random.Generator) -> Floats:
    """Fits through p random rows, each drawn from those independent of the rows before it."""
    n, p = sample.x.shape
    directions = _directions(sample.x)
    coefs = np.zeros((count, p))
    unspanned = np.tile(np.eye(p), (count, 1, 1))
    for _ in range(p):
        rows = generator.integers(n, size=count)
        novel = np.einsum("kij,kj->ki", unspanned, directions[rows])
        stuck = np.flatnonzero(np.linalg.norm(novel, axis=1) < 1e-6)
        if stuck.size:
            reach = np.abs(unspanned[stuck] @ generator.normal(size=p) @ directions.T)
            is_novel = reach > 1e-4 * reach.max(axis=1, keepdims=True)
            rows[stuck] = np.argmax(np.where(is_novel, generator.random(reach.shape), 0), axis=1)
            novel = np.einsum("kij,kj->ki", unspanned, directions[rows])
        novel = _directions(np.einsum("kij,kj->ki", unspanned, novel))
        miss = sample.y[rows] - np.sum(coefs * sample.x[rows], axis=1)
        coefs += novel * (miss / np.sum(novel * sample.x[rows], axis=1))[:, None]
        unspanned -= novel[:, :, None] * novel[:, None, :]
    return coefs


def _finish(data: _Rows, finalists: Floats, levels: Flags) -> tuple[Floats, float, bool]:
    """Converge on all the rows from the best finalist."""
    scales = [data.scales(data.residuals(coef[None]), 1e-4)[0] for coef in finalists]
    coefs, scale, converged = data.converge(finalists[[np.argmin(scales)]], 1e-9, _MOST_STEPS)
    if scale[0] and len(levels):
        moved = _recentre_levels(data, coefs[0], scale[0], levels)
        coefs, scale, converged = data.converge(moved[None], 1e-9, _MOST_STEPS)
    return coefs[0], float(scale[0]), converged


def _levels(x: Floats) -> Flags:
    """The rows of each dummy column, and of the baseline that adjacent dummies leave out."""
    levels = []
    is_covered = np.zeros(len(x), dtype=bool)
    for is_member in (x[:, np.all((x == 0) | (x == 1), axis=0)] == 1).T:
        if np.any(is_covered & is_member):
            levels.append(~is_covered)
            is_covered = np.zeros(len(x), dtype=bool)
        levels.append(is_member)
        is_covered |= is_member
    levels.append(~is_covered)
    return np.array([level for level in levels if level.any() and not level.all()])


def _recentre_levels(data: _Rows, coef: Floats, scale: float, levels: Flags) -> Floats:
    """Free any level that is stuck on its outliers, by moving it to its median if that helps."""
    residuals = data.residuals(coef)
    moves = np.linalg.lstsq(data.x, levels.T.astype(float), rcond=None)[0].T
    for is_member, move in zip(levels, moves, strict=True):
        shift = np.median(residuals[is_member])
        moved = residuals - shift * (data.x @ move)
        if _LOSS.rho(moved / scale).sum() < _LOSS.rho(residuals / scale).sum():
            coef, residuals = coef + shift * move, moved
    return coef


def _directions(rows: Floats) -> Floats:
    """Rows scaled to length 1, with rows of zeros left alone."""
    directions: Floats = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    return directions
