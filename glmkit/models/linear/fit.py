"""Linear models by least squares."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.design import Design
from glmkit.errors import check_choice
from glmkit.families.response_model import NORMAL_IDENTITY
from glmkit.formula import ModelData
from glmkit.inference import fitted_rows, report
from glmkit.inference.contract import (
    Fitted,
    GeneralizedLinear,
    Likelihood,
    Lines,
    Report,
    Resampling,
    Sample,
    SumsOfSquares,
    need,
)
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.estimate import Estimate
from glmkit.inference.predictive import Predictive
from glmkit.inference.predictor import LinearPredictor
from glmkit.inference.residuals import Influence, Residuals
from glmkit.inference.restrictions import Hypothesis, Restriction
from glmkit.inference.sandwich import ResidualScores
from glmkit.inference.tests import NullFit, Refit, Tests, wald_statistic
from glmkit.models.absorbed import report as absorbed
from glmkit.models.absorbed.linear import AbsorbedSquares, absorbed_least_squares
from glmkit.models.common import (
    constraint_option,
    describe,
    dispersion_warnings,
    read_constraint,
)
from glmkit.models.glm.reweighted import Reweighted
from glmkit.models.impute.fit import ImputableFit, first_pass, fit_imputed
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
    subset: Any = None,
    contrasts: Any = None,
    constraints: Any = None,
    missing: str = "drop",
    method: str = "auto",
    seed: int = 0,
) -> LinearFit:
    """Fit a linear model by least squares.

    Args:
        formula: Such as "y ~ x + C(g)". It may change places with `data`, for `df.pipe`.
            Factors after a bar are absorbed: "y ~ x | firm + year".
        data: A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
        weights: Precision weights: a column's name, an array, or a Series aligned by index.
        freq: How many times each row counts, given in the same ways.
        offset: A known part of the mean, given in the same ways.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
        constraints: Equations that the coefficients must satisfy: text, or a pair (A, b).
        missing: "drop" leaves out incomplete rows; "raise" refuses them. "impute" fills the gaps
            20 times from the formula's columns, and gives a `PooledFit` in place of the usual one.
        method: "auto" is the fastest and the most accurate. "qr", "cholesky", "gram_schmidt",
            "lu" and "svd" run just that algorithm.
        seed: Seeds the draws of missing="impute".

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.lm("dist ~ speed", gk.datasets.load("cars"))
        >>> round(fit.r_squared, 4)
        0.6511
    """
    prepared = prepare(
        formula,
        data,
        weights=weights,
        freq=freq,
        offset=offset,
        subset=subset,
        contrasts=contrasts,
        missing=first_pass(missing),
        second_part="factors",
    )
    options: dict[str, Any] = {"constraints": constraints, "method": method}
    if missing == "impute":
        return fit_imputed(prepared, fit_linear, options, seed)
    return LinearFit(report.emit_warnings(fit_linear(prepared, **options)))


class Triangular(NamedTuple):
    """The square-root method's results: X'X = T'T and Tb = t."""

    T: pd.DataFrame
    t: pd.Series


class Orthogonal(NamedTuple):
    """X = QR, with orthonormal columns in Q and an upper triangle in R."""

    Q: pd.DataFrame
    R: pd.DataFrame


class LinearFit(ImputableFit[None]):
    """What `lm` returns."""

    @property
    def deviance(self) -> float:
        """The residual sum of squares, weighted if the fit is."""
        return self._fitted.deviance

    @property
    def sigma(self) -> float:
        """The residual standard deviation, on `df_resid` degrees of freedom."""
        return _sigma(self._fitted)

    @property
    def sigma_mle(self) -> float:
        """The maximum-likelihood estimate of sigma, which divides by `nobs`."""
        return math.sqrt(self.deviance / self.nobs)

    @property
    def r_squared(self) -> float:
        """The share of variation explained: about the mean, or without an intercept about zero."""
        return _r_squared(self._fitted)

    @property
    def adj_r_squared(self) -> float:
        """R-squared, adjusted for the number of coefficients."""
        return _adj_r_squared(self._fitted)

    @property
    def triangular(self) -> Triangular:
        """The T and t of X'WX = T'T and Tb = t, without aliased columns or constraints."""
        coordinates = self._fitted.estimate.coordinates
        kept, names = coordinates.triangle.kept, self._names
        change = coordinates.coefficient_rows()[np.ix_(kept, kept)]
        upper = np.triu(solve_upper(change, coordinates.triangle.upper.T, transpose=True).T)
        effects = pd.Series(need(self._fitted.squares).effects.copy(), names[kept], name="t")
        return Triangular(pd.DataFrame(upper, names[kept], names[kept]), effects)

    def qr(self) -> Orthogonal:
        """The Q and R of X, or of W^1/2 X with weights or `freq`. R is the T of `triangular`."""
        coordinates, upper = self._fitted.estimate.coordinates, self.triangular.T
        root = coordinates.space.lift(coordinates.triangle.inverse)
        columns = fitted_rows.orthonormal_columns(self._fitted, root, "qr()")
        return Orthogonal(columns.set_axis(upper.columns, axis=1), upper)

    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects by factor. The first holds the intercept; the others start at 0."""
        return absorbed.fixed_effects(self._fitted)


def fit_linear(data: ModelData, **options: Any) -> Fitted[None]:
    check_choice("method", options["method"], METHODS)
    data.recipe.response.check_numeric("lm()")
    panel = None
    if absorbed.absorbs(data):
        absorbed.refuse_options(options, method="auto")
        panel = absorbed_least_squares(data)
        data, design, solved = panel.panel.data, panel.panel.design, panel.slopes
    else:
        design = Design.of(data.recipe.layout, data.rows)
        with design.running("lm"):
            solved = least_squares(design, options["method"])
    coordinates = Coordinates.of(design, solved.triangle, solved.total_weight)
    constraint = read_constraint(options["constraints"], coordinates)
    options |= {"constraints": constraint_option(constraint)}
    resampling = Resampling(solver=None if panel else Reweighted)
    sample = Sample(data, design, fit_linear, options, resampling=resampling)
    warnings = absorbed.rank_warnings(coordinates) if panel else coordinates.warnings()
    about = describe(data, "Linear model", warnings=warnings)
    return from_least_squares(solved, coordinates, constraint, data.nobs, sample, about, panel)


def from_least_squares(
    solved: LeastSquares,
    coordinates: Coordinates,
    constraint: Restriction | None,
    nobs: int,
    sample: Sample,
    about: Report,
    panel: AbsorbedSquares | None = None,
) -> Fitted[None]:
    """Put back the response's level, apply any constraint, and supply the abilities."""
    centring, triangle, space = coordinates.centring, solved.triangle, coordinates.space
    working, effects = solved.coef, solved.effects
    if centring.level and centring.constant is not None:
        level = centring.level * triangle.canonical(centring.constant)
        working, effects = working + level, effects + triangle.upper @ level[triangle.kept]
    if constraint is None:
        root, excess = space.lift(triangle.inverse), 0.0
        precise = coordinates.without_aliased(original_coefficients(centring, solved))
    else:
        allowed, precise = constraint.hypothesis.within(space, coordinates), None
        working, root, excess = restricted(triangle, working, allowed)
    slopes = effects[int(coordinates.has_intercept) :]
    mean, df_within = LinearPredictor(sample.design, NORMAL_IDENTITY, working), nobs
    if panel is not None:
        mean = own = panel.predictor(working)
        about = absorbed.with_effects(
            about, sample.data.recipe, own.absorbed, panel.within.converged
        )
        df_within -= panel.counts.rank
    residual = solved.rss if df_within > triangle.rank else 0.0
    squares = SumsOfSquares(
        effects, float(slopes @ slopes), residual, panel.explained if panel else 0.0
    )
    df, rss = df_within - root.shape[1], residual + excess
    sigma = math.sqrt(rss / df) if df > 0 else math.nan
    estimate = Estimate(coordinates, working, sigma * root, df, constraint, precise)
    by_column = np.full(len(working), math.nan)
    by_column[triangle.kept] = effects
    residuals = Residuals(mean, sigma**2)
    weighted = sample.design if "weights" in about.sources else None
    warnings = (*about.warnings, *dispersion_warnings(df, not rss))
    return Fitted(
        estimate=estimate,
        recipe=sample.data.recipe,
        mean=mean,
        report=replace(about, statistics=_statistics, glance=_glance, warnings=warnings),
        nobs=nobs,
        df_resid=df,
        deviance=rss,
        solution=None,
        sample=sample,
        tests=Tests(
            estimate,
            df,
            rss,
            dispersion=sigma**2,
            refit=LinearRefit(working, root),
            is_least_squares=True,
            effects=by_column,
            nested_by="deviance" if panel else "refit",
        ),
        likelihood=Likelihood(partial(normal_loglik, rss, nobs, weighted), nobs - df + 1),
        residuals=residuals,
        influence=Influence(residuals, root, rss, df, student_df=df - 1),
        scores=ResidualScores(residuals, root),
        predictive=Predictive(NORMAL_IDENTITY, sigma**2),
        glm=GeneralizedLinear(root, sigma**2),
        squares=squares,
    )


@dataclass(frozen=True, eq=False)
class LinearRefit(Refit):
    """Least squares needs no rows to refit: its deviance is exactly quadratic.

    Attributes:
        root: A root of the inverse of X'WX.
    """

    coef: Floats
    root: Floats

    @property
    def is_quadratic(self) -> bool:
        return True

    def solve(self, hypothesis: Hypothesis) -> NullFit:
        return NullFit(wald_statistic(self.coef, self.root, hypothesis))

    def score(self, hypothesis: Hypothesis, within: Hypothesis) -> float:
        return self.excess(hypothesis) - self.excess(within)


def normal_loglik(rss: float, nobs: int, weighted: Design | None) -> float:
    """At the maximum-likelihood sigma. `weighted` has the rows, if they have weights."""
    if not rss:
        return math.inf
    log_weights = weighted.sum(lambda block: block.total(np.log(block.prior()))) if weighted else 0
    return (log_weights - nobs * (math.log(2 * math.pi * rss / nobs) + 1)) / 2


def _sigma(fitted: Fitted[None]) -> float:
    return math.sqrt(fitted.deviance / fitted.df_resid) if fitted.df_resid > 0 else math.nan


def _r_squared(fitted: Fitted[None], within: bool = False) -> float:
    squares = need(fitted.squares)
    between = 0.0 if within else squares.absorbed
    explained = between + squares.explained - (fitted.deviance - squares.residual)
    return explained / (between + squares.total) if between + squares.total else math.nan


def _adj_r_squared(fitted: Fitted[None]) -> float:
    df_total = fitted.nobs - fitted.has_constant
    return 1 - (1 - _r_squared(fitted)) * df_total / (fitted.df_resid or math.nan)


def _glance(fitted: Fitted[None]) -> dict[str, Any]:
    return {
        "r_squared": _r_squared(fitted),
        "adj_r_squared": _adj_r_squared(fitted),
        **({"within_r_squared": _r_squared(fitted, within=True)} if fitted.absorbed else {}),
        "sigma": _sigma(fitted),
        **report.usual_columns(fitted, need(fitted.squares).explained),
    }


def _statistics(fitted: Fitted[None]) -> Lines:
    shares = f"{_r_squared(fitted):.4f} (adjusted {_adj_r_squared(fitted):.4f})"
    centred = fitted.has_constant
    within = f"{_r_squared(fitted, within=True):.4f}".replace("nan", "NaN")
    return [
        ("Residual SD", f"{format_number(_sigma(fitted))} on {fitted.df_resid:,} df"),
        ("R-squared" if centred else "R-squared about 0", shares.replace("nan", "NaN")),
        *([("Within R-squared", within)] if fitted.absorbed else []),
        *report.usual_lines(fitted, need(fitted.squares).explained),
    ]
