"""`gk.compare()`: models side by side, as journals print them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from glmkit.analysis.compare_table import STARS, STATISTICS, ComparisonTable
from glmkit.errors import GlmkitError, check_choice, check_count
from glmkit.fit import Fit
from glmkit.inference import nesting
from glmkit.inference import report as reporting
from glmkit.inference.hypothesis import describe
from glmkit.models.mle.fit import MaximumLikelihoodFit
from glmkit.models.quantile.several import QuantileFits
from glmkit.models.robust.fit import RobustFit


def compare(
    *fits: Fit[Any] | Mapping[Any, Fit[Any]] | pd.Series,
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
    columns = {name: _numbers(fit) for name, fit in models.items()}
    rows = [*dict.fromkeys(row for column in columns.values() for row in column if row[0])]
    rows.sort(key=lambda row: row[0] != "Intercept")
    rows += [("", key) for key in STATISTICS if any(("", key) in c for c in columns.values())]
    key = ", ".join(f"{mark} p < {limit}" for limit, mark in reversed(STARS))
    table = ComparisonTable(
        {name: [column.get(row, math.nan) for row in rows] for name, column in columns.items()},
        pd.MultiIndex.from_tuples(rows, names=["term", "quantity"]),
        notes=[
            "Standard errors are in brackets." + f" {key}." * stars,
            *_descriptions(models),
            *_cautions([fit for name, fit in models.items() if ("", "aic") in columns[name]]),
        ],
    )
    table._digits, table._stars = check_count("digits", digits, least=0), stars
    table._aliased = {
        (name, term)
        for name, fit in models.items()
        for term in fit.coef.index[fit.coef.isna().to_numpy()]
    }
    return table


def _named(fits: Sequence[Any], names: Any) -> dict[str, Fit[Any]]:
    pairs: list[tuple[Any, Any]] = []
    for given in fits[0] if len(fits) == 1 and isinstance(fits[0], list | tuple) else fits:
        if isinstance(given, QuantileFits):
            pairs += [(f"tau={tau:g}", fit) for tau, fit in given.items()]
        elif isinstance(given, Mapping | pd.Series):
            pairs += given.items()
        else:
            pairs.append((f"({len(pairs) + 1})", given))
    fits = [fit for _, fit in pairs]
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise GlmkitError("compare() takes fitted models, as in gk.compare(first, second).")
    if names is None:
        names = [name for name, _ in pairs]
    labels = [*map(str, names)] if pd.api.types.is_list_like(names) else [str(names)]
    if not len(fits) == len(labels) == len(set(labels)):
        raise GlmkitError(f"names must hold a different name for each of the {len(fits)} fits.")
    return dict(zip(labels, fits, strict=True))


def _numbers(fit: Fit[Any]) -> dict[tuple[str, str], float]:
    tidy, glance = fit.tidy()[["estimate", "se", "p_value"]], fit.glance().iloc[0]
    numbers = {
        (term, key): value
        for term, row in tidy.to_dict("index").items()
        for key, value in row.items()
    }
    if isinstance(fit, RobustFit | MaximumLikelihoodFit):  # Their sigma is no standard deviation.
        glance = glance.rename({"sigma": "scale"})
    # Only a GLM's deviance is reported under that name.
    keys = [key for key in STATISTICS if key != "deviance" or "null_deviance" in glance]
    return numbers | {("", key): float(glance[key]) for key in keys if pd.notna(glance.get(key))}


def _descriptions(models: Mapping[str, Fit[Any]]) -> list[str]:
    """What each column is. Models that one sentence describes share it."""
    sharing: dict[str, list[str]] = {}
    for name, fit in models.items():
        data, constraint = fit._parts.data, fit._estimate.constraint
        sentences = [fit._title, *([f"Response: {data.recipe.response.name}"] if data else [])]
        sentences += [f"{what}: {text}" for what, text in fit._facts()]
        if data is not None:
            sentences += [f"{what.title()}: {source}" for what, source in data.sources.items()]
            sentences += [f"With {term}" for term in data.recipe.offset_terms]
        if constraint is not None:
            sentences.append(f"Constraints: {describe(constraint.equations)}")
        if "tests" in fit._lacks:
            sentences.append("It has no tests")
        text = " ".join([*(f"{sentence}." for sentence in sentences), *reporting.caveats(fit)])
        sharing.setdefault(text, []).append(name)
    return [f"{', '.join(names)}: {text}" for text, names in sharing.items()]


def _cautions(with_aic: list[Fit[Any]]) -> list[str]:
    with_rows = [fit for fit in with_aic if fit._parts.data is not None]
    differences = {nesting.difference(with_rows[0], other) for other in with_rows[1:]}
    # Precision weights are part of a model, and its likelihood allows for them.
    if differences - {"", "weights"} or len({fit.nobs for fit in with_aic}) > 1:
        return ["The models differ in rows or response, so their AIC and BIC are not comparable."]
    return []
