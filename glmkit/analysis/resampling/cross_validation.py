"""`cross_validate()`: how well a model predicts rows that it wasn't fitted to."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import linalg

from glmkit import progress
from glmkit.analysis.diagnostics.roc import roc_curve
from glmkit.analysis.resampling.folds import Split, split
from glmkit.analysis.resampling.held_out import HeldOut, held_out
from glmkit.analysis.resampling.refits import Refits, is_lagged
from glmkit.arrays import Floats
from glmkit.errors import DataError, DataWarning, check_count, counted, listing, warn
from glmkit.inference.contract import FitBase, contract_of, need
from glmkit.tables import Table, format_number


class CrossValidation(Table):
    """The held-out figures of each fold.

    Attributes:
        overall: A frame with a row for each figure: its `estimate` over all folds, and its `se`.
    """

    _metadata: ClassVar[list[str]] = [*Table._metadata, "overall"]
    overall: pd.DataFrame


def cross_validate(
    fit: FitBase[Any], folds: Any = 10, *, groups: Any = None, seed: int = 0
) -> CrossValidation:
    """Fit the model without each fold in turn, and measure how well it predicts that fold.

    Transforms, levels, penalties and all else that the fit learnt are learnt again each time.

    Args:
        fit: A fit to rows in memory.
        folds: How many random folds; "loo" to leave out one row at a time; or each row's fold, as
            a column's name, an array or a Series.
        groups: Labels of rows that must stay in one fold, given in the same ways. With "loo",
            one group is left out at a time.
        seed: Sets the random folds. Fits to the same rows get the same ones.

    Returns:
        A row a fold: `n`, the mean `deviance`, and `auc` for two classes or `rmse` for a numeric
        response. The overall figures are printed below it, and are in its attribute `overall`.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.lm("mpg ~ wt + hp", gk.datasets.load("mtcars"))
        >>> round(float(gk.cross_validate(fit, "loo").overall.loc["rmse", "estimate"]), 3)
        2.775
    """
    fitted = contract_of(fit, "cross_validate")
    need(need(fitted.sample).resampling.cross_validation)
    refits = Refits(fitted, "cross_validate", "score predict() on rows that you set aside")
    parts = split(refits, folds, groups, check_count("seed", seed, least=0))
    with progress.task("cross_validate"):
        found = held_out(refits, parts)
    copies = np.where(np.isnan(found.values[:, 2]), 0, parts.held.data)
    if not copies.any():
        raise DataError(
            f"No held-out row can be predicted: {_why_unscored(found)}. Choose folds that each "
            "leave some rows of every level, or drop that term."
        )
    with np.errstate(invalid="ignore", divide="ignore"):  # A fold may have no rows to score.
        columns, overall = _figures(refits, parts, found, copies)
    figures = ", ".join(
        f"{name} {format_number(value)}" + (f" (se {format_number(se)})" if se >= 0 else "")
        for name, (value, se) in overall.items()
    )
    doubts = _doubts(parts, found, copies)
    for doubt in doubts:
        warn(DataWarning(doubt))
    notes = [f"Overall: {figures}.", *doubts, *_notes(refits, found)]
    is_clustered = fitted.sandwich and fitted.sandwich.arguments.get("cluster") is not None
    if is_clustered and parts.ignores_groups and not fitted.absorbed:
        notes.append("The folds split the fit's clusters. To judge it on new ones, pass groups=.")
    table = CrossValidation(columns, parts.labels, title=parts.title, notes=notes)
    table.overall = pd.DataFrame(list(overall.values()), list(overall), ["estimate", "se"])
    return table


def _figures(
    refits: Refits, parts: Split, found: HeldOut, copies: Floats
) -> tuple[dict[str, Any], dict[str, tuple[float, float]]]:
    """Each fold's figures, and the overall ones with their errors."""
    fitted, count = refits.fitted, len(parts.labels)
    y, mean, deviance = np.where(copies[:, None] > 0, found.values, 0).T
    mass = copies * refits.block.prior()[parts.held.indices]
    fold = np.repeat(np.arange(count), np.diff(parts.held.indptr))
    n = np.bincount(fold, copies, count)
    repeats = n if parts.is_by_row else np.ones(count)
    columns = {"n": n.astype(np.int64), "deviance": np.bincount(fold, copies * deviance, count) / n}
    overall = {"deviance": _average(columns["deviance"], n, repeats)}
    is_binary = len(fitted.outcomes) == 2 or (
        not fitted.outcomes and fitted.predictor.model.is_proportion
    )
    if is_binary:
        successes, failures = mass * y, mass * (1 - y)
        areas = np.full(count, np.nan)
        if not parts.is_by_row:
            places = map(parts.places, range(count))
            areas = np.array([_auc(mean[at], successes[at], failures[at]) for at in places])
        if np.count_nonzero(~np.isnan(areas)) > count / 2:
            columns["auc"], overall["auc"] = areas, _average(areas, n, repeats)
        else:  # Folds that hold one class have no curve of their own.
            overall["auc"] = _auc(mean, successes, failures), math.nan
    elif not fitted.outcomes:
        weight = np.bincount(fold, mass, count)
        squares = np.bincount(fold, mass * (y - mean) ** 2, count) / weight
        columns["rmse"], (square, se) = np.sqrt(squares), _average(squares, weight, repeats)
        overall["rmse"] = math.sqrt(square), se / (2 * math.sqrt(square)) if square else 0.0
    return columns, overall


def _average(values: Floats, sizes: Floats, repeats: Floats) -> tuple[float, float]:
    """The folds' weighted mean, and its error from their scatter. Each stands for `repeats`."""
    used = (sizes > 0) & ~np.isnan(values)
    values, shares, count = values[used], sizes[used] / sizes[used].sum(), repeats[used].sum()
    mean = float(shares @ values)
    # The values are squares already, so squaring them again could leave floating point.
    spread = float(linalg.norm(np.sqrt(shares) * (values - mean), check_finite=False))
    return mean, spread / math.sqrt(count - 1) if count > 1 else math.nan


def _auc(chance: Floats, successes: Floats, failures: Floats) -> float:
    has_both = successes.any() and failures.any()
    return roc_curve(chance, successes, failures).auc if has_both else math.nan


def _why_unscored(found: HeldOut) -> str:
    if found.unseen:
        return f"the other folds lack {listing(found.unseen)}"
    return "the other folds leave a coefficient aliased, or don't reach as far as a cut()"


def _doubts(parts: Split, found: HeldOut, copies: Floats) -> list[str]:
    doubts = []
    if lost := parts.held.data.sum() - copies.sum():
        doubts.append(
            f"The figures leave out {counted(lost, 'row')} that can't be predicted: "
            f"{_why_unscored(found)}. Merge rare levels, or use fewer terms."
        )
    if impossible := copies[np.isinf(found.values[:, 2])].sum():
        doubts.append(
            f"The deviance is infinite, as the fit without its fold rules out the response of "
            f"{counted(impossible, 'row')}. Try another link or family, or fewer effects."
        )
    return doubts + [
        f"Without {parts.name(folds)} there is {trouble}, so the predictions for those rows may be "
        "extreme. Use fewer terms, or a penalty."
        for trouble, folds in found.troubles.items()
    ]


def _notes(refits: Refits, found: HeldOut) -> list[str]:
    notes = []
    if found.is_closed_form and refits.sample.resampling.leverage is not None:
        notes.append("The penalty stays as it is, on columns scaled by all the rows.")
    if is_lagged(refits.data):
        notes.append(
            "Lags are read from all rows, held out or not. To keep a series whole, pass groups=."
        )
    return notes
