"""`gk.compare()`: models side by side, as journals print them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmkit.analysis.compare_table import STARS, STATISTICS, ComparisonTable
from glmkit.errors import GlmkitError, check_choice, check_count
from glmkit.inference import nesting, report
from glmkit.inference.contract import FitBase, FitSet, Fitted, contract_of, labelled_fits
from glmkit.inference.report import table_notes


def compare(
    *fits: FitBase[Any] | Mapping[Any, FitBase[Any]] | pd.Series,
    names: Sequence[str] | None = None,
    digits: int = 3,
    stars: bool = True,
) -> ComparisonTable:
    """Put models side by side: estimates, standard errors in brackets, then fit statistics.

    Args:
        *fits: Fits of any kinds, or dicts or Series of them by name, as `groupby` gives.
        names: The columns' headings. By default (1), (2) and so on.
        digits: The decimals to print. More are shown where a standard error needs them.
        stars: Mark p-values below 0.05, 0.01 and 0.001.

    Returns:
        A table with a column for each model. It holds the numbers at full precision, in rows
        such as `("x", "estimate")`, `("x", "se")`, `("x", "p_value")` and `("", "aic")`.
    """
    models = _named(fits, names)
    check_choice("stars", stars, (True, False))
    columns = {name: _numbers(fitted) for name, fitted in models.items()}
    rows = [*dict.fromkeys(row for column in columns.values() for row in column if row[0])]
    rows.sort(key=lambda row: row[0] != "Intercept")
    rows += [("", key) for key in STATISTICS if any(("", key) in c for c in columns.values())]
    key = ", ".join(f"{mark} p < {limit}" for limit, mark in reversed(STARS))
    unidentified = {
        (name, term)
        for name, fitted in models.items()
        for term in fitted.estimate.coordinates.unidentified
    }
    table = ComparisonTable(
        {name: [column.get(row, math.nan) for row in rows] for name, column in columns.items()},
        pd.MultiIndex.from_tuples(rows, names=["term", "quantity"]),
        notes=[
            "Standard errors are in brackets." + (f" {key}." if stars else ""),
            *([report.UNIDENTIFIED_NOTE] if unidentified else []),
            *_descriptions(models),
            *_aic_notes(
                [fitted for name, fitted in models.items() if ("", "aic") in columns[name]]
            ),
        ],
    )
    table._digits, table._stars = check_count("digits", digits, least=0), stars
    table._aliased = {
        (name, term)
        for name, fitted in models.items()
        for term in fitted.estimate.coordinates.index[np.isnan(fitted.estimate.coef)]
    }
    table._unidentified = unidentified
    return table


def _named(fits: Sequence[Any], names: Any) -> dict[str, Fitted[Any]]:
    pairs: list[tuple[Any, Any]] = []
    for given in fits[0] if len(fits) == 1 and isinstance(fits[0], list | tuple) else fits:
        if isinstance(given, FitSet):
            pairs += labelled_fits(given).items()
        elif isinstance(given, Mapping | pd.Series):
            pairs += given.items()
        else:
            pairs.append((f"({len(pairs) + 1})", given))
    fits = [fit for _, fit in pairs]
    if not fits or not all(isinstance(fit, FitBase) for fit in fits):
        raise GlmkitError("compare() takes fitted models, as in gk.compare(first, second).")
    if names is None:
        names = [name for name, _ in pairs]
    labels = [*map(str, names)] if pd.api.types.is_list_like(names) else [str(names)]
    if not len(fits) == len(labels) == len(set(labels)):
        raise GlmkitError(f"names must hold a different name for each of the {len(fits)} fits.")
    return {name: contract_of(fit, "compare") for name, fit in zip(labels, fits, strict=True)}


def _numbers(fitted: Fitted[Any]) -> dict[tuple[str, str], float]:
    tidy, glance = report.tidy(fitted)[["estimate", "se", "p_value"]], report.glance(fitted).iloc[0]
    numbers = {
        (term, key): value
        for term, row in tidy.to_dict("index").items()
        for key, value in row.items()
    }
    glance = glance.rename({"sigma": fitted.report.sigma_name})
    # Only a GLM's deviance is reported under that name.
    keys = [key for key in STATISTICS if key != "deviance" or "null_deviance" in glance]
    return numbers | {("", key): float(glance[key]) for key in keys if pd.notna(glance.get(key))}


def _descriptions(models: Mapping[str, Fitted[Any]]) -> list[str]:
    """What each column is. Models that one sentence describes share it."""
    sharing: dict[str, list[str]] = {}
    for name, fitted in models.items():
        about, constraint = fitted.report, fitted.estimate.constraint
        sentences = [about.title]
        if about.formula:
            sentences.append(f"Response: {fitted.recipe.response.name}")
        sentences += [f"{what}: {text}" for what, text in about.facts]
        sentences += [f"{what.title()}: {source}" for what, source in about.sources.items()]
        sentences += [f"With {term}" for term in fitted.recipe.offset_terms]
        if constraint is not None:
            sentences.append(f"Constraints: {constraint.equations.describe()}")
        if not fitted.tests:
            sentences.append("It has no tests")
        text = " ".join([*(f"{sentence}." for sentence in sentences), *table_notes(fitted)])
        sharing.setdefault(text, []).append(name)
    return [f"{', '.join(names)}: {text}" for text, names in sharing.items()]


def _aic_notes(with_aic: list[Fitted[Any]]) -> list[str]:
    with_rows = [fitted for fitted in with_aic if fitted.sample]
    differences = {nesting.difference(with_rows[0], other) for other in with_rows[1:]}
    # Precision weights are part of a model, and its likelihood allows for them.
    if differences - {"", "weights"} or len({fitted.nobs for fitted in with_aic}) > 1:
        return ["The models differ in rows or response, so their AIC and BIC are not comparable."]
    return []
