"""Linear models by least squares."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.design.layout import Layout
from glmkit.errors import check_choice
from glmkit.fit import Fit
from glmkit.formula import ModelData
from glmkit.inference import report as reporting
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.estimate import Estimate
from glmkit.inference.residuals import Rowwise
from glmkit.inference.tests import Evidence
from glmkit.models.common import (
    Parts,
    check_numeric_response,
    constraint_option,
    dispersion_warnings,
    read_constraint,
)
from glmkit.models.glm.refit import LinearRefit
from glmkit.prepare import prepare
from glmkit.solvers.least_squares import (
    METHODS,
    LeastSquares,
    least_squares,
    original_coefficients,
    restricted,
)
from glmkit.solvers.triangle import solve_upper
from glmkit.tables import format_number


def lm(
    formula: Any,
    data: Any,
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    constraints: Any = None,
    missing: str = "drop",
    method: str = "auto",
) -> LinearFit:
    """Fit a linear model by least squares.

    Args:
        formula: Such as "y ~ x + C(g)". It may change places with `data`, for `df.pipe`.
        data: A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
        weights: Precision weights: a column's name, an array, or a Series aligned by index.
        freq: How many times each row counts, given in the same ways.
        offset: A known part of the mean, given in the same ways.
        constraints: Equations that the coefficients must satisfy: text, or a pair (A, b).
        missing: "drop" leaves out incomplete rows; "raise" refuses them.
        method: "auto" is the fastest and the most accurate. "qr", "cholesky", "gram_schmidt",
            "lu" and "svd" run just that algorithm.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.lm("dist ~ speed", gk.datasets.load("cars"))
        >>> round(fit.r_squared, 4)
        0.6511
    """
    prepared = prepare(formula, data, weights=weights, freq=freq, offset=offset, missing=missing)
    fit = LinearFit._fit(prepared, prepared.recipe.layout, constraints=constraints, method=method)
    return fit._announced()


class Triangular(NamedTuple):
    """The square-root method's results: X'X = T'T and Tb = t."""

    T: pd.DataFrame
    t: pd.Series


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """A least-squares estimate with its sums.

    Attributes:
        estimate: With the model's own covariance.
        root: A root of that covariance without sigma.
        rss: The residual sum of squares, under any constraints.
        free_rss: The same without constraints.
        effects: Q'y of the unconstrained fit, for the columns that aren't aliased.
    """

    estimate: Estimate
    root: Floats
    rss: float
    free_rss: float
    effects: Floats

    @classmethod
    def of(
        cls, solved: LeastSquares, coordinates: Coordinates, nobs: int, constraints: Any
    ) -> Self:
        centring, triangle, space = coordinates.centring, solved.triangle, coordinates.space
        working, effects = solved.coef, solved.effects
        if centring.level and centring.constant is not None:
            level = centring.level * triangle.canonical(centring.constant)
            working, effects = working + level, effects + triangle.upper @ level[triangle.kept]
        free_rss = solved.rss if nobs > triangle.rank else 0.0
        constraint, precise = read_constraint(constraints, coordinates), None
        if constraint is None:
            root, excess = space.lift(triangle.inverse), 0.0
            precise = coordinates.without_aliased(original_coefficients(centring, solved))
        else:
            allowed = constraint.hypothesis.within(space, coordinates)
            working, root, excess = restricted(triangle, working, allowed)
        df, rss = nobs - root.shape[1], free_rss + excess
        sigma = math.sqrt(rss / df) if df > 0 else math.nan
        estimate = Estimate(coordinates, working, sigma * root, df, constraint, precise)
        return cls(estimate, root, rss, free_rss, effects)


class LinearFit(Fit[LinearSolution]):
    """What `lm` returns."""

    @property
    def deviance(self) -> float:
        """The residual sum of squares, weighted if the fit is."""
        return self._solved.rss

    @property
    def sigma(self) -> float:
        """The residual standard deviation, on `df_resid` degrees of freedom."""
        return math.sqrt(self.deviance / self.df_resid) if self.df_resid > 0 else math.nan

    @property
    def sigma_mle(self) -> float:
        """The maximum-likelihood estimate of sigma, which divides by `nobs`."""
        return math.sqrt(self.deviance / self.nobs)

    @property
    def r_squared(self) -> float:
        """The share of variation explained: about the mean, or without an intercept about zero."""
        solved = self._solved
        total = self._explained + solved.free_rss
        return (self._explained - (solved.rss - solved.free_rss)) / total if total else math.nan

    @property
    def adj_r_squared(self) -> float:
        """R-squared, adjusted for the number of coefficients."""
        df_total = self.nobs - self._estimate.coordinates.layout.has_intercept
        return 1 - (1 - self.r_squared) * df_total / self.df_resid if self.df_resid else math.nan

    @property
    def triangular(self) -> Triangular:
        """The T and t of X'WX = T'T and Tb = t, without aliased columns or constraints."""
        coordinates = self._estimate.coordinates
        kept, names = coordinates.triangle.kept, self._names()
        change = coordinates.coefficient_rows()[np.ix_(kept, kept)]
        upper = np.triu(solve_upper(change, coordinates.triangle.upper.T, transpose=True).T)
        effects = pd.Series(self._solved.effects.copy(), names[kept], name="t")
        return Triangular(pd.DataFrame(upper, names[kept], names[kept]), effects)

    @property
    def _explained(self) -> float:
        effects = self._solved.effects[int(self._estimate.coordinates.layout.has_intercept) :]
        return float(effects @ effects)

    @property
    def _title(self) -> str:
        return "Linear model"

    @property
    def _classical(self) -> Evidence:
        solved, coordinates = self._solved, self._estimate.coordinates
        effects = np.full(len(coordinates.names), math.nan)
        effects[coordinates.triangle.kept] = solved.effects
        refit = LinearRefit(solved.estimate.working, solved.root)
        return Evidence(
            solved.estimate, self.df_resid, solved.rss, self.sigma**2, refit,
            is_least_squares=True, effects=effects,
        )  # fmt: skip

    @property
    def _rowwise(self) -> Rowwise:
        return Rowwise(
            self._design.storage, self._model, self._estimate.working, self._solved.root,
            self.sigma**2, self.deviance, self.df_resid,
        )  # fmt: skip

    @classmethod
    def _fit(cls, data: ModelData, layout: Layout, **options: Any) -> Self:
        check_choice("method", options["method"], METHODS)
        check_numeric_response(data, "lm()")
        design = Design.of(layout, data.rows)
        with design.running("lm"):
            solved = least_squares(design, options["method"])
        coordinates = Coordinates(layout, design.centring, solved.triangle, solved.total_weight)
        solution = LinearSolution.of(solved, coordinates, data.nobs, options["constraints"])
        estimate = solution.estimate
        warnings = (
            *data.warnings,
            *coordinates.warnings(),
            *dispersion_warnings(estimate.df, not solution.rss),
        )
        options["constraints"] = constraint_option(estimate.constraint)
        return cls(Parts(data, design, estimate, options, warnings), solution)

    @cached_property
    def _log_weights(self) -> float:
        if self._parts.data is None or "weights" not in self._data.sources:
            return 0.0
        return self._design.sum(lambda block: block.total(np.log(block.prior())))

    def _likelihood(self) -> tuple[float, float]:
        if not self.deviance:
            return math.inf, self.rank + 1
        spread = self.nobs * (math.log(2 * math.pi * self.deviance / self.nobs) + 1)
        return (self._log_weights - spread) / 2, self.rank + 1

    def _glance(self) -> dict[str, Any]:
        test = reporting.overall_test(self, self._explained)
        return {
            "r_squared": self.r_squared,
            "adj_r_squared": self.adj_r_squared,
            "sigma": self.sigma,
            **{key: test[key] for key in ("statistic", "df", "p_value")},
            "deviance": self.deviance,
            **reporting.likelihood_columns(self),
        }

    def _statistics(self) -> list[tuple[str, str]]:
        centred = self._estimate.coordinates.layout.has_intercept
        return [
            ("Residual SD", f"{format_number(self.sigma)} on {self.df_resid:,} df"),
            (
                "R-squared" if centred else "R-squared about 0",
                f"{self.r_squared:.4f} (adjusted {self.adj_r_squared:.4f})".replace("nan", "NaN"),
            ),
            *reporting.overall_line(self, reporting.overall_test(self, self._explained)),
            *reporting.likelihood_line(self),
        ]
