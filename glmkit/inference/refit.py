"""The same kind of fit again, on another formula, other rows or other options."""

from __future__ import annotations

from typing import Any

from glmkit import habits
from glmkit.errors import DataError, GlmkitError, check_choice
from glmkit.formula import ModelData
from glmkit.formula.request import read_argument
from glmkit.inference.contract import Fitted, need
from glmkit.inference.covariance import with_vcov
from glmkit.prepare import DATA_OPTIONS, is_left_behind, revise


def refit(fitted: Fitted[Any], data: ModelData, **options: Any) -> Fitted[Any]:
    """Fit to other data, with the same kind of covariance. Warnings are kept, not given."""
    sample = need(fitted.sample)
    again = sample.estimator(data, **{**sample.options, **options})
    return again if fitted.sandwich is None else with_vcov(again, **fitted.sandwich.arguments)


def update(fitted: Fitted[Any], formula: str | None, options: dict[str, Any]) -> Fitted[Any]:
    changes = take_data_changes(fitted, options)
    is_same = formula is None and not changes
    return refit(
        fitted, fitted.data if is_same else revise(fitted.data, formula, **changes), **options
    )


def take_data_changes(fitted: Fitted[Any], options: dict[str, Any]) -> dict[str, Any]:
    """Check `update`'s options, and remove and return those that change the rows."""
    sample = need(fitted.sample)
    for name in options:
        if name not in sample.options and (hint := habits.for_argument("update", name)):
            raise GlmkitError(f"update() has no argument {name!r}.{hint}")
        check_choice("option", name, [*DATA_OPTIONS, *sample.options])
    changes = {name: options.pop(name) for name in DATA_OPTIONS if name in options}
    if "data" in changes and fitted.sandwich is not None:
        _check_clusters(fitted.sandwich.arguments.get("cluster"), sample.data, changes["data"])
    return changes


def _check_clusters(cluster: Any, old: ModelData, data: Any) -> None:
    """Refuse to carry clusters over by position. A short list holds several ways to cluster."""
    frame = old.request.frame
    is_several = isinstance(cluster, list | tuple) and len(cluster) < old.rows.count
    for way in cluster if is_several else [cluster]:
        if is_left_behind(read_argument("cluster", way, frame), frame, data):
            raise DataError(
                "The fit's cluster was given by position, so it can't be matched to other rows. "
                "Write fit.with_vcov('classical').update(data=...).with_vcov(cluster=...)."
            )
