"""Maximum likelihood for y = Xb + sigma e / sqrt(w), with any density for e.

In the parameters (b / sigma, 1 / sigma) the standardised residuals are linear, so a bounded
support is a set of linear limits, and a log-concave density gives a concave log-likelihood.
Newton's method runs on a smoothed density, with a barrier at any end where the density doesn't
vanish. The smoothing and the barrier then shrink away.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from glmkit.arrays import Floats
from glmkit.errors import FitError, GlmkitWarning
from glmkit.models.mle.density import Density
from glmkit.solvers.extreme_rows import linear_program
from glmkit.solvers.newton import Objective, State, minimise
from glmkit.solvers.quantile.problem import solve_quantile, typical_size
from glmkit.solvers.s_estimate import s_estimate
from glmkit.solvers.triangle import inverse_root, solve_upper, upper_factor

FINE = 1e-4  # Knots this close leave errors of about 1e-8 from both smoothing and rounding.
_MOST_STEPS = 300
_FEW_ROWS = 100
_COLLAPSED = 1e-11


@dataclass(frozen=True, eq=False)
class Maximum:
    """A maximum of the likelihood, which leaves out the weights' own term."""

    coef: Floats
    sigma: float
    loglik: float
    converged: bool = True
    warnings: tuple[GlmkitWarning, ...] = ()


def maximise(density: Density, x: Floats, y: Floats, near: Floats | None = None) -> Maximum | None:
    """The greatest maximum found, or None if no fit has every residual inside the support.

    Args:
        density: That of the errors.
        x: The design, of full column rank, with each row times the root of its weight.
        y: The response, likewise.
        near: The residuals of a larger model's maximum. They give a resistant start at a small
            part of the cost of an S-estimate.
    """
    if (tau := density.laplace_quantile) is not None:
        return _laplace(density, x, y, tau)
    orthonormal, upper = np.linalg.qr(x) if x.size else (x, np.empty((0, 0)))
    starts = [orthonormal.T @ y]
    if x.size and not density.is_log_concave:
        starts.append(upper @ solve_quantile(x, y, 0.5).coef)
        # Few rows make rival maxima likely, and the S-estimate cheap.
        if near is None or len(y) <= _FEW_ROWS:
            starts.append(upper @ s_estimate(x, y).coef)
        if near is not None:
            trust = 1 / (1 + (near / typical_size(near)) ** 2)
            starts.append(np.linalg.lstsq(orthonormal * trust[:, None], y * trust, rcond=None)[0])
    found = [_climb(density, orthonormal, y, start) for start in starts]
    best = max(filter(None, found), key=lambda maximum: maximum.loglik, default=None)
    return None if best is None else replace(best, coef=solve_upper(upper, best.coef))


def observed_root(density: Density, x: Floats, u: Floats) -> Floats | None:
    """A root of the inverse observed information on (b / sigma, log sigma), if that is positive.

    Args:
        density: That of the errors.
        x: Orthonormal columns.
        u: The standardised residuals at the maximum.
    """
    _, slope, curvature = density.smoothed(u, FINE)
    rows = np.column_stack([x, u])
    information = -(rows.T * curvature) @ rows
    information[-1, -1] += len(u)
    return inverse_root(information) if np.isfinite(information + slope.sum()).all() else None


def expected_root(density: Density, x: Floats) -> Floats | None:
    """As `observed_root`, for the expected information. None if that is infinite."""
    if (one := density.information) is None:
        return None
    cross = one[0, 1] * x.sum(axis=0)[:, None]
    return inverse_root(np.block([[one[0, 0] * x.T @ x, cross], [cross.T, one[1, 1] * len(x)]]))


def score_statistic(density: Density, x: Floats, u: Floats) -> float:
    """The squared length of the score for these columns and sigma, by the expected information."""
    if x.size:
        x = solve_upper(upper_factor(x), x.T, transpose=True).T
    root, slope = expected_root(density, x), density.smoothed(u, FINE).slope
    if root is None:
        return math.nan
    return float(np.sum((np.append(slope @ x, slope @ u + len(u)) @ root) ** 2))


def _laplace(density: Density, x: Floats, y: Floats, tau: float) -> Maximum:
    """The coefficients are a regression quantile, whatever sigma is."""
    coef, residuals, warnings = np.empty(0), y, tuple[GlmkitWarning, ...]()
    if x.size:
        solution = solve_quantile(x, y, tau)
        coef, residuals, warnings = solution.coef, solution.residuals, solution.warnings
    peak, above = density.log(np.array([0, density.spread]))
    rate = (peak - above) / density.spread / tau
    sigma = float(rate * np.mean(residuals * np.where(residuals < 0, tau - 1, tau)))
    if not sigma:
        raise collapse()
    return Maximum(coef, sigma, len(y) * float(peak - 1 - math.log(sigma)), True, warnings)


def collapse() -> FitError:
    return FitError(
        "The likelihood has no maximum: so many rows lie exactly on one fit that it grows without "
        "end as sigma shrinks to zero. Use rq(), or errors with lighter tails."
    )


def _climb(density: Density, x: Floats, y: Floats, start: Floats) -> Maximum | None:
    """Go uphill from some coefficients on orthonormal columns."""
    residuals = y - x @ start
    unit, least = typical_size(residuals), _COLLAPSED * typical_size(y) / 1e3
    if unit <= least:
        unit = float(np.abs(residuals).max())
    if unit <= least:
        raise collapse()
    size = math.sqrt(len(y))
    # The standardised residuals are rows @ point, and the last entry of the point is unit / sigma.
    rows = np.column_stack([-size * x, residuals / unit])
    point, converged = _first_point(density, rows), False
    if point is None:
        return None
    smallest = max(least, _COLLAPSED * unit / 1e3)
    for width, barrier in _stages(density):
        objective, converged = _Smoothed(density, rows, width, barrier), False
        if (state := objective.evaluate(point)) is not None:
            found = minimise(
                objective,
                state,
                tol=1e-6,
                max_iter=_MOST_STEPS,
                stop=lambda current: unit / current.state.coef[-1] <= smallest,
            )
            point, converged = found.state.coef, found.converged
        if unit / point[-1] <= smallest:
            raise collapse()
    sigma = float(unit / point[-1])
    loglik = float(density.log(rows @ point).sum()) - len(y) * math.log(sigma)
    return Maximum(start + size * sigma * point[:-1], sigma, loglik, converged)


def _stages(density: Density) -> Iterator[tuple[float, float]]:
    """Falling pairs of a smoothing width and a barrier's height."""
    if density.edge_power < 0.5:
        # Near an end, finer knots would make more noise than the last barrier can bear.
        yield from ((max(10.0**-k, 1e-3), 10.0**-k) for k in range(1, 10))
    elif density.is_smooth:
        yield FINE, 0
    else:
        yield from ((10.0**-k, 0) for k in range(1, 8))


def _first_point(density: Density, rows: Floats) -> Floats | None:
    """A point of positive likelihood: the start at the right spread, or else drawn together."""
    middle = np.append(density.median * rows[:, :-1].mean(axis=0), 0)
    outward = np.append(np.zeros(rows.shape[1] - 1), density.spread)
    objective = _Smoothed(density, rows, 0.1, 0)

    def drawn_to(anchor: Floats) -> Floats | None:
        best = None
        for halvings in range(0, 200, 2):
            trial = objective.evaluate(anchor + outward * 2.0**-halvings)
            if best is not None and (trial is None or trial.deviance >= best.deviance):
                break
            best = trial
        return None if best is None else best.coef

    centre = rows @ middle
    if density.low < centre.min() and centre.max() < density.high:
        return drawn_to(middle)
    inside = _inside_support(density, rows)
    return None if inside is None else drawn_to(inside)


def _inside_support(density: Density, rows: Floats) -> Floats | None:
    """The point whose residuals keep farthest from the ends, by linear programming."""
    count, width = rows.shape
    limits = [np.column_stack([inward * rows, -np.ones(count)]) for _, inward in density.ends]
    # 1 / sigma must stay positive too.
    limits.append(np.append(np.zeros(width - 1), [1e6, -1])[None])
    least = [*(np.full(count, inward * end) for end, inward in density.ends), np.zeros(1)]
    bounds = [(None, None)] * width + [(0, density.spread)]
    best = linear_program(-np.eye(width + 1)[-1], np.vstack(limits), np.concatenate(least), bounds)
    return best[:-1] if best is not None and best[-1] > 1e-9 * density.spread else None


@dataclass(frozen=True, eq=False)
class _Smoothed(Objective[State]):
    """The smoothed likelihood of a point whose standardised residuals are rows @ point."""

    density: Density
    rows: Floats
    width: float
    barrier: float

    @property
    def is_bounded(self) -> bool:
        return bool(self.density.ends)

    def evaluate(self, coef: Floats) -> State | None:
        rows, count, u = self.rows, len(self.rows), self.rows @ coef
        value, slope, curvature = self.density.smoothed(u, self.width)
        with np.errstate(all="ignore"):
            for end, inward in self.density.ends if self.barrier else ():
                # The log of gap / (gap + spread) repels from the end, and is level far from it.
                gap = inward * (u - end)
                beyond = gap + self.density.spread
                value += self.barrier * np.log(gap / beyond)
                slope += self.barrier * inward * (1 / gap - 1 / beyond)
                curvature -= self.barrier * (1 / gap**2 - 1 / beyond**2)
            loglik = float(value.sum() + count * np.log(coef[-1]))
            if not math.isfinite(loglik + slope.sum() + curvature.sum()):
                return None
        score, information = slope @ rows, -(rows.T * curvature) @ rows
        score[-1] += count / coef[-1]
        information[-1, -1] += count / coef[-1] ** 2
        return State(coef, -2 * loglik, score, information, magnitude=count)
