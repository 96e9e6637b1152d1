"""A fit as things to read: its summary, its short form and its tidy frames."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from glmkit.drawing.intervals import BOUNDED, EstimatesTable, Forest
from glmkit.errors import (
    ConvergenceWarning,
    GlmkitWarning,
    SeparationWarning,
    check_choice,
    check_fraction,
    warn,
)
from glmkit.inference import distributions
from glmkit.inference.contract import Fitted, Lines, need
from glmkit.inference.estimate import COLUMNS, wald_columns, with_df
from glmkit.inference.posterior import SUMMARIES
from glmkit.inference.restrictions import without_terms
from glmkit.inference.tests import p_value_of
from glmkit.tables import Summary, Table, format_number, p_text

Solution = TypeVar("Solution")
AnyTable = TypeVar("AnyTable", bound=Table)

_LONGEST_UNFOLDED = 8
_MOST_ZEROS = 12
NO_RATIO = "exponentiated coefficient"

UNIDENTIFIED = "(a)"
UNIDENTIFIED_NOTE = (
    f"{UNIDENTIFIED} Not identified: the value depends on which aliased columns were dropped."
)


def warnings_of(fitted: Fitted[Any]) -> list[GlmkitWarning]:
    return [*fitted.report.warnings, *(fitted.sandwich.warnings if fitted.sandwich else ())]


def emit_warnings(fitted: Fitted[Solution]) -> Fitted[Solution]:
    for warning in warnings_of(fitted):
        warn(warning)
    return fitted


def is_irregular(fitted: Fitted[Any]) -> bool:
    """Whether the fit failed to converge, or ran off to infinity."""
    kinds = (ConvergenceWarning, SeparationWarning)
    return any(isinstance(warning, kinds) for warning in fitted.report.warnings)


def table_notes(fitted: Fitted[Any], *, uses_covariance: bool = True) -> list[str]:
    """What a reader of any one table must know about the fit behind it."""
    notes = []
    if fitted.sandwich and uses_covariance:
        notes += [*fitted.sandwich.notes, f"Covariance: {fitted.sandwich.label}."]
    elif fitted.sandwich:
        notes.append(f"These figures don't use the fit's covariance ({fitted.sandwich.label}).")
    if is_irregular(fitted):
        notes.append("The fit has no regular optimum, so these figures are unsafe: see summary().")
    return [*notes, *fitted.report.table_notes]


def absorbed_notes(fitted: Fitted[Any]) -> list[str]:
    """For a table whose errors include those of absorbed effects."""
    if not (fitted.absorbed and fitted.sandwich):
        return []
    return ["The absorbed effects' own part of the errors comes from the model's variance."]


def tidy(fitted: Fitted[Any], level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
    estimate = fitted.estimate
    if posterior := fitted.posterior:
        rows, level = estimate.coordinates.coefficient_rows(), check_fraction("level", level)
        names = estimate.coordinates.index.rename("term")
        frame = pd.DataFrame(posterior.summary(estimate.coef, rows, level), names, SUMMARIES)
        se = np.where(np.isnan(estimate.se), frame["se"], estimate.se)
        frame = frame.assign(se=se, ess=posterior.ess.round(), r_hat=posterior.r_hat)
        return exponentiated(frame, exponentiate)
    df = estimate.coef_df
    columns = wald_columns(estimate.coef, estimate.se, df, check_fraction("level", level))
    if not fitted.tests:
        columns[:, 2:] = math.nan
    frame = pd.DataFrame(columns, estimate.coordinates.index.rename("term"), COLUMNS)
    return exponentiated(with_df(frame, df), exponentiate)


def exponentiated(frame: pd.DataFrame, exponentiate: bool) -> pd.DataFrame:
    """If asked, with ratios for `estimate`, `lower` and `upper`. The other columns stay."""
    check_choice("exponentiate", exponentiate, (True, False))
    if not exponentiate:
        return frame
    with np.errstate(over="ignore"):
        return frame.assign(**{name: np.exp(frame[name]) for name in BOUNDED})


def glance(fitted: Fitted[Any]) -> pd.DataFrame:
    counts = {"nobs": fitted.nobs, "rank": fitted.estimate.rank, "df_resid": fitted.df_resid}
    return pd.DataFrame([counts | (fitted.report.glance or usual_columns)(fitted)])


def coefficient_table(fitted: Fitted[Any], exponentiate: bool) -> Table:
    """The summary's table. Ratios come with intervals, as their errors are on another scale."""
    frame = tidy(fitted, exponentiate=exponentiate).rename_axis(None)
    headers = {"statistic": distributions.statistic_name(fitted.estimate.df)}
    title = f"{ratio_name(fitted).capitalize()}s" if exponentiate else ""
    notes, marks = ratio_notes(fitted) if exponentiate else [], _marks(fitted)
    if not (fitted.posterior or (exponentiate and fitted.tests)):
        shown = frame.drop(columns=["lower", "upper"]) if fitted.tests else frame[COLUMNS[:2]]
        shown = _informative(shown, fitted, notes)
        return folded(Table(shown, title=title, notes=notes, headers=headers, marks=marks), fitted)
    title = f"{title or 'Coefficients'} with 95% {'credible ' if fitted.posterior else ''}intervals"
    table = EstimatesTable(frame, title=title, notes=notes, headers=headers, marks=marks)
    return folded(table._drawn_as(forest_of(fitted, exponentiate)), fitted)


def folded(table: AnyTable, fitted: Fitted[Any]) -> AnyTable:
    """A table of coefficients that, when too long to print, hides only long factors."""
    coordinates = fitted.estimate.coordinates
    factors = {name for name, variable in fitted.recipe.variables.items() if variable.levels}
    table._folds = {
        term.name: [name for j in term.columns if (name := coordinates.names[j]) in table.index]
        for term in coordinates.terms
        if len(term.columns) > _LONGEST_UNFOLDED and term.variables & factors
    }
    return table


def summary(fitted: Fitted[Any], exponentiate: bool = False) -> Summary:
    report = fitted.report
    table = coefficient_table(fitted, exponentiate)
    return Summary(
        report.title,
        facts=facts(fitted),
        tables=[table],
        statistics=(report.statistics or usual_lines)(fitted),
        notes=[
            *([UNIDENTIFIED_NOTE] if table._marks else []),
            *report.notes,
            *report.table_notes,
            *(fitted.sandwich.notes if fitted.sandwich else ()),
        ],
        warnings=list(map(str, warnings_of(fitted))),
    )


def brief(fitted: Fitted[Any]) -> Summary:
    """What a fit prints as. It needs no pass over the rows."""
    estimate, marks = fitted.estimate, _marks(fitted)
    columns = {"estimate": estimate.coef, "se": estimate.se}
    notes = [UNIDENTIFIED_NOTE] if marks else []
    shown = _informative(pd.DataFrame(columns, estimate.coordinates.index), fitted, notes)
    return Summary(
        fitted.report.title,
        facts=facts(fitted),
        tables=[folded(Table(shown, marks=marks), fitted)],
        notes=notes,
        warnings=list(map(str, warnings_of(fitted))),
    )


def _informative(frame: pd.DataFrame, fitted: Fitted[Any], notes: list[str]) -> pd.DataFrame:
    """Without errors that the fit lacks, or a sparse fit's many zeros, which get a note."""
    is_zero = fitted.estimate.coef == 0
    if fitted.report.is_sparse and is_zero.sum() > _MOST_ZEROS:
        notes.append(f"Not shown: {is_zero.sum():,} coefficients that are exactly 0.")
        frame = frame[~is_zero]
    return frame if fitted.standard_errors else frame.drop(columns="se")


def _marks(fitted: Fitted[Any]) -> dict[str, str]:
    return dict.fromkeys(fitted.estimate.coordinates.unidentified, UNIDENTIFIED)


def facts(fitted: Fitted[Any]) -> Lines:
    report, constraint = fitted.report, fitted.estimate.constraint
    lines = [
        ("Formula", report.formula),
        *report.facts,
        *((what.title(), source) for what, source in report.sources.items()),
        ("Rows", report.rows),
        ("Constraints", constraint.equations.describe() if constraint else ""),
        ("Covariance", fitted.sandwich.label if fitted.sandwich else ""),
    ]
    return [(label, text) for label, text in lines if text]


class OverallTest(NamedTuple):
    """The test of all terms at once."""

    test: str = "wald"
    statistic: float = math.nan
    df: float = math.nan
    p_value: float = math.nan
    df_denom: float = math.nan


def overall_test(fitted: Fitted[Any], excess: float | None = None) -> OverallTest:
    """`excess` is the null model's deviance less the fit's, where the caller knows it."""
    if not fitted.tests:
        return OverallTest()
    tests, coordinates = fitted.tests, fitted.estimate.coordinates
    (test,) = tests.choose(None, by_deviance=True)
    terms = coordinates.tested_terms
    df = sum(len(term.columns) for term in terms) - len(coordinates.aliased)
    if df <= 0 or fitted.estimate.constraint is not None:
        return OverallTest(df=0)
    if excess is None or tests.only_wald:
        null = without_terms(coordinates, terms)
        chi_square = tests.chi_square(test, null, tests.nothing())
        result = tests.refer(test, chi_square, null, df_resid=tests.df_resid)
    else:
        result = p_value_of(test, max(excess, 0) / tests.scale, df, tests.df_resid)
    return OverallTest(test, result.statistic, df, result.p_value, result.df_denom)


def usual_columns(fitted: Fitted[Any], excess: float | None = None) -> dict[str, Any]:
    """For `glance()`: the overall test, the deviance, and the likelihood if there is one."""
    result = overall_test(fitted, excess)
    columns = {"statistic": result.statistic, "df": result.df, "p_value": result.p_value}
    return columns | {"deviance": fitted.deviance} | (criteria(fitted) if fitted.likelihood else {})


def usual_lines(fitted: Fitted[Any], excess: float | None = None) -> Lines:
    """For `summary()`: the overall test and the likelihood, where they exist."""
    lines = [*overall_line(fitted, excess)]
    if fitted.likelihood and math.isfinite(fitted.likelihood.value):
        text = "{loglik:.2f} (AIC {aic:.2f}, BIC {bic:.2f})".format(**criteria(fitted))
        lines.append(("Log-likelihood", text))
    return lines


def overall_line(fitted: Fitted[Any], excess: float | None = None) -> Lines:
    result = overall_test(fitted, excess)
    if math.isnan(result.statistic):
        return []
    name = {"F": "F", "lr": "LR chi-square", "wald": "Wald chi-square"}[result.test]
    df = f"{result.df:,}"
    if result.test == "F":
        df += f" and {distributions.df_text(result.df_denom)}"
    text = f"{name} = {format_number(result.statistic)} on {df} df, {p_text(result.p_value)}"
    return [("Overall test", text)]


def iterations_line(n_iter: int, converged: bool) -> tuple[str, str]:
    return "Iterations", f"{n_iter} ({'converged' if converged else 'not converged'})"


def criteria(fitted: Fitted[Any]) -> dict[str, float]:
    """The log-likelihood, AIC and BIC."""
    likelihood = need(fitted.likelihood)
    loglik, count = likelihood.value, likelihood.n_parameters
    bic = -2 * loglik + math.log(fitted.nobs) * count
    return {"loglik": loglik, "aic": -2 * loglik + 2 * count, "bic": bic}


def ratio_name(fitted: Fitted[Any]) -> str:
    """What the exponential of a coefficient is."""
    if not fitted.is_linear:
        return fitted.report.ratio_name
    model = fitted.predictor.model
    if model.link.name == "log" and model.is_proportion:
        return "risk ratio"
    if model.link.name == "log" and (model.family.discrete or model.family.name == "quasipoisson"):
        return "rate ratio"
    if model.link.name == "identity" and _is_log(fitted.recipe.response.name):
        return "geometric mean ratio"
    names = {"logit": "odds ratio", "log": "mean ratio", "cloglog": "hazard ratio"}
    return names.get(model.link.name, NO_RATIO)


def _is_log(response: str) -> bool:
    return re.fullmatch(r"(np\.)?log\([^(),]+\)", response) is not None


def ratio_notes(fitted: Fitted[Any]) -> list[str]:
    notes = []
    if fitted.standard_errors:
        notes.append("se is that of the coefficient, before it was exponentiated.")
    if fitted.posterior:
        notes.append("The estimate is the ratio's geometric mean over the posterior.")
    if fitted.is_linear and ratio_name(fitted) == NO_RATIO:
        link = fitted.predictor.model.link.name
        notes.append(f"Under the {link} link these are not ratios of odds, risks or means.")
    return notes


def forest_of(fitted: Fitted[Any], exponentiate: bool) -> Forest:
    """How to draw the fit's coefficients."""
    return Forest(ratio_name(fitted).capitalize(), 1.0) if exponentiate else Forest()


def interval_name(fitted: Fitted[Any]) -> str:
    return "credible" if fitted.posterior else "confidence"


def row_table(values: Any, title: str, notes: Sequence[str] = (), kind: type[Table] = Table) -> Any:
    """A new frame with a row an observation, as a Table that takes it over. Lazy stays lazy."""
    if not isinstance(values, pd.DataFrame):
        return values
    return kind(values, title=title, notes=notes, copy=False)


def for_each_outcome(fitted: Fitted[Any], make: Callable[[Fitted[Any]], Any]) -> Any:
    """A table of the fit's one mean, or the tables of its outcomes one below the other."""
    fitted = fitted.with_nuisance
    tables = {label: make(one) for label, one in fitted.outcomes.items()}
    if not tables:
        return make(fitted)
    first = next(iter(tables.values()))
    stacked = type(first)(pd.concat(tables, names=["outcome"]))
    for name in first._metadata:
        setattr(stacked, name, getattr(first, name))
    return stacked
