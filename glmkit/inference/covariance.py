"""A fit's `with_vcov()`: checks the request, and swaps the covariance."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from glmkit.arrays import Floats
from glmkit.design.block import Block
from glmkit.design.block_matrix import BlockMatrix
from glmkit.errors import (
    FitError,
    GlmkitError,
    RankWarning,
    check_choice,
    check_count,
    counted,
)
from glmkit.inference import clusters, sandwich
from glmkit.inference.contract import Fitted, Sandwich, need
from glmkit.inference.tests import Tests
from glmkit.solvers.triangle import inverse_root

# A sandwich is a sum of squares, so its root keeps half the digits.
_ROUNDING = 1e-7
_VAST = 1e6  # Times a binomial fit's classical error. Beyond it, the other errors lose digits.


def with_vcov(
    fitted: Fitted[Any], type: Any, cluster: Any = None, lags: Any = None, df: Any = None
) -> Fitted[Any]:
    scores = need(fitted.scores)
    known = {
        name.lower(): name
        for name in (*sandwich.HETEROSKEDASTIC, "HAC", "classical", "cluster", "CR2", "observed")
    }
    kind = known.get(type.lower(), type) if isinstance(type, str) else type
    check_choice("type", kind, (None, *known.values()))
    if lags is not None and (cluster is not None or kind not in (None, "HAC")):
        raise GlmkitError("lags is for type='HAC' alone, without clusters.")
    if (cluster is None and kind in ("cluster", "CR2")) or (
        cluster is not None and kind not in (None, "cluster", "HC0", "HC1", "CR2")
    ):
        raise GlmkitError("Clustered errors need cluster=, with no type or 'HC0', 'HC1' or 'CR2'.")
    _check_df(df, kind)
    own = classical_tests(fitted)
    if kind == "classical":
        return replace(fitted, estimate=own.estimate, tests=own, sandwich=None)
    if kind == "observed":
        estimate = own.estimate.with_root(_observed_root(fitted))
        found = Sandwich("observed information", {"type": kind}, own, is_robust=False)
        tests = replace(own, estimate=estimate)
        return replace(fitted, estimate=estimate, tests=tests, sandwich=found)
    if fitted.df_resid <= 0:
        raise FitError("A robust covariance needs residuals, and this fit has no residual df.")

    with fitted.design.running("with_vcov"):
        estimate = own.estimate
        if cluster is not None:
            estimate, found = clusters.clustered(fitted, own, kind, cluster, df)
            root = estimate.root
        elif kind == "HAC" or lags is not None:
            root, found = _serial(fitted, own, lags)
        else:
            kind = kind or scores.default_kind
            root = scores.heteroskedastic(fitted.design, kind)
            if kind == "HC1":
                root = root * math.sqrt(fitted.nobs / fitted.df_resid)
            found = Sandwich(kind, {"type": kind}, own)
    # An exact fit's residuals are rounding, and must not pass for errors.
    estimate = estimate.with_root(root if own.dispersion else 0 * root)
    if math.isfinite(scores.ceiling) and (estimate.se > _VAST * own.estimate.se).any():
        message = (
            "Some robust errors are over a million times the classical ones, so rounding may have "
            "spoilt the others. Look for a small level whose rows are all far misfitted, and "
            "merge it or drop those rows."
        )
        found = replace(found, warnings=[*found.warnings, RankWarning(message)])
    if df is not None:
        estimate = replace(estimate, df=own.estimate.df if df == "residual" else df, df_rule=None)
        found = replace(found, arguments={**found.arguments, "df": df})
    if df not in (None, "residual"):
        found = replace(found, notes=(f"Tests use {df:,g} df, as asked.", *found.notes))
    is_small_sample = cluster is not None if df is None else df != "residual"
    if np.isfinite(own.estimate.root).all():
        estimate = replace(estimate, rounding=_ROUNDING * own.estimate.root)
    reason = f"it can't honour the {found.label} covariance"
    tests = replace(own, estimate=estimate, only_wald=reason, is_small_sample=is_small_sample)
    return replace(fitted, estimate=estimate, tests=tests, sandwich=found)


def _observed_root(fitted: Fitted[Any]) -> Floats:
    """A root of the inverse of minus the log-likelihood's second derivatives."""
    glm = fitted.glm
    if not glm or glm.is_penalised or fitted.absorbed:
        raise FitError(
            "with_vcov('observed') is for a GLM by plain maximum likelihood, without firth=True "
            "or absorbed effects. Use the fit's own covariance, or a robust one."
        )
    predictor = fitted.predictor

    def weights(x: BlockMatrix, block: Block) -> Floats:
        rows = predictor.model.contributions(block.y, predictor.eta(x, block), observed=True)
        return block.weighted(rows.information)

    # Whitened by the expected information it is near the identity, whatever the units.
    whitened = predictor.whitened_gram(fitted.design, glm.root, weights)
    root = inverse_root(whitened) if np.isfinite(whitened).all() else None
    if root is None:
        raise FitError(
            "The observed information is not positive definite, so the fit is not at an inner "
            "maximum. Read the warnings in summary(), and use the classical covariance."
        )
    return math.sqrt(glm.dispersion) * glm.root @ root


def _check_df(df: Any, kind: str | None) -> None:
    if df is None:
        return
    if kind in ("classical", "observed"):
        raise GlmkitError(f"df is for a robust covariance. The {kind} one has the model's own.")
    is_number = isinstance(df, numbers.Real) and not isinstance(df, bool)
    if not (df > 0 if is_number else isinstance(df, str) and df == "residual"):
        raise GlmkitError(f"df must be a positive number or 'residual', not {df!r}.")


def classical_tests(fitted: Fitted[Any]) -> Tests:
    """The fit's tests with the model's own covariance."""
    return fitted.sandwich.classical if fitted.sandwich else need(fitted.tests)


def _serial(fitted: Fitted[Any], own: Tests, lags: Any) -> tuple[Floats, Sandwich]:
    count = sandwich.default_lags(fitted.nobs) if lags is None else check_count("lags", lags, 0)
    if count >= fitted.nobs:
        raise GlmkitError(f"lags must be below the number of rows, {fitted.nobs:,}, not {count:,}.")
    root = sandwich.serial(fitted.design, need(fitted.scores), count)
    label = f"HAC (Bartlett, {counted(count, 'lag')})"
    return root, Sandwich(label, {"type": "HAC", "lags": lags}, own)
