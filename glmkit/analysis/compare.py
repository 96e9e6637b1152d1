"""`gk.compare()`: models side by side, as journals print them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from glmkit.analysis.compare_rows import ABSORBED, STATISTICS, Rows, absorbed_levels, choose_rows
from glmkit.analysis.compare_table import ComparisonTable, Style
from glmkit.drawing.intervals import BOUNDED, Forest
from glmkit.errors import GlmkitError, check_choice, check_count, check_fraction
from glmkit.inference import nesting, report
from glmkit.inference.contract import FitBase, FitSet, Fitted, contract_of, labelled_fits
from glmkit.inference.distributions import percent
from glmkit.inference.report import table_notes


def compare(
    *fits: FitBase[Any] | Mapping[Any, FitBase[Any]] | pd.Series,
    names: Sequence[str] | None = None,
    digits: int = 3,
    stars: bool | Sequence[float] = True,
    exponentiate: bool = False,
    interval: bool | None = None,
    level: float = 0.95,
    labels: Mapping[str, str] | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
) -> ComparisonTable:
    """Put models side by side: estimates, standard errors in brackets, then fit statistics.

    Args:
        *fits: Fits of any kinds, or dicts or Series of them by name, as `groupby` gives.
        names: The columns' headings. By default (1), (2) and so on.
        digits: The decimals to print. More are shown where a standard error needs them.
        stars: Mark p-values below 0.05, 0.01 and 0.001, or below the limits in a list.
        exponentiate: Give odds ratios or rate ratios.
        interval: Print confidence intervals in place of standard errors. By default only
            with `exponentiate`.
        level: The intervals' level.
        labels: New names for rows, by coefficient, factor or statistic: `{"wt": "Weight"}`.
        keep: The terms or coefficients to show, in this order.
        drop: The terms, coefficients or statistics to leave out.

    Returns:
        A table with a column for each model. It holds the numbers at full precision, in rows
        such as `("x", "estimate")`, `("x", "se")`, `("x", "p_value")` and `("", "aic")`. Its
        `plot()` draws the estimates and their intervals.
    """
    models = _named(fits, names)
    check_choice("interval", interval, (None, True, False))
    interval = exponentiate if interval is None else interval
    tidied = {name: report.tidy(fitted, level, exponentiate) for name, fitted in models.items()}
    statistics = {name: _statistics(fitted) for name, fitted in models.items()}
    present = [key for key in STATISTICS if any(key in own for own in statistics.values())]
    factors = dict.fromkeys(key for fitted in models.values() for key in absorbed_levels(fitted))
    rows = choose_rows(models, [*factors, *present], labels, keep, drop)
    shown = {name: rows.of(frame) for name, frame in tidied.items()}

    quantities = ["estimate", "se", "p_value", *(["lower", "upper"] if interval else [])]
    index = [(term, quantity) for term in rows.terms for quantity in quantities]
    columns = {
        name: [
            *frame.reindex(rows.terms, columns=quantities).to_numpy().ravel(),
            *(statistics[name].get(key, math.nan) for key in rows.statistics),
        ]
        for name, frame in shown.items()
    }
    unidentified = {
        (name, rows.coefficients[term])
        for name, fitted in models.items()
        for term in fitted.estimate.coordinates.unidentified
        if term in rows.coefficients
    }
    limits = _star_limits(stars)
    if all(fitted.posterior for fitted in models.values()):
        limits = []
    kind = " or ".join(dict.fromkeys(map(report.interval_name, models.values())))
    ratios = {report.ratio_name(fitted) for fitted in models.values()}
    what = ratios.pop() if len(ratios) == 1 else report.NO_RATIO
    table = ComparisonTable(
        columns,
        pd.MultiIndex.from_tuples(
            [*index, *(("", key) for key in rows.statistics)], names=["term", "quantity"]
        ),
        notes=[
            _key(what if exponentiate else "", level if interval else None, kind, limits),
            *([report.UNIDENTIFIED_NOTE] if unidentified else []),
            *(["An absorbed factor's row counts its levels."] if factors else []),
            *rows.notes,
            *_descriptions(models),
            *_aic_notes([fit for name, fit in models.items() if "aic" in statistics[name]], rows),
        ],
    )
    table._style = Style(check_count("digits", digits, least=0), limits, rows.statistics, level)
    table._estimates = pd.concat(shown, names=["model", "term"])[BOUNDED]
    table._unidentified = unidentified
    forest = Forest(what.capitalize(), 1.0) if exponentiate else Forest()
    return table._drawn_as(forest._replace(by=["model"]))


def _star_limits(stars: Any) -> list[float]:
    """The p-values below which a coefficient gets one more star, from the largest down."""
    if not pd.api.types.is_list_like(stars):
        check_choice("stars", stars, (True, False))
        return [0.05, 0.01, 0.001] if stars else []
    return sorted({check_fraction("stars", limit) for limit in stars}, reverse=True)


def _key(ratio: str, level: float | None, kind: str, limits: list[float]) -> str:
    """The note that says how to read a cell."""
    if level is not None:
        brackets = f"{percent(level)} {kind} intervals"
    else:
        brackets = "Standard errors of their logarithms" if ratio else "Standard errors"
    marks = ", ".join(f"{'*' * count} p < {limit:g}" for count, limit in enumerate(limits, 1))
    sentences = [ratio and f"{ratio.capitalize()}s", f"{brackets} are in brackets", marks]
    return " ".join(f"{sentence}." for sentence in sentences if sentence)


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


def _statistics(fitted: Fitted[Any]) -> dict[str, float]:
    glance = report.glance(fitted).iloc[0].rename({"sigma": fitted.report.sigma_name})
    # Only a GLM's deviance is reported under that name.
    keys = [key for key in STATISTICS if key != "deviance" or "null_deviance" in glance]
    found = {key: float(glance[key]) for key in keys if pd.notna(glance.get(key))}
    return found | absorbed_levels(fitted)


def _descriptions(models: Mapping[str, Fitted[Any]]) -> list[str]:
    """What each column is. Models that one sentence describes share it."""
    sharing: dict[str, list[str]] = {}
    for name, fitted in models.items():
        about, constraint = fitted.report, fitted.estimate.constraint
        sentences = [about.title]
        if about.formula:
            sentences.append(f"Response: {fitted.recipe.response.name}")
        sentences += [
            f"{what}: {text}" for what, text in about.facts if not what.startswith(ABSORBED)
        ]
        sentences += [f"{what.title()}: {source}" for what, source in about.sources.items()]
        sentences += [f"With {term}" for term in fitted.recipe.offset_terms]
        if constraint is not None:
            sentences.append(f"Constraints: {constraint.equations.describe()}")
        if not fitted.has_intervals:
            sentences.append("It has no tests")
        text = " ".join([*(f"{sentence}." for sentence in sentences), *table_notes(fitted)])
        sharing.setdefault(text, []).append(name)
    return [f"{', '.join(names)}: {text}" for text, names in sharing.items()]


def _aic_notes(with_aic: list[Fitted[Any]], rows: Rows) -> list[str]:
    if not {"aic", "bic"} & rows.statistics.keys():
        return []
    with_rows = [fitted for fitted in with_aic if fitted.sample]
    differences = {nesting.difference(with_rows[0], other) for other in with_rows[1:]}
    # Precision weights are part of a model, and its likelihood allows for them.
    if differences - {"", "weights"} or len({fitted.nobs for fitted in with_aic}) > 1:
        return ["The models differ in rows or response, so their AIC and BIC are not comparable."]
    return []
