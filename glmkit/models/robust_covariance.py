"""A fit's `with_vcov()`: checks the request, and swaps the covariance."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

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
from glmkit.models.common import Parts, Robust

if TYPE_CHECKING:
    from glmkit.fit import Fit


def with_covariance(fit: Fit[Any], type: Any, cluster: Any, lags: Any) -> Parts:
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
    classical = fit._classical.estimate
    if kind == "classical":
        return replace(fit._parts, estimate=classical, robust=None)
    if fit.df_resid <= 0:
        raise FitError("A robust covariance needs residuals, and this fit has no residual df.")

    with fit._design.running("with_vcov"):
        if cluster is not None:
            root, robust = _clustered(fit, kind, cluster)
        elif kind == "HAC" or lags is not None:
            root, robust = _serial(fit, lags)
        else:
            kind = kind or "HC3"
            root = sandwich.heteroskedastic(fit._design, fit._rowwise, kind, fit.nobs)
            robust = Robust(kind, {"type": kind, "cluster": None, "lags": None})
    # An exact fit's residuals are rounding, and must not pass for errors.
    root = root if fit._classical.dispersion else 0 * root
    return replace(fit._parts, estimate=replace(classical, root=root), robust=robust)


def _clustered(fit: Fit[Any], kind: str | None, cluster: Any) -> tuple[Floats, Robust]:
    rows, count, name = fit._data.clustered(cluster)
    if count < 2:
        raise DataError(f"All rows are in one cluster of {name}. Clustered errors need many.")
    if kind not in ("HC0", "HC1"):
        kind = "HC1" if fit._classical.is_least_squares else "HC0"
    root = sandwich.clustered(fit._design.on(rows), fit._rowwise, kind, fit.nobs, count)
    few = DataWarning(
        f"There are only {count} clusters for {counted(fit.rank, 'coefficient')}, so the "
        f"clustered errors are too small, and no test of more than {count - 1} df exists."
    )
    # A copy, so that a later edit to the caller's array can't reach update().
    arguments = {"type": kind, "cluster": copy.deepcopy(cluster), "lags": None}
    label = f"clustered by {name} ({count:,} clusters, {kind})"
    rank = fit.rank
    if (own := _cluster_effects(fit, name, count)) is not None and rank > count:
        # A dummy for each cluster is routine, and spoils only the dummies' own errors.
        rank, label = rank - (count - 1), f"{label}; not valid for {own} or an intercept"
    return root, Robust(label, arguments, (few,) if count <= rank else ())


def _cluster_effects(fit: Fit[Any], column: str, count: int) -> str | None:
    """The name of the term, if any, that gives each cluster its own level."""
    for term in fit._estimate.coordinates.layout.terms:
        variable = fit._data.recipe.variables.get(term.name)
        if variable and variable.columns == (column,) and len(variable.levels or ()) == count:
            return term.name
    return None


def _serial(fit: Fit[Any], lags: Any) -> tuple[Floats, Robust]:
    count = sandwich.default_lags(fit.nobs) if lags is None else check_count("lags", lags, 0)
    if count >= fit.nobs:
        raise GlmkitError(f"lags must be below the number of rows, {fit.nobs:,}, not {count:,}.")
    root = sandwich.serial(fit._design, fit._rowwise, count)
    label = f"HAC (Bartlett, {counted(count, 'lag')})"
    return root, Robust(label, {"type": "HAC", "cluster": None, "lags": lags})
