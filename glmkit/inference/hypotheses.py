"""The tables of `linear_hypothesis()` and `estimate()`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmkit.drawing.intervals import EstimatesTable
from glmkit.errors import check_choice, check_fraction, counted
from glmkit.inference import credible, distributions, report
from glmkit.inference.contract import Fitted, need
from glmkit.inference.equations import read_equations
from glmkit.inference.estimate import ALTERNATIVES, COLUMNS, wald_columns, with_df
from glmkit.inference.hypothesis_table import HypothesisTable
from glmkit.inference.restrictions import check_estimable, restriction
from glmkit.tables import Table, format_number


def linear_hypothesis(fitted: Fitted[Any], A: Any, b: Any, test: object) -> Table:
    tests, estimate = need(fitted.tests), fitted.estimate
    equations = read_equations(A, b, estimate.coordinates.names)
    names = tests.choose(test, by_deviance=False)
    asked = restriction(equations, estimate.coordinates, estimate.constraint)
    null, remarks = asked.hypothesis, [f"H0: {asked.equations.describe()}"]
    if asked.n_redundant:
        remarks.append(
            f"Left out as implied by the rest: {counted(asked.n_redundant, 'equation')}."
        )
    rows, denominators = [], []
    for name in names:
        # F here is Wald's statistic over its df, as in car::linearHypothesis.
        chi_square = tests.chi_square("wald" if name == "F" else name, null, tests.nothing())
        result = tests.refer(name, chi_square, null, df_resid=tests.df_resid)
        df_resid = result.df_denom if name == "F" else tests.df_resid
        rows.append([result.statistic, null.df, df_resid, result.p_value])
        denominators.append(result.df_denom)
    table = HypothesisTable(
        rows, list(names), ["statistic", "df", "df_resid", "p_value"], title="Linear hypothesis"
    )
    if tests.refit is not None and tests.refit.is_quadratic:
        table["sum_sq"] = tests.refit.excess(null)
    if names != ["F"]:
        remarks.append(f"{'But for F, s' if 'F' in names else 'S'}tatistics are chi-square on df.")
    if np.isinf(table["statistic"].to_numpy()).any():
        remarks.append("Under H0 no coefficients were found that give every row a valid mean.")
    elif table["statistic"].hasnans:
        remarks.append("There is no statistic: the covariance of these equations is singular.")
    table.notes = (*remarks, *report.table_notes(fitted))
    return table._referred_to_f(denominators)


def combinations(
    fitted: Fitted[Any], L: Any, b: Any, level: float, alternative: str, exponentiate: bool = False
) -> Table:
    estimate = fitted.estimate if fitted.posterior else need(fitted.tests).estimate
    right = None if isinstance(b, int | float) and b == 0 else b
    equations = read_equations(L, right, estimate.coordinates.names)
    level = check_fraction("level", level)
    check_choice("alternative", alternative, ALTERNATIVES)
    check_estimable(equations, estimate.coordinates)
    if fitted.posterior:
        return credible.combinations(fitted, equations, level, alternative, exponentiate)
    balanced = equations.balanced()
    values, se = estimate.combine(balanced.matrix)
    df = estimate.df_of(estimate.coordinates.centring.working_rows(balanced.matrix))
    name = distributions.statistic_name(estimate.df)
    columns = wald_columns(values, se, df, level, null=balanced.values, alternative=alternative)
    with np.errstate(over="ignore"):
        columns[:, [0, 1, 4, 5]] *= equations.sizes[:, None]
    columns[:, [0, 4, 5]] += np.reshape(equations.constants, (-1, 1))

    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    critical = format_number(distributions.critical_value(tail, np.ravel(df)[0]))
    relation, region = {
        "two-sided": ("differs from", f"|{name}| > {critical}"),
        "less": ("is less than", f"{name} < -{critical}"),
        "greater": ("is greater than", f"{name} > {critical}"),
    }[alternative]
    remarks = [f"H0: {equations.describe()}. Alternative: the left side {relation} the right."]
    if np.size(df) == 1:
        remarks.append(
            f"Critical value {critical}, from {distributions.reference(np.ravel(df)[0])}: reject "
            f"at the {distributions.percent(1 - level)} level if {region}."
        )
    what = "Estimates"
    if exponentiate:
        what = f"{report.ratio_name(fitted).capitalize()}s"
        remarks += report.ratio_notes(fitted)
    table = EstimatesTable(
        report.exponentiated(pd.DataFrame(columns, equations.combinations, COLUMNS), exponentiate),
        title=f"{what} with {distributions.percent(level)} confidence intervals",
        notes=[*remarks, *report.table_notes(fitted)],
        headers={"statistic": name},
    )
    return with_df(table._drawn_as(report.forest_of(fitted, exponentiate)), df)
