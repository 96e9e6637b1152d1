"""Minimise a curve's sum of squares, by SciPy's trust region and then Gauss-Newton steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmkit import progress
from glmkit.arrays import Flags, Floats
from glmkit.design.block import Block
from glmkit.design.rows import Rows
from glmkit.models.nonlinear.corners import nearest_corner, switches
from glmkit.models.nonlinear.curve import Curve
from glmkit.solvers.subspace import Subspace
from glmkit.solvers.triangle import EPSILON, upper_factor

_BLOCK_CELLS = 2**18
# A fit has converged when a full step would move it by this share of the residuals' length.
_RELATIVE_OFFSET = 1e-6
_MOST_POLISHING = 30
_MOST_HALVED, _LEAST_SHARE = 50, 2.0**-10  # R's limits on Gauss-Newton steps.
_MOST_CORNERS = 20


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats

    def hold(self, coef: Floats) -> bool:
        return bool(((self.lower <= coef) & (coef <= self.upper)).all())

    def reached(self, coef: Floats) -> Flags:
        return (coef == self.lower) | (coef == self.upper)


@dataclass(frozen=True, eq=False)
class Point:
    """The problem at some coefficients, reduced to p + 1 rows by a QR of [gradient, residuals].

    Attributes:
        size: The weighted length of the response.
    """

    coef: Floats
    gradient: Floats
    residuals: Floats
    size: float

    @cached_property
    def rss(self) -> float:
        """Infinite where the mean or its gradient is undefined."""
        total = float(self.residuals @ self.residuals)
        return total if math.isfinite(total) and np.isfinite(self.gradient).all() else math.inf

    @cached_property
    def norms(self) -> Floats:
        return lengths(self.gradient)

    @property
    def rounding(self) -> float:
        """How long a vector of residuals rounding alone could make."""
        return 8 * EPSILON * (self.size + float(np.abs(self.coef) @ np.abs(self.gradient).sum(0)))


def lengths(matrix: Floats) -> Floats:
    """The columns' lengths, without overflow. 1 for a column of zeros."""
    found = np.hypot.reduce(np.abs(matrix), axis=0)
    return np.where(found > 1e-300, found, 1.0)


def least_squares(matrix: Floats, target: Floats) -> Floats:
    """The shortest solution, with the columns scaled alike. `target` may have several columns."""
    norms = lengths(matrix)
    return (np.linalg.lstsq(matrix / norms, target, 1e-12)[0].T / norms).T


class Solution(NamedTuple):
    """Where a search ended. `step` is the Gauss-Newton step that remains."""

    point: Point
    step: Floats
    n_iter: int
    converged: bool


@dataclass(frozen=True, eq=False)
class Problem:
    """A curve to fit to some rows, with coefficients in `space` and within `bounds`."""

    curve: Curve
    rows: Rows
    bounds: Bounds
    space: Subspace
    max_iter: int

    @property
    def tolerance(self) -> float:
        """The singular value of the scaled gradient below which a direction isn't determined."""
        return 1e-12 if self.curve.has_exact_gradient else 1e-8

    def at(self, coef: Floats) -> Point:
        """One pass over the rows."""
        curve, width = self.curve, len(coef) + 1

        def summarise(block: Block) -> tuple[Floats, float]:
            with np.errstate(all="ignore"):
                mean, gradient = curve.linearise(coef, block)
                both = np.vstack([gradient.T, block.y - mean])
                if block.mass is not None:
                    both *= np.sqrt(block.mass)
                return upper_factor(both.T), float(block.weighted(block.y) @ block.y)

        factor, squares = self.rows.reduce(summarise, _merge, max(_BLOCK_CELLS // width, 4 * width))
        factor = np.vstack([factor, np.zeros((width - len(factor), width))])
        if not self.bounds.hold(coef):
            factor[:] = math.inf
        return Point(coef, factor[:, :-1], factor[:, -1], math.sqrt(squares))

    def free_directions(self, point: Point) -> Floats:
        """The gradient in the coefficients that move freely."""
        return self.space.project(point.gradient.T).T

    def undetermined(self, point: Point) -> Flags:
        """Which coefficients can move, alone or together, without changing the mean."""
        _, values, vectors = np.linalg.svd(point.gradient / point.norms)
        return np.linalg.norm(vectors[values < self.tolerance], axis=0) > 1e-4

    def solve_from_guess(self, guess: Point) -> Solution:
        """The best fit found. Where a sign makes no difference, as a width's, it is the guess's."""
        with np.errstate(all="ignore"):
            found = self._or_by_strides(self._solve_rescaled(guess), guess)
        for place in np.flatnonzero(np.sign(found.point.coef) * np.sign(guess.coef) < 0):
            coef = found.point.coef.copy()
            coef[place] *= -1
            with np.errstate(all="ignore"):
                mirrored = self.at(coef)
                is_same = math.isclose(mirrored.rss, found.point.rss, rel_tol=1e-14)
            if is_same:
                found = found._replace(point=mirrored)
        return found

    def _or_by_strides(self, found: Solution, guess: Point) -> Solution:
        """Long steps may cross to a deeper dip. A broken stick has a dip between each two rows."""
        end, count = self._stride(guess)
        goal = max(math.sqrt(found.point.rss) * (1 - 1e-9) - found.point.rounding, 0) ** 2
        if not self._is_sound(found) and switches(self.curve):
            goal = math.inf  # Such as a break beyond all rows but one, which is no answer.
        if end.rss < goal and self._is_sound(other := self._finish(end, count)):
            return other
        return found

    def _is_sound(self, found: Solution) -> bool:
        return found.converged and not self.undetermined(found.point).any()

    def _solve_rescaled(self, guess: Point) -> Solution:
        """`solve`, and again if fitting the linear coefficients first gives a far better start.

        A guess of the wrong size, such as 1 for everything, easily leads to a false minimum.
        """
        first, linear, coef = self.solve(guess), self.curve.linear, guess.coef.copy()
        if not linear:
            return first
        with np.errstate(all="ignore"):
            coef[linear] += least_squares(guess.gradient[:, linear], guess.residuals)
            scaled = self.at(np.clip(coef, *self.bounds))
        if not scaled.rss < guess.rss / 2:
            return first
        second = self.solve(scaled)
        margin = 1 - 1e-6 if first.converged or not second.converged else 1 + 1e-6
        is_exact = math.sqrt(first.point.rss) <= first.point.rounding
        return second if second.point.rss < margin * first.point.rss and not is_exact else first

    def solve(self, start: Point) -> Solution:
        """The best fit that is found from a start at which all is finite.

        No one scaling of the steps suits every problem. The first measures each coefficient by
        its effect on the mean, and the second, tried if that fails, by the size of its start.
        """
        if not len(self.space.free):
            return Solution(start, np.zeros(0), 0, True)
        with np.errstate(all="ignore"):
            first = self._finish(start, 0)
            is_restricted = len(self.space.free) < len(start.coef)
            if first.converged and (is_restricted or not self.undetermined(first.point).any()):
                return first
            second = self._finish(start, 0, by_effect=False)
            is_better = second.point.rss < first.point.rss * (1 + 1e-9 if second.converged else 1)
        return second if is_better else first

    def _stride(self, start: Point) -> tuple[Point, int]:
        """R's search: whole Gauss-Newton steps, halved until they gain."""
        # Where the start puts a corner on a row, R's forward differences see the upper side.
        point = self.at(np.clip(start.coef + 1e-8 * np.abs(start.coef), *self.bounds))
        point, share = point if point.rss < math.inf else start, 1.0
        for count in range(limit := min(_MOST_HALVED, self.max_iter // 2)):
            target, distance = self._newton(point)
            if distance <= _RELATIVE_OFFSET * math.sqrt(point.rss):
                return point, count
            while (trial := self.at(point.coef + share * (target - point.coef))).rss > point.rss:
                if (share := share / 2) < _LEAST_SHARE:
                    return point, count
            point, share = trial, min(2 * share, 1)
        return point, limit

    def _finish(self, start: Point, count: int, by_effect: bool = True) -> Solution:
        """Search on from `count` steps. One that stalls on a corner goes on along it."""
        found = self._polish(*self._search(start, count, by_effect))
        for _ in range(_MOST_CORNERS):
            if found.converged or found.n_iter >= self.max_iter or not switches(self.curve):
                break
            if (along := self._along_corner(found)) is None:
                break
            if along.converged:
                return along
            found = self._polish(*self._search(along.point, along.n_iter, by_effect))
        return found

    def _along_corner(self, stalled: Solution) -> Solution | None:
        """The best fit that keeps a row on its corner. It has converged if both sides rise."""
        point, norms, length = stalled.point, stalled.point.norms, math.sqrt(stalled.point.rss)
        held = stalled
        for turn in range(_MOST_CORNERS):  # A corner that bends is followed by its tangents.
            corner = nearest_corner(self.curve, self.rows, self.space, held.point.coef, norms)
            if turn and corner.distance <= 1e-13 * length + point.rounding:
                break
            if not corner.distance < (1 if turn else 1e-3) * length:
                return None
            space = self.holding(corner.normal[None], np.array([corner.value]), norms)
            if (start := self.at(space.point(held.point.coef[space.free]))).rss == math.inf:
                return None
            held = Solution(start, np.zeros(0), held.n_iter, True)
            if len(space.free):
                held = self.on(space)._finish(start, held.n_iter)
        if not held.converged or held.point.rss > point.rss * (1 + 1e-9):
            return None
        pull = self.space.project(corner.normal) / norms[self.space.free]
        across = self.space.lift(pull / norms[self.space.free]) / np.linalg.norm(pull)

        def sides(share: float) -> list[Point]:
            step = (share * length + point.rounding) * across
            return [self.at(held.point.coef + step), self.at(held.point.coef - step)]

        lower = min(sides(1e-6), key=lambda side: side.rss)
        if math.sqrt(lower.rss) < math.sqrt(held.point.rss) - 1e-12 * length:
            return held._replace(point=lower, converged=False)
        # Each side has its own standard errors. Take the larger, so that rounding doesn't choose.
        ceiling = (math.sqrt(held.point.rss) * (1 + 1e-9) + point.rounding) ** 2  # It may jump.
        valid = [side for side in sides(1e-11) if side.rss <= ceiling] or [held.point]
        return held._replace(
            point=min(valid, key=lambda side: np.abs(side.gradient.diagonal() / norms).prod())
        )

    def _search(self, start: Point, count: int, by_effect: bool) -> tuple[Point, int]:
        from scipy import optimize

        # SciPy sees numbers without units, so that its tolerances and first step have none.
        free, unit = self.space.free, start.size or math.sqrt(start.rss) or 1.0
        scale = np.abs(start.coef[free])
        scale = np.where(scale > 0, scale, unit / lengths(self.free_directions(start)))
        lower, upper = self.bounds.lower[free], self.bounds.upper[free]
        best = latest = start

        def visit(scaled: Floats) -> Point:
            nonlocal best, latest, count
            coef = self.space.point(np.clip(scaled * scale, lower, upper))
            if not np.array_equal(coef, latest.coef):
                count += 1
                progress.stage(f"iteration {count}")
                latest = self.at(coef)
                best = latest if latest.rss < best.rss else best
            return latest

        def residuals(scaled: Floats) -> Floats:
            point = visit(scaled)
            return point.residuals / unit if point.rss < math.inf else point.residuals * math.nan

        try:
            optimize.least_squares(
                residuals,
                start.coef[free] / scale,
                lambda scaled: -self.free_directions(visit(scaled)) * (scale / unit),
                bounds=(lower / scale, upper / scale),
                x_scale="jac" if by_effect else 1.0,
                ftol=1e-14,
                xtol=1e-15,
                gtol=1e-15 if not start.rss else None,
                max_nfev=max(self.max_iter - count, 0) + 1,
            )
        except (ValueError, np.linalg.LinAlgError) as error:
            # SciPy gives up when its own arithmetic overflows. The best point so far stands.
            if type(error).__module__.startswith("glmkit"):
                raise
        return best, count

    def _polish(self, point: Point, count: int) -> Solution:
        """Full steps, while they shrink. They find digits that the sum of squares can't show."""
        target, distance = self._newton(point)
        for _ in range(min(_MOST_POLISHING, self.max_iter - count)):
            is_inside = np.array_equal(self.bounds.reached(target), self.bounds.reached(point.coef))
            if is_inside and distance <= 1e-13 * math.sqrt(point.rss):
                break
            trial = self.at(target)
            if not math.sqrt(trial.rss) <= math.sqrt(point.rss) * (1 + 1e-12) + point.rounding:
                break
            further, rest = self._newton(trial)
            if is_inside and not rest < distance:
                break
            point, target, distance, count = trial, further, rest, count + 1
        converged = distance <= _RELATIVE_OFFSET * math.sqrt(point.rss) + point.rounding
        return Solution(point, target - point.coef, count, converged)

    def _newton(self, point: Point) -> tuple[Floats, float]:
        """The linearised problem's optimum within the bounds, and how far it moves the mean."""
        from scipy import optimize

        free, gradient = self.space.free, self.free_directions(point)
        coef, lower, upper = point.coef[free], self.bounds.lower[free], self.bounds.upper[free]
        norms, unit = lengths(gradient), math.sqrt(point.rss) or 1.0
        matrix, residuals, scale = gradient / norms, point.residuals / unit, unit / norms
        step = np.linalg.lstsq(matrix, residuals, self.tolerance)[0]
        target = coef + step * scale
        if not Bounds(lower, upper).hold(target):
            room = (lower - coef) / scale, (upper - coef) / scale
            if (room[0] < room[1]).all():
                found = optimize.lsq_linear(matrix, residuals, room, method="bvls", tol=1e-14)
                step, side = found.x, found.active_mask
                target = np.select([side < 0, side > 0], [lower, upper], coef + step * scale)
        distance = float(np.linalg.norm(matrix @ step)) * unit
        return self.space.point(np.clip(target, lower, upper)), distance

    def holding(self, rows: Floats, values: Floats, norms: Floats) -> Subspace:
        """The part of `space` where `rows` times the coefficients give `values`."""
        # The search keeps free coefficients within their bounds, so tie the others if possible.
        is_bounded = np.isfinite(self.bounds).any(axis=0)
        return self.space.restrict(rows, values, norms * np.where(is_bounded, 1e4, 1))

    def on(self, space: Subspace) -> Problem:
        return replace(self, space=space)


def _merge(a: tuple[Floats, float], b: tuple[Floats, float]) -> tuple[Floats, float]:
    return upper_factor(np.vstack([a[0], b[0]])), a[1] + b[1]
