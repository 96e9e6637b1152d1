"""Generalised linear models: `glm()` and its fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.families import Family, Link
from glmkit.inference import report
from glmkit.inference.contract import (
    kept,
    need,
)
from glmkit.models.absorbed.report import fixed_effects
from glmkit.models.glm.fitting import fit_generalized
from glmkit.models.glm.report import GeneralizedSolution
from glmkit.models.impute.fit import ImputableFit, first_pass, fit_imputed
from glmkit.prepare import prepare
from glmkit.tables import Table


def glm(
    formula: Any,
    data: Any,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    *,
    weights: Any = None,
    freq: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Any = None,
    constraints: Any = None,
    missing: str = "drop",
    algorithm: str = "irls",
    start: Any = None,
    max_iter: int = 200,
    tol: float = 1e-8,
    firth: bool = False,
    seed: int = 0,
) -> GeneralizedLinearFit:
    """Fit a generalised linear model by maximum likelihood.

    Args:
        formula: Such as "y ~ x + C(g)". It may change places with `data`, for `df.pipe`.
            Factors after a bar are absorbed: "y ~ x | firm + year".
        data: A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian",
            "negative_binomial", "geometric", "exponential", "quasibinomial", "quasipoisson", or
            an object from `gk.families`.
        link: "identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse",
            "inverse_squared", "sqrt", "canonical", or an object. By default the family's usual one.
        weights: Precision weights or binomial trials: a column's name, an array, or a Series.
        freq: How many times each row counts, given in the same ways.
        offset: A known part of the linear predictor, given in the same ways.
        subset: The rows to use: a condition such as "age > 18", or a mask of True and False.
        contrasts: How to code factors, by name: {"g": "sum"}.
        constraints: Equations that the coefficients must satisfy: text, or a pair (A, b).
        missing: "drop" leaves out incomplete rows; "raise" refuses them. "impute" fills the gaps
            20 times from the formula's columns, and gives a `PooledFit` in place of the usual one.
        algorithm: "irls" starts from the data. "fisher" and "newton" start from a constant
            predictor, and step by the expected and the observed information.
        start: Starting coefficients, in order or by name. They are rarely needed.
        max_iter: The most iterations.
        tol: Stop when the next step is smaller than this many standard errors.
        firth: Maximise Firth's penalised likelihood, which is finite under separation.
        seed: Seeds the draws of missing="impute".

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.glm("admit ~ GRE + GPA", gk.datasets.load("admissions"), "binomial")
        >>> round(fit.aic, 3)
        151.338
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
    options: dict[str, Any] = {
        "family": family, "link": link, "constraints": constraints, "algorithm": algorithm,
        "start": start, "max_iter": max_iter, "tol": tol, "firth": firth,
    }  # fmt: skip
    if missing == "impute":
        return fit_imputed(prepared, fit_generalized, options, seed)
    return GeneralizedLinearFit(report.emit_warnings(fit_generalized(prepared, **options)))


class GeneralizedLinearFit(ImputableFit[GeneralizedSolution]):
    """What `glm` returns."""

    @property
    def family(self) -> Family:
        """The family, with its `theta` if that was estimated."""
        return self._fitted.predictor.model.family

    @property
    def link(self) -> Link:
        """The link."""
        return self._fitted.predictor.model.link

    @property
    @kept
    def null_deviance(self) -> float:
        """The deviance with only the offset and, if the model has one, the intercept."""
        return self._fitted.solution.null_deviance

    @property
    def dispersion(self) -> float:
        """1, or Pearson's chi-square over `df_resid` for the families that estimate it."""
        return need(self._fitted.glm).dispersion

    @property
    @kept
    def converged(self) -> bool:
        """Whether the iterations reached the optimum."""
        return self._fitted.solution.solution.converged

    @property
    @kept
    def n_iter(self) -> int:
        """The number of iterations over all rows."""
        return len(self._fitted.solution.solution.history)

    @property
    @kept
    def history(self) -> Table:
        """A row for each iteration: the deviance after it, and how it stepped."""
        return self._fitted.solution.history()

    @property
    @kept
    def coef_history(self) -> Table:
        """The coefficients after each iteration of `history`."""
        coordinates = self._fitted.estimate.coordinates
        steps = self._fitted.solution.solution.history
        # Any absorbed effects follow the coefficients.
        rows = np.array([coordinates.report(step.coef[: len(self._names)]) for step in steps])
        rows = rows.reshape(len(steps), len(self._names))
        rows[:, coordinates.aliased] = np.nan
        index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
        return Table(rows, index, self._names, title="Coefficients at each iteration")

    @property
    def working_weights(self) -> pd.Series:
        """IRLS's weights at the estimate, w / (V(mu) g'(mu)^2), without dispersion or `freq`."""
        residuals = need(self._fitted.residuals)
        return self._fitted.design.per_row(
            lambda x, block: residuals.contributions(x, block).information, "working_weight"
        )

    @property
    def working_response(self) -> pd.Series:
        """IRLS's response at the estimate, eta + (y - mu) g'(mu), less any offset."""
        residuals = need(self._fitted.residuals)

        def compute(x: BlockMatrix, block: Block) -> Floats:
            response = residuals.predictor.eta(x, block) + residuals.working(x, block)
            return response if block.offset is None else response - block.offset

        return self._fitted.design.per_row(compute, "working_response")

    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects by factor. The first holds the intercept; the others start at 0."""
        return fixed_effects(self._fitted)
