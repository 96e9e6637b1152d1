"""Rubin's rules: the covariance of a pooled estimate, and the degrees of freedom of its tests."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmkit.arrays import Floats, Integers
from glmkit.inference.estimate import DfRule, JointTest
from glmkit.solvers.triangle import solve_upper, upper_factor

_LEAST_SHARE = 1e-4  # As in mice, so that identical imputations give finite df.


def narrowed(root: Floats, kept: Integers) -> Floats:
    """A root of the same covariance with no more columns than coefficients that aren't aliased."""
    upper = upper_factor(root[kept].T)
    result = np.zeros((len(root), len(upper)))
    result[kept] = upper.T
    return result


def _adjusted(df: Any) -> Any:
    return df * (df + 1) / (df + 3)


@dataclass(frozen=True, eq=False)
class Rubin(DfRule):
    """The total covariance is within within' + between between'.

    Attributes:
        within: A root of the fits' mean covariance.
        between: A root of the covariance of their estimates, times 1 + 1/m.
        complete_df: What the df would be if nothing were missing.
        complete_rule: What gives each test its own instead, as for CR2. It is the first fit's.
    """

    coef: Floats
    within: Floats
    between: Floats
    complete_df: float
    complete_rule: DfRule | None = None

    @property
    def m(self) -> int:
        return self.between.shape[1]

    def share(self, rows: Floats, scatter: Floats | float = 0) -> Floats:
        """The share of each combination's variance that is due to the missing values."""
        within, between = (np.sum((rows @ it) ** 2, axis=1) for it in (self.within, self.between))
        total = scatter + within + between
        return between / np.where(total > 0, total, np.inf)

    def single(self, rows: Floats) -> Floats:
        """Barnard and Rubin's (1999)."""
        return self.with_scatter(rows, 0)

    def with_scatter(self, rows: Floats, scatter: Floats | float) -> Floats:
        """The scatter is part of each fit's own variance, so the missing share is much smaller."""
        complete = self.complete_rule.single(rows) if self.complete_rule else self.complete_df
        return self._barnard_rubin(self.share(rows, scatter), complete)

    def missing_information(self, rows: Floats) -> Floats:
        share = self.share(rows)
        return share + (1 - share) * 2 / (self.single(rows) + 3)

    def joint(self, rows: Floats, values: Floats, wald: float) -> JointTest:
        """D1, which takes every equation to have lost the same share of its information."""
        count, upper = len(rows), upper_factor((rows @ self.within).T)
        if len(upper) < count or not np.abs(upper.diagonal()).all():
            return JointTest(math.nan, math.nan)
        excess = solve_upper(upper, rows @ self.between, transpose=True)
        rise = float(np.sum(excess**2)) / count
        gap = solve_upper(upper, rows @ self.coef - values, transpose=True)
        test = JointTest(float(gap @ gap) / (1 + rise), self.complete_df)
        if self.complete_rule:
            test = self.complete_rule.joint(rows, values, test.chi_square)
        return test._replace(df=self._joint_df(count, rise, test.df))

    def _barnard_rubin(self, share: Floats, complete: Floats | float) -> Floats:
        share = np.clip(share, _LEAST_SHARE, 1 - 1e-12)
        return 1 / (share**2 / (self.m - 1) + 1 / (_adjusted(complete) * (1 - share)))

    def _joint_df(self, count: int, rise: float, complete: float) -> float:
        """Reiter's (2007) small-sample df. Where its series fails, the df of a mean share."""
        t = count * (self.m - 1)
        a = rise * t / max(t - 2, 1)
        near, far = _adjusted(complete) - 2 * (1 + a), _adjusted(complete) - 4 * (1 + a)
        if t <= 4 or far <= 0:
            return float(self._barnard_rubin(np.array(rise / (1 + rise)), complete))
        series = (
            near / ((1 + a) ** 2 * far)
            + (8 * near / far**2 + 4 / far) / (1 + a)
            + 4 / (far * near)
            + 16 * near / far**3
            + 8 / far**2
        )
        return 4 + 1 / (1 / far + a**2 * series / (t - 4))
