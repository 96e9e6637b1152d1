"""The fit at one penalty, and along a falling path of penalties with its cross-validation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.errors import DataError
from glmkit.models.lasso.descent import NO_SLOPES, Descent, Penalty, together
from glmkit.models.lasso.folds import ALL_ROWS
from glmkit.models.lasso.loss import Loss, Squares

# Shares of the deviance that a further step may still gain.
_PATH_TOLERANCE = 1e-10
_FIT_TOLERANCE = 1e-22
# The grid is glmnet's. It goes on past its end only while the held-out deviance falls fast.
_POINTS, _MOST_POINTS, _LEAST_POINTS = 100, 150, 5
_LEAST_L1_RATIO = 1e-3  # Without the absolute values, no penalty makes every slope zero.
_MANY_ROWS = 10_000  # Beyond this, about one pass for each penalty of the grid has to do.
_MOST_TOGETHER = 16
_GRAM_FLOATS = 2**22  # For all the fits that share their passes.


@dataclass(frozen=True, eq=False)
class Path:
    """An entry, or a row, for each penalty, falling.

    Attributes:
        coef: In the data's units.
        cv_deviance: The held-out deviance for a unit of weight. None without folds.
        n_failed: How many of the fits didn't converge, in the folds too.
    """

    penalties: Floats
    coef: Floats
    deviance: Floats
    cv_deviance: Floats | None
    cv_se: Floats | None
    n_failed: int

    def chosen(self) -> dict[str, int]:
        """The place of each rule's penalty."""
        assert self.cv_deviance is not None
        assert self.cv_se is not None
        best = int(np.argmin(self.cv_deviance))
        is_near = self.cv_deviance <= self.cv_deviance[best] + self.cv_se[best]
        return {"cv": best, "cv_1se": int(np.argmax(is_near))}


class Optimum(NamedTuple):
    """The fit to all rows. `coef` is in the data's units."""

    coef: Floats
    deviance: float
    null_deviance: float
    converged: bool


class _Team:
    """Fits that share their passes. They start with every slope at zero."""

    def __init__(
        self, loss: Loss, folds: Sequence[int], l1_ratio: float, *, is_exact: bool
    ) -> None:
        design = loss.design
        border = design.width - len(design.storage.diagonal)
        is_quadratic = loss.model.is_normal_identity and not is_exact
        is_quadratic &= border < design.rows.count and border**2 <= _GRAM_FLOATS
        self._source = Squares(loss, folds) if is_quadratic else loss
        self._l1_ratio = l1_ratio
        self.fits = [Descent(loss, fold, loss.start, is_quadratic=is_quadratic) for fold in folds]
        together(self._source, [fit.begin() for fit in self.fits])
        # The fit to all rows sets the largest penalty, at which its slopes must stay zero.
        runs = [fit.solve(NO_SLOPES, _FIT_TOLERANCE) for fit in self.fits if fit.fold == ALL_ROWS]
        together(self._source, runs)

    def solve(self, size: float, tolerance: float, *, is_rough: bool = False) -> None:
        penalty = Penalty(size * self._l1_ratio, size * (1 - self._l1_ratio))
        runs = [fit.solve(penalty, tolerance, is_rough=is_rough) for fit in self.fits]
        together(self._source, runs)


def _largest_penalty(loss: Loss, null: Descent, l1_ratio: float) -> float:
    """The least that holds every slope at zero."""
    pulls = np.abs(null.point.gradient[loss.moments[ALL_ROWS].spreads > 0])
    return float(pulls.max()) * (1 + 1e-9) / max(l1_ratio, _LEAST_L1_RATIO)


def fit_at(loss: Loss, penalty: float, l1_ratio: float, start: Floats | None = None) -> Optimum:
    """The optimum to the last digits. `start` is a guess in the data's units."""
    team = _Team(loss, [ALL_ROWS], l1_ratio, is_exact=True)
    (fit,), weight = team.fits, loss.moments[ALL_ROWS].weight
    null_deviance, size = fit.point.deviance * weight, _largest_penalty(loss, fit, l1_ratio)
    if start is not None:
        team.fits = [fit := Descent(loss, ALL_ROWS, loss.standardised(start))]
        together(loss, [fit.begin()])
    elif loss.design.width > loss.design.rows.count:
        # From far away, more columns would enter than the rows can tell apart.
        for _ in range(_MOST_POINTS):
            if (size := size / 2) <= penalty:
                break
            progress.stage(f"penalty {size:.3g}")
            team.solve(size, 1e-4)
    progress.stage(f"penalty {penalty:.3g}")
    team.solve(penalty, _FIT_TOLERANCE)
    return Optimum(
        loss.original(fit.coef), fit.point.deviance * weight, null_deviance, fit.converged
    )


def follow(loss: Loss, l1_ratio: float, penalties: Floats | None = None) -> Path:
    """The path of the fit to all rows and of each fold's. Any `penalties` given must fall."""
    count = loss.folds.count
    is_rough = penalties is None and loss.design.rows.count > _MANY_ROWS
    sizes, coefs, deviances = [] if penalties is None else penalties.tolist(), [], []
    held_out, n_failed = np.zeros((count, len(sizes) or _MOST_POINTS)), 0
    for folds in _teams(loss, l1_ratio):
        team = _Team(loss, folds, l1_ratio, is_exact=False)
        which = f"fold {folds[-1] + 1} of {count}, " if len(folds) <= count else ""
        for place, size in enumerate(list(sizes) or _grid(loss, team.fits, l1_ratio)):
            progress.stage(f"{which}penalty {place + 1} ({size:.3g})")
            team.solve(size, _PATH_TOLERANCE, is_rough=is_rough)
            sizes[place : place + 1] = [size]
            for fit in team.fits:
                n_failed += not fit.converged
                own, held = fit.deviances()
                if fit.fold == ALL_ROWS:
                    coefs.append(fit.coef)
                    deviances.append(own)
                else:
                    held_out[fit.fold, place] = held
    mean, se = _summarise(loss, held_out[:, : len(sizes)]) if count else (None, None)
    coef = loss.original(np.array(coefs))
    return Path(np.array(sizes), coef, np.array(deviances), mean, se, n_failed)


def _teams(loss: Loss, l1_ratio: float) -> list[list[int]]:
    """The fit to all rows and then the folds, in as few groups as memory allows."""
    design = loss.design
    width = design.width
    if not design.storage.strips and l1_ratio == 1:  # It uses no more columns than there are rows.
        width = min(width, 2 * design.rows.count)
    floats = width * (width - len(design.storage.diagonal) + 1)
    size = min(max(_GRAM_FLOATS // floats, 2), _MOST_TOGETHER)
    folds = [ALL_ROWS, *range(loss.folds.count)]
    return [folds[start : start + size] for start in range(0, len(folds), size)]


def _grid(loss: Loss, fits: Sequence[Descent], l1_ratio: float) -> Iterator[float]:
    """Falling penalties, until the fits, which the caller solves at each, have no more to show."""
    whole, *others = fits
    largest, null = _largest_penalty(loss, whole, l1_ratio), whole.point.deviance
    if not largest > 0 or not null > 0:
        raise DataError(
            "No column is related to the response, so every penalty gives the same fit. Is the "
            "response constant?"
        )
    reach = 1e-4 if loss.design.rows.count >= loss.design.width - 1 else 1e-2
    before, held_before = null, math.inf
    for place in range(_MOST_POINTS):
        yield largest * reach ** (place / (_POINTS - 1))
        deviance, held = whole.point.deviance, sum([fit.point.held_out for fit in others])
        is_flat = before - deviance < 1e-5 * min(deviance, null - deviance)
        is_over = is_flat or deviance < 1e-3 * null or place + 1 >= _POINTS
        if is_over and place + 1 >= _LEAST_POINTS and not held < 0.999 * held_before:
            return
        before, held_before = deviance, held


def _summarise(loss: Loss, held_out: Floats) -> tuple[Floats, Floats]:
    """The mean held-out deviance, and its standard error from the scatter of the folds' means."""
    weights = np.array([moments.held_weight for moments in loss.moments[:ALL_ROWS]])
    mean = held_out.sum(axis=0) / weights.sum()
    # As shares of the mean, since a deviance's square may overflow.
    shares = held_out / weights[:, None] / np.where((mean > 0) & (mean < math.inf), mean, np.nan)
    variance = np.average((shares - 1) ** 2, axis=0, weights=weights)
    return mean, np.where(mean > 0, mean * np.sqrt(variance / (len(weights) - 1)), 0)
