"""Confidence intervals for the coefficients: Wald's, or from the profile likelihood."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any, TypeAlias

import numpy as np

from glmkit import progress
from glmkit.arrays import Floats
from glmkit.drawing.intervals import BOUNDED, EstimatesTable
from glmkit.errors import ConvergenceWarning, FitError, check_choice, check_fraction, listing, warn
from glmkit.inference import credible, distributions, report
from glmkit.inference.contract import Fitted, need
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import NullFit, Tests
from glmkit.tables import Table, format_number

_Search: TypeAlias = Generator[float, float, float]

_MOST_STEPS = 200
# A bound further out than this many first steps is taken to be infinite.
_FARTHEST = 2.0**12
_FLAT = 1e-3


def confint(
    fitted: Fitted[Any], level: float, method: str, exponentiate: bool, adjust: str | None
) -> Table:
    check_choice("exponentiate", exponentiate, (True, False))
    if fitted.posterior:
        bounds, how = credible.bounds(fitted, level, method, adjust)
    else:
        bounds, how = _bounds(need(fitted.tests), level, method, adjust)
    values = np.column_stack([fitted.estimate.coef, bounds])
    title = f"{distributions.percent(level)} {report.interval_name(fitted)} intervals"
    if exponentiate:
        with np.errstate(over="ignore"):
            values = np.exp(values)
        title = f"{report.ratio_name(fitted).capitalize()}s with {title}"
        how += " Then exponentiated."
    index, notes = fitted.estimate.coordinates.index, [how, *report.table_notes(fitted)]
    table = EstimatesTable(values, index, BOUNDED, title=title, notes=notes)
    return report.folded(table._drawn_as(report.forest_of(fitted, exponentiate)), fitted)


def _bounds(tests: Tests, level: float, method: str, adjust: str | None) -> tuple[Floats, str]:
    """The lower and upper bounds by coefficient, and a sentence on how they were made."""
    level = check_fraction("level", level)
    check_choice("method", method, ("wald", "profile"))
    check_choice("adjust", adjust, (None, "bonferroni", "scheffe"))
    estimate = tests.estimate
    if method == "profile" and tests.only_wald:
        raise FitError(
            f"Profile intervals are not valid here: {tests.only_wald}. Use method='wald'."
        )
    by_profile = method == "profile" and tests.refit is not None and not tests.refit.is_quadratic
    # As in R, a profile of least squares goes by t, which is exact for a linear model.
    by_normal = by_profile and not tests.is_least_squares
    df = math.inf if by_normal else estimate.coef_df
    count = max(int(np.count_nonzero(estimate.se > 0)), 1)
    if adjust == "scheffe":
        df = df if by_normal else estimate.joint_df()
        critical = distributions.scheffe_multiplier(level, max(estimate.root.shape[1], 1), df)
    else:
        critical = distributions.critical_value((1 - level) / 2 / (count if adjust else 1), df)

    joint = f" They hold for all {count} at once ({adjust.title()})." if adjust else ""
    if by_profile:
        statistic = "likelihood-ratio" if by_normal else "F"
        how = f"Where the {statistic} statistic reaches {format_number(critical**2)}."
        with progress.task("confint"):
            return _profile_bounds(tests, critical), how + joint
    if np.ndim(df):
        how = "From t on each coefficient's own df, which tidy() shows."
    else:
        how = f"Estimate +/- {format_number(critical)} se, from {distributions.reference(df)}."
    return estimate.coef[:, None] + np.outer(critical * estimate.se, [-1, 1]), how + joint


def _profile_bounds(tests: Tests, critical: float) -> Floats:
    estimate = tests.estimate
    coordinates = estimate.coordinates
    rows = coordinates.coefficient_rows()
    bounds = np.column_stack([estimate.coef, estimate.coef])
    # The error is huge under separation and tiny on a boundary. The rank's factor is neither.
    usual = np.linalg.norm(rows @ coordinates.whitening, axis=1)
    assert tests.refit is not None
    usual *= math.sqrt(tests.scale) * tests.refit.unit
    steps = critical * np.where(estimate.se < usual / 10, usual, np.fmin(estimate.se, 10 * usual))
    searches = [
        _Profile(column, side, estimate.coef[column], step, tests.refit.is_separated)
        for column in np.flatnonzero((estimate.se != 0) & ~np.isnan(estimate.coef)).tolist()
        for side, step in enumerate((-steps[column], steps[column]))
    ]
    # The searches advance together, so that their refits can share passes.
    while active := [search for search in searches if search.trial is not None]:
        nulls = [Hypothesis(rows[[one.column]], np.array([one.trial])) for one in active]
        fits = tests.refit.solve_all(nulls, [search.point for search in active])
        for search, found in zip(active, fits, strict=True):
            search.advance(found, math.sqrt(max(found.excess, 0) / tests.scale) / critical)
    for search in searches:
        bounds[search.column, search.side] = search.bound
    doubtful = [coordinates.names[search.column] for search in searches if search.is_doubtful]
    if (limits := tests.refit.limits) is not None:
        # The search closes in on a limit without landing on it.
        gaps = np.abs(np.where(np.isinf(bounds), np.nan, bounds) - limits)
        bounds = np.where(gaps <= 1e-6 * steps[:, None], limits, bounds)
    if doubtful:
        warn(
            ConvergenceWarning(
                f"A refit at the profile bound of {listing(dict.fromkeys(doubtful))} did not "
                "converge, so that interval may be too short. Compare with method='wald'."
            )
        )
    return bounds


class _Profile:
    """The search for one bound, in the direction of `step`.

    Attributes:
        trial: The value at which it next needs a refit. None once it has its `bound`.
        point: That of its last refit.
    """

    def __init__(
        self, column: int, side: int, centre: float, step: float, is_separated: bool
    ) -> None:
        self.column, self.side, self.bound, self._step = column, side, math.nan, step
        self._centre = centre
        self._trials, self._failed = _trials(centre, step, is_separated), list[float]()
        self.trial = next(self._trials) if 0 < abs(step) < math.inf else None
        self.point: Floats | None = None

    def advance(self, found: NullFit, distance: float) -> None:
        """Take the trial's refit, whose `distance` is 1 at the bound."""
        if not found.converged and self.trial is not None:
            # Harmless in a trial that overshoots, as the search comes back.
            self._failed.append(self.trial)
        self.point = found.point if found.converged else None
        try:
            self.trial = self._trials.send(distance)
        except StopIteration as end:
            self.trial, self.bound = None, end.value

    @property
    def is_doubtful(self) -> bool:
        """Whether a refit at the bound failed."""
        margin = 1e-6 * max(abs(self._step), abs(self.bound - self._centre))
        if math.isinf(margin):
            return False
        return any(abs(value - self.bound) <= margin for value in self._failed)


def _trials(centre: float, step: float, is_separated: bool) -> _Search:
    """Yields values to try, is sent the distance of each, and returns the bound."""
    # An estimate that ran off stopped at an arbitrary size. Twice that is clearly beyond it.
    beyond, origin = math.copysign(2 * centre, step), centre
    if is_separated and abs(centre) > abs(step):
        if centre * step < 0:
            # The bound may be millions of steps back from there, so look outwards from zero.
            origin = 0.0
            while abs(origin) < abs(centre) and not (yield origin) < 1:
                origin = 4 * origin or -step
            origin = min(origin, centre, key=abs)
        elif (yield beyond) < _FLAT:
            return math.copysign(math.inf, step)
    return origin + step * (yield from _crossing(origin, step, (beyond - origin) / step))


def _crossing(origin: float, unit: float, beyond: float) -> _Search:
    """After how many units the distance reaches 1. It is nearly straight: use secants.

    If it is still flat at `beyond`, as under separation, it never rises.
    """
    inside, outside = 0.0, math.inf
    last, last_value, trial = 0.0, 0.0, 1.0
    for step in range(_MOST_STEPS):
        value = yield origin + trial * unit
        if abs(value - 1) < 1e-9 or math.isnan(value):
            return math.nan if math.isnan(value) else trial
        inside, outside = (trial, outside) if value < 1 else (inside, trial)
        if inside > _FARTHEST or (value < _FLAT and trial >= max(beyond, 1)):
            return math.inf
        if inside > (1 - 1e-8) * outside:
            break
        slope = (value - last_value) / (trial - last)
        last, last_value = trial, value
        trial += (1 - value) / slope if 0 < slope < math.inf else math.inf
        if math.isinf(outside):
            trial = min(trial, 2 * inside)
        elif not inside < trial < outside or (step > 12 and step % 2):
            trial = (inside + outside) / 2
    return inside
