"""A fit as things to read: its summary, its short form and its intervals."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmkit.errors import (
    ConvergenceWarning,
    GlmkitWarning,
    SeparationWarning,
    check_choice,
    counted,
)
from glmkit.inference import distributions
from glmkit.inference.anova import overall
from glmkit.inference.hypothesis import describe
from glmkit.inference.intervals import interval_bounds
from glmkit.inference.tests import judge
from glmkit.tables import Summary, Table, format_number, p_text

if TYPE_CHECKING:
    from glmkit.fit import Fit


@functools.lru_cache(maxsize=32)
def name_index(names: tuple[str, ...]) -> pd.Index:
    """Cached, because building an index of text costs as much as a small fit's pass."""
    return pd.Index(names, dtype=None if names else object)


def warnings_of(fit: Fit[Any]) -> tuple[GlmkitWarning, ...]:
    robust = fit._parts.robust
    return fit._parts.warnings + (robust.warnings if robust else ())


def caveats(fit: Fit[Any]) -> list[str]:
    """What a reader of any one table must know about the fit behind it."""
    robust = fit._parts.robust
    notes = [f"Covariance: {robust.label}."] if robust else []
    if any(isinstance(w, ConvergenceWarning | SeparationWarning) for w in fit._parts.warnings):
        notes.append("The fit has no regular optimum, so these figures are unsafe: see summary().")
    return [*notes, *fit._parts.notes]


def summary(fit: Fit[Any]) -> Summary:
    data = fit._parts.data
    shown = ["estimate", "se"] + ["statistic", "p_value"] * ("tests" not in fit._lacks)
    header = distributions.statistic_name(fit._estimate.df)
    return Summary(
        fit._title,
        facts=_facts(fit),
        tables=[Table(fit.tidy()[shown], headers={"statistic": header})],
        statistics=fit._statistics(),
        notes=[*(data.notes if data else ()), *fit._notes(), *fit._parts.notes],
        warnings=list(map(str, warnings_of(fit))),
    )


def brief(fit: Fit[Any]) -> Summary:
    """What a fit prints as. It needs no pass over the rows."""
    return Summary(
        fit._title,
        facts=_facts(fit),
        tables=[Table(pd.concat([fit.coef, fit.se], axis=1))],
        warnings=list(map(str, warnings_of(fit))),
    )


def _facts(fit: Fit[Any]) -> list[tuple[str, str]]:
    data, robust, constraint = fit._parts.data, fit._parts.robust, fit._estimate.constraint
    facts = [*([("Formula", fit.formula)] if data else []), *fit._facts()]
    rows = f"{fit.nobs:,} used"
    if data is not None:
        if data.nobs != data.rows.count:
            rows += f" ({counted(data.rows.count, 'row')}, repeated by freq)"
        rows += f", {data.n_missing:,} dropped as incomplete" if data.n_missing else ""
        rows += f", {data.n_zero:,} dropped for zero weight" if data.n_zero else ""
        facts += [(what.title(), source) for what, source in data.sources.items()]
    facts.append(("Rows", rows))
    if constraint is not None:
        facts.append(("Constraints", describe(constraint.equations)))
    return facts + ([("Covariance", robust.label)] if robust else [])


def overall_test(fit: Fit[Any], excess: float | None = None) -> dict[str, Any]:
    """The test of all terms at once, under the keys `test`, `statistic`, `df` and `p_value`.

    `excess` is the null model's deviance less the fit's, where the caller knows it.
    """
    evidence, coordinates = fit._evidence, fit._estimate.coordinates
    (test,) = evidence.choose(None, by_deviance=True)
    df = coordinates.triangle.rank - coordinates.layout.has_intercept
    if df <= 0 or fit._estimate.constraint is not None:
        return {"test": test, "statistic": math.nan, "df": 0, "p_value": math.nan}
    if excess is None or evidence.only_wald:
        pair = overall(evidence)
        chi_square = evidence.chi_square(test, pair.null, pair.within)
    else:
        chi_square = max(excess, 0) / evidence.scale
    statistic, p_value = judge(test, chi_square, df, evidence.df_resid)
    return {"test": test, "statistic": statistic, "df": df, "p_value": p_value}


def overall_line(fit: Fit[Any], result: dict[str, Any]) -> list[tuple[str, str]]:
    """`overall_test` as a line of the summary, if there is a test."""
    if math.isnan(result["statistic"]):
        return []
    name = {"F": "F", "lr": "LR chi-square", "wald": "Wald chi-square"}[result["test"]]
    df = f"{result['df']:,}" + (f" and {fit.df_resid:,}" if result["test"] == "F" else "")
    p_value = p_text(result["p_value"])
    return [
        ("Overall test", f"{name} = {format_number(result['statistic'])} on {df} df, {p_value}")
    ]


def likelihood_columns(fit: Fit[Any]) -> dict[str, float]:
    return {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}


def likelihood_line(fit: Fit[Any]) -> list[tuple[str, str]]:
    if not math.isfinite(fit.loglik):
        return []
    return [("Log-likelihood", f"{fit.loglik:.2f} (AIC {fit.aic:.2f}, BIC {fit.bic:.2f})")]


def intervals(
    fit: Fit[Any], level: float, method: str, exponentiate: bool, adjust: str | None
) -> Table:
    check_choice("exponentiate", exponentiate, (True, False))
    bounds, how = interval_bounds(fit._evidence, level, method, adjust)
    values = np.column_stack([fit._estimate.coef, bounds])
    title = f"{distributions.percent(level)} confidence intervals"
    if exponentiate:
        with np.errstate(over="ignore"):
            values = np.exp(values)
        title = f"{ratio_name(fit).capitalize()}s with {title}"
        how += " Then exponentiated."
    columns = ["estimate", "lower", "upper"]
    return Table(values, fit._names(), columns, title=title, notes=[how, *caveats(fit)])


def ratio_name(fit: Fit[Any]) -> str:
    """What the exponential of a coefficient is."""
    family, link = fit._model.family.name, fit._model.link.name
    if link == "log" and family in ("binomial", "quasibinomial"):
        return "risk ratio"
    if link == "log" and (fit._model.family.discrete or family == "quasipoisson"):
        return "rate ratio"
    names = {"logit": "odds ratio", "log": "mean ratio", "cloglog": "hazard ratio"}
    return names.get(link, "exponentiated coefficient")


def row_table(values: Any, title: str, notes: list[str] | None = None) -> Any:
    """A frame with a row an observation, as a Table. A lazy one stays lazy."""
    if not isinstance(values, pd.DataFrame):
        return values
    return Table(values, title=title, notes=notes or ())
