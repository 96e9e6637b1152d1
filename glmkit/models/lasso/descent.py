"""Proximal Newton steps for the penalised deviance, with many fits sharing each pass."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from glmkit.arrays import Flags, Floats, Integers
from glmkit.errors import FitError
from glmkit.models.lasso.active_set import ENTRY, Gram, minimise
from glmkit.models.lasso.loss import Loss, Point, Query, Squares

# It yields what it needs from the next pass, and is sent the answer.
Steps: TypeAlias = Generator[Query, Point, None]

_MOST_STEPS = 100
_MOST_CUTS = 40
# The curvature costs several gradients, so it is kept while each step is this much smaller.
_SHRINKAGE = 0.03
# A share of the deviance so small that comparing two deviances would mostly compare rounding.
_NEGLIGIBLE = 1e-11
_FEW_COLUMNS = 64
# Where passes are dear, a point on the path may be off by this share of the (squared) move to it.
_SHORTFALL, _MOST_SHORTFALL = 1e-2, 2e-5


class Penalty(NamedTuple):
    """lasso |b| + ridge b² / 2, for each standardised slope b."""

    lasso: float
    ridge: float


NO_SLOPES = Penalty(1e300, 0.0)


class Descent:
    """The fit without one fold, as it moves from each penalty's optimum to the next.

    Attributes:
        point: The last point that was evaluated and accepted.
        coef: The best coefficients known, which are a negligible step from the point's.
    """

    point: Point
    _gram: Gram

    def __init__(self, loss: Loss, fold: int, start: Floats, *, is_quadratic: bool = False) -> None:
        self.fold, self.coef, self.converged = fold, start, True
        self._loss = loss
        # Each fit standardises the columns on its own rows. The intercept's spread is 0.
        self._spreads = loss.moments[fold].spreads / loss.scales
        self._is_free = self._spreads > 0
        self._is_free[0] |= loss.design.layout.has_intercept
        self._takes_all = (
            is_quadratic or len(start) <= _FEW_COLUMNS or bool(loss.design.storage.strips)
        )
        self._columns = loss.order if self._takes_all else np.union1d(np.flatnonzero(start), [0])
        self._is_stale, self._least_scale = False, 0.0

    def deviances(self) -> tuple[float, float]:
        """At `coef`: the deviance of the fit's own rows, and of those held out."""
        point, moments = self.point, self._loss.moments[self.fold]
        step = (self.coef - point.coef)[self._columns]
        change = step @ (2 * point.gradient[self._columns] + self._gram.times(step))
        # The step is negligible or the rows are many, so the held-out ones change about as much.
        own, held = point.deviance + change, point.held_out + change * moments.held_weight
        return max(float(own), 0) * moments.weight, max(float(held), 0)

    def begin(self) -> Steps:
        point = yield Query(self.fold, self.coef, self._columns)
        if not math.isfinite(point.deviance) or point.gram is None:
            raise FitError(
                f"With every slope at zero, the {self._loss.model.link.name} link gives some rows "
                "an impossible mean. Keep the intercept, check any offset, or use link='log'."
            )
        self.point, self._gram, self._least_scale = (
            point,
            point.gram,
            1e-12 * point.deviance + 1e-300,
        )

    def solve(self, penalty: Penalty, tolerance: float, *, is_rough: bool = False) -> Steps:
        """Step until the next would change the deviance by less than this share of it.

        With `is_rough`, it is also enough that the next step is small beside the first.
        """
        thresholds, ridge = penalty.lasso * self._spreads, penalty.ridge * self._spreads**2
        self.converged, last = False, math.inf
        for count in range(_MOST_STEPS):
            point, columns = self.point, self._columns
            self.coef = np.zeros(len(point.coef))
            self.coef[columns] = minimise(
                self._gram, point.gradient[columns], point.coef[columns],
                thresholds[columns], ridge[columns], self._is_free[columns],
            )  # fmt: skip
            step = self.coef - point.coef
            size = float(step[columns] @ self._gram.times(step[columns]) + ridge @ step**2)
            scale = max(point.deviance, self._least_scale)
            if is_rough and not count:
                tolerance = max(tolerance, min(_SHORTFALL * size / scale, _MOST_SHORTFALL))
            is_negligible = size <= _NEGLIGIBLE * scale
            is_left_out = self._is_free & (np.abs(point.gradient) > ENTRY * thresholds)
            is_left_out[columns] = False
            is_whole = not is_left_out.any()
            if is_whole and (size <= tolerance * scale or (is_negligible and size >= last)):
                self.converged = True
                return
            wanted = None
            if self._is_stale or not is_whole or size > _SHRINKAGE * last:
                wanted = self._working_set(is_left_out)
            last, self._is_stale = size if is_whole else math.inf, False
            objective = partial(_objective, thresholds, ridge)
            ceiling = math.inf if is_negligible else objective(point)
            if not (yield from self._move(step, wanted, objective, ceiling)):
                break
        self.coef = self.point.coef

    def _move(
        self,
        step: Floats,
        wanted: Integers | None,
        objective: Callable[[Point], float],
        ceiling: float,
    ) -> Generator[Query, Point, bool]:
        """Take as much of the step as lowers the objective, and say whether any did."""
        for _ in range(_MOST_CUTS):
            trial = yield Query(self.fold, self.point.coef + step, wanted)
            if objective(trial) < ceiling:
                if wanted is not None and trial.gram is not None:
                    self._columns, self._gram = wanted, trial.gram
                elif ceiling < math.inf and not self._loss.model.is_normal_identity:
                    change = trial.gradient - self.point.gradient
                    self._gram = self._gram.corrected(step[self._columns], change[self._columns])
                self.point = trial
                return True
            step, self._is_stale = step / 4, True
        return False

    def _working_set(self, is_left_out: Flags) -> Integers:
        """The columns in use, and about as many of those that are nearest to entering."""
        if self._takes_all:
            return self._columns
        pulls = np.abs(self.point.gradient) / np.where(self._spreads > 0, self._spreads, np.inf)
        pulls[(self.coef != 0) | (self.point.coef != 0)] = pulls[0] = np.inf
        used = int(np.isinf(pulls).sum())
        room = max(_FEW_COLUMNS // 2, min(used, 2 * int(is_left_out.sum())))
        return np.sort(np.argsort(-pulls)[: used + room])


def _objective(thresholds: Floats, ridge: Floats, point: Point) -> float:
    return float(point.deviance / 2 + thresholds @ np.abs(point.coef) + ridge @ point.coef**2 / 2)


def together(source: Loss | Squares, runs: Sequence[Steps]) -> None:
    """Run several descents to their ends, with one pass for each round of their queries."""
    queries = {run: query for run in runs if (query := next(run, None)) is not None}
    while queries:
        for run, point in zip(list(queries), source.evaluate([*queries.values()]), strict=True):
            try:
                queries[run] = run.send(point)
            except StopIteration:
                del queries[run]
