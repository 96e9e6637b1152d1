"""A fit's `with_vcov()`: checks the request, and swaps the covariance."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any

from glmkit.arrays import Floats
from glmkit.errors import (
    DataError,
    DataWarning,
    FitError,
    GlmkitError,
    check_choice,
    check_count,
    counted,
)
from glmkit.inference import sandwich
from glmkit.inference.contract import Fitted, Sandwich, need
from glmkit.inference.tests import Tests


def with_vcov(fitted: Fitted[Any], type: Any, cluster: Any = None, lags: Any = None) -> Fitted[Any]:
    scores = need(fitted.scores)
    known = {
        name.lower(): name for name in (*sandwich.HETEROSKEDASTIC, "HAC", "classical", "cluster")
    }
    kind = known.get(type.lower(), type) if isinstance(type, str) else type
    check_choice("type", kind, (None, *known.values()))
    if lags is not None and (cluster is not None or kind not in (None, "HAC")):
        raise GlmkitError("lags is for type='HAC' alone, without clusters.")
    if (cluster is None and kind == "cluster") or (
        cluster is not None and kind not in (None, "cluster", "HC0", "HC1")
    ):
        raise GlmkitError("Clustered errors need cluster=, with no type or with 'HC0' or 'HC1'.")
    own = classical_tests(fitted)
    if kind == "classical":
        return replace(fitted, estimate=own.estimate, tests=own, sandwich=None)
    if fitted.df_resid <= 0:
        raise FitError("A robust covariance needs residuals, and this fit has no residual df.")

    with fitted.design.running("with_vcov"):
        if cluster is not None:
            root, found = _clustered(fitted, own, kind, cluster)
        elif kind == "HAC" or lags is not None:
            root, found = _serial(fitted, own, lags)
        else:
            kind = kind or "HC3"
            root = sandwich.heteroskedastic(fitted.design, scores, kind)
            if kind == "HC1":
                root = root * math.sqrt(fitted.nobs / fitted.df_resid)
            found = Sandwich(kind, {"type": kind}, own)
    # An exact fit's residuals are rounding, and must not pass for errors.
    estimate = own.estimate.with_root(root if own.dispersion else 0 * root)
    reason = f"it can't honour the {found.label} covariance"
    tests = replace(own, estimate=estimate, only_wald=reason)
    return replace(fitted, estimate=estimate, tests=tests, sandwich=found)


def classical_tests(fitted: Fitted[Any]) -> Tests:
    """The fit's tests with the model's own covariance."""
    return fitted.sandwich.classical if fitted.sandwich else need(fitted.tests)


def _clustered(
    fitted: Fitted[Any], own: Tests, kind: str | None, cluster: Any
) -> tuple[Floats, Sandwich]:
    rows, count, name = fitted.data.clustered(cluster)
    if count < 2:
        raise DataError(f"All rows are in one cluster of {name}. Clustered errors need many.")
    if kind not in ("HC0", "HC1"):
        kind = "HC1" if own.is_least_squares else "HC0"
    root = sandwich.clustered(fitted.design.on(rows), need(fitted.scores), count)
    if kind == "HC1":
        root = root * math.sqrt((fitted.nobs - 1) / fitted.df_resid)
    rank = fitted.estimate.rank
    few = DataWarning(
        f"There are only {count} clusters for {counted(rank, 'coefficient')}, so the "
        f"clustered errors are too small, and no test of more than {count - 1} df exists."
    )
    # A copy, so that a later edit to the caller's array can't reach update().
    arguments = {"type": kind, "cluster": copy.deepcopy(cluster)}
    label = f"clustered by {name} ({count:,} clusters, {kind})"
    if (term := _cluster_effects(fitted, name, count)) is not None and rank > count:
        # A dummy for each cluster is routine, and spoils only the dummies' own errors.
        rank, label = rank - (count - 1), f"{label}; not valid for {term} or an intercept"
    return root, Sandwich(label, arguments, own, (few,) if count <= rank else ())


def _cluster_effects(fitted: Fitted[Any], column: str, count: int) -> str | None:
    """The name of the term, if any, that gives each cluster its own level."""
    for term in fitted.estimate.coordinates.terms:
        variable = fitted.recipe.variables.get(term.name)
        if variable and variable.columns == (column,) and len(variable.levels or ()) == count:
            return term.name
    return None


def _serial(fitted: Fitted[Any], own: Tests, lags: Any) -> tuple[Floats, Sandwich]:
    count = sandwich.default_lags(fitted.nobs) if lags is None else check_count("lags", lags, 0)
    if count >= fitted.nobs:
        raise GlmkitError(f"lags must be below the number of rows, {fitted.nobs:,}, not {count:,}.")
    root = sandwich.serial(fitted.design, need(fitted.scores), count)
    label = f"HAC (Bartlett, {counted(count, 'lag')})"
    return root, Sandwich(label, {"type": "HAC", "lags": lags}, own)
