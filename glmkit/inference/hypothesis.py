"""The tables of `linear_hypothesis()` and `estimate()`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from glmkit.errors import check_choice, check_fraction, counted
from glmkit.inference import distributions
from glmkit.inference.equations import Equations
from glmkit.inference.estimate import ALTERNATIVES, COLUMNS, Estimate, wald_columns
from glmkit.inference.restrictions import check_estimable, restriction
from glmkit.inference.tests import Evidence, judge
from glmkit.tables import Table, format_number

_MOST_SHOWN = 8


def describe(equations: Equations) -> str:
    shown = equations.take(np.arange(min(len(equations.values), _MOST_SHOWN))).labels
    more = len(equations.values) - len(shown)
    return ", ".join(shown) + (f", and {more:,} more" if more else "")


def hypothesis_table(
    evidence: Evidence, equations: Equations, test: object, notes: Sequence[str]
) -> Table:
    estimate = evidence.estimate
    tests = evidence.choose(test, by_deviance=False)
    asked = restriction(equations, estimate.coordinates, estimate.constraint)
    null, remarks = asked.hypothesis, [f"H0: {describe(asked.equations)}"]
    if asked.n_redundant:
        remarks.append(
            f"Left out as implied by the rest: {counted(asked.n_redundant, 'equation')}."
        )
    rows = []
    for name in tests:
        # F here is Wald's statistic over its df, as in car::linearHypothesis.
        chi_square = evidence.chi_square("wald" if name == "F" else name, null, evidence.nothing())
        statistic, p_value = judge(name, chi_square, null.df, evidence.df_resid)
        rows.append([statistic, null.df, evidence.df_resid, p_value])
    table = Table(
        rows, list(tests), ["statistic", "df", "df_resid", "p_value"], title="Linear hypothesis"
    )
    if evidence.is_least_squares and evidence.refit is not None:
        table["sum_sq"] = evidence.refit.excess(null)
    if tests != ["F"]:
        remarks.append(f"{'But for F, s' if 'F' in tests else 'S'}tatistics are chi-square on df.")
    if any(math.isinf(row[0]) for row in rows):
        remarks.append("Under H0 no coefficients were found that give every row a valid mean.")
    elif any(math.isnan(row[0]) for row in rows):
        remarks.append("There is no statistic: the covariance of these equations is singular.")
    table.notes = (*remarks, *notes)
    return table


def estimate_table(
    estimate: Estimate, equations: Equations, level: float, alternative: str, notes: Sequence[str]
) -> Table:
    level = check_fraction("level", level)
    check_choice("alternative", alternative, ALTERNATIVES)
    check_estimable(equations, estimate.coordinates)
    balanced = equations.balanced()
    values, se = estimate.combine(balanced.matrix)
    df, name = estimate.df, distributions.statistic_name(estimate.df)
    columns = wald_columns(values, se, df, level, null=balanced.values, alternative=alternative)
    with np.errstate(over="ignore"):
        columns[:, [0, 1, 4, 5]] *= equations.sizes[:, None]
    columns[:, [0, 4, 5]] += np.reshape(equations.constants, (-1, 1))

    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    critical = format_number(distributions.critical_value(tail, df))
    relation, region = {
        "two-sided": ("differs from", f"|{name}| > {critical}"),
        "less": ("is less than", f"{name} < -{critical}"),
        "greater": ("is greater than", f"{name} > {critical}"),
    }[alternative]
    remarks = [
        f"H0: {describe(equations)}. Alternative: the left side {relation} the right.",
        f"Critical value {critical}, from {distributions.reference(df)}: reject at the "
        f"{distributions.percent(1 - level)} level if {region}.",
    ]
    return Table(
        columns,
        equations.combinations,
        COLUMNS,
        title=f"Estimates with {distributions.percent(level)} confidence intervals",
        notes=[*remarks, *notes],
        headers={"statistic": name},
    )
