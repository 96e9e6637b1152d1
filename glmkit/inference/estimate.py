"""Coefficients with their covariance, and the Wald inference that needs nothing else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import linalg

from glmkit.arrays import Floats
from glmkit.inference import distributions
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.restrictions import Restriction
from glmkit.solvers.triangle import Triangle, upper_factor

COLUMNS = ["estimate", "se", "statistic", "p_value", "lower", "upper"]
ALTERNATIVES = ("two-sided", "less", "greater")

Frame = TypeVar("Frame", bound=pd.DataFrame)


class JointTest(NamedTuple):
    """`chi_square` over the number of equations is an F with `df` in its denominator."""

    chi_square: float
    df: float


class DfRule(ABC):
    """Degrees of freedom that depend on what is tested. Rows are in the working basis."""

    @abstractmethod
    def single(self, rows: Floats) -> Floats:
        """The df of t for each row's combination of the coefficients."""

    def with_scatter(self, rows: Floats, scatter: Floats) -> Floats:
        """Likewise for a new response, which has this variance about each combination."""
        return self.single(rows)

    @abstractmethod
    def joint(self, rows: Floats, values: Floats, wald: float) -> JointTest:
        """The F test of rows @ coef = values, which has this Wald statistic."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate in the working basis.

    Attributes:
        working: The working coefficients, with zeros on aliased columns.
        root: Their covariance is root @ root.T. A root keeps twice the digits that it does.
        df: The degrees of freedom of t; infinite for z.
        constraint: What the coefficients were made to satisfy.
        precise: The reported coefficients, if the solver knows them better than `working` does.
        df_rule: Gives each test its own degrees of freedom. `df` is then only a finite stand-in.
        rounding: For a sandwich, a root of the covariance that rounding alone could give. A
            variance below that is exactly 0, as that of a group whose responses are all equal.
        joint: The coefficients followed by parameters that aren't reported among them, such as a
            theta. The fit's predictors and scores then have a column for each of those too.
    """

    coordinates: Coordinates
    working: Floats
    root: Floats
    df: float
    constraint: Restriction | None = None
    precise: Floats | None = None
    df_rule: DfRule | None = None
    rounding: Floats | None = None
    joint: Estimate | None = None

    def with_root(self, root: Floats) -> Estimate:
        """The same estimate with another covariance, which is the joint one if there is one."""
        if self.joint is None:
            return replace(self, root=root)
        space = self.coordinates.space
        own = space.lift(upper_factor(root[space.free].T).T)
        return replace(self, root=own, joint=replace(self.joint, root=root))

    def widened(self, count: int) -> Estimate:
        """With more coefficients, which are independent standard normal errors."""
        old, width = self.coordinates, len(self.working)
        centring, triangle = old.centring, old.triangle
        below = (0, count), (0, 0)
        coordinates = replace(
            old,
            names=(*old.names, *(f"error {j}" for j in range(count))),
            centring=replace(centring, change=np.pad(centring.change, below), constant=None),
            triangle=Triangle(
                np.append(triangle.kept, width + np.arange(count)),
                linalg.block_diag(triangle.upper, np.eye(count)),
                np.pad(triangle.null, below),
                np.append(triangle.norms, np.ones(count)),
            ),
        )
        root = linalg.block_diag(self.root, np.eye(count))
        return Estimate(coordinates, np.pad(self.working, (0, count)), root, self.df)

    @property
    def rank(self) -> int:
        """The number of free coefficients: those neither aliased nor tied by constraints."""
        tied = 0 if self.constraint is None else self.constraint.hypothesis.df
        return self.coordinates.triangle.rank - tied

    @cached_property
    def coef(self) -> Floats:
        coordinates = self.coordinates
        coef = np.array(coordinates.report(self.working) if self.precise is None else self.precise)
        if self.constraint is not None:
            fixed, values = self.constraint.determines(np.eye(len(coef)))
            coef[fixed] = values[fixed]
        coef[coordinates.aliased] = np.nan
        return coef

    @cached_property
    def se(self) -> Floats:
        root = self.reported_root()
        se = np.sqrt(np.einsum("ij,ij->i", root, root))
        se[self.coordinates.aliased] = np.nan
        return se

    @cached_property
    def coef_df(self) -> Any:
        """The df of each coefficient's t: one number, or under a rule an array."""
        if self.df_rule is None:
            return self.df
        return np.where(self.se > 0, self.df_of(self.coordinates.coefficient_rows()), np.nan)

    def df_of(self, rows: Floats) -> Any:
        """Likewise for combinations of the working coefficients."""
        return (
            self.df if self.df_rule is None else self.df_rule.single(rows[:, : len(self.working)])
        )

    def joint_df(self, rows: Floats | None = None) -> float:
        """The denominator df for all these combinations at once, or for all that there are."""
        if self.df_rule is None:
            return self.df
        if rows is None:
            rows = np.linalg.pinv(self.root)
        return self.df_rule.joint(rows, rows @ self.working, 0.0).df

    def reported_root(self) -> Floats:
        root = self.coordinates.report(self.root)
        if self.rounding is not None:
            least = np.linalg.norm(self.coordinates.report(self.rounding), axis=1)
            root = np.where((np.linalg.norm(root, axis=1) <= least)[:, None], 0, root)
        if self.constraint is None:
            return root
        return np.where(self.constraint.determines(np.eye(len(root)))[0][:, None], 0, root)

    def covariance(self) -> Floats:
        root, aliased = self.reported_root(), self.coordinates.aliased
        covariance = root @ root.T
        covariance[aliased], covariance[:, aliased] = np.nan, np.nan
        return covariance

    def least_error(self, rows: Floats) -> Floats:
        """For combinations of the working coefficients, the error that is only rounding."""
        if self.rounding is None:
            return np.zeros(len(rows))
        return np.linalg.norm(rows @ self.rounding, axis=1)

    def combine(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Combinations of the reported coefficients and their errors; NaN if not estimable."""
        rows = self.coordinates.centring.working_rows(matrix)
        values, se = rows @ self.working, np.linalg.norm(rows @ self.root, axis=1)
        se[se <= self.least_error(rows)] = 0
        if self.constraint is not None:
            se[self.constraint.determines(matrix)[0]] = 0
        known = self.coordinates.estimable(rows)
        return np.where(known, values, np.nan), np.where(known, se, np.nan)


def wald_columns(
    values: Floats,
    se: Floats,
    df: Any,
    level: float = 0.95,
    *,
    null: Floats | float = 0.0,
    alternative: str = "two-sided",
) -> Floats:
    """A row for each value, with the columns of `COLUMNS`."""
    # With no error at all, a ratio would only magnify rounding.
    statistic = (values - null) / np.where(se > 0, se, np.nan)
    if alternative == "two-sided":
        margin = distributions.critical_value((1 - level) / 2, df) * se
        p_value, bounds = distributions.two_sided(statistic, df), (values - margin, values + margin)
    else:
        margin, open_end = distributions.critical_value(1 - level, df) * se, values + np.inf
        is_less = alternative == "less"
        p_value = distributions.lower_tail(statistic if is_less else -statistic, df)
        bounds = (-open_end, values + margin) if is_less else (values - margin, open_end)
    return np.column_stack([values, se, statistic, p_value, *bounds])


def with_df(frame: Frame, df: Any) -> Frame:
    """Show the degrees of freedom before `p_value`, if each row has its own."""
    if np.ndim(df):
        frame.insert(list(frame.columns).index("p_value"), "df", df)
    return frame
