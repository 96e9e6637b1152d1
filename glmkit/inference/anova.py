"""Analysis of variance and of deviance: each term as a pair of nested models."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.design.layout import Layout
from glmkit.errors import FitError, check_choice, listing
from glmkit.inference import report
from glmkit.inference.contract import Fitted, need
from glmkit.inference.coordinates import Coordinates, TermColumns
from glmkit.inference.hypothesis_table import HypothesisTable
from glmkit.inference.refit import refit
from glmkit.inference.restrictions import Hypothesis, without_terms
from glmkit.inference.tests import TEST_NAMES, TestResult, Tests, p_value_of, statistic_header
from glmkit.tables import Table, format_number

_TYPES: dict[object, int | str] = {1: 1, 2: 2, 3: 3, "overall": "overall"}
_TYPES |= {"I": 1, "II": 2, "III": 3, "one-way": "overall"}
_MEANINGS = {
    1: "Each term is tested after those above it.",
    2: "Each term is tested after all others that don't contain it.",
    3: "Each term is tested after all others, with sum-to-zero coding.",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """A term's test: the model without it, within the model with it."""

    name: str
    null: Hypothesis
    within: Hypothesis

    @property
    def df(self) -> int:
        return self.null.df - self.within.df


class _Entry(NamedTuple):
    """A term's row: the columns that all its tests share, and each test's result."""

    name: str
    shared: dict[str, float]
    results: list[TestResult]


def anova(fitted: Fitted[Any], type: object, test: object) -> Table:
    """The table of type 1, 2, 3 or "overall"."""
    notes = [*need(fitted.tests).notes, *report.table_notes(fitted)]
    check_choice("type", type, _TYPES)
    fitted.check_terms("anova")
    kind = _TYPES[type]
    if fitted.estimate.constraint is not None:
        raise FitError(
            "A constrained fit has no table of terms, as dropping a term may break the "
            "constraints. Use linear_hypothesis(), or gk.anova(constrained, unconstrained)."
        )
    tests = need((_sum_coded(fitted) if kind == 3 else fitted).tests)
    names = tests.choose(test, by_deviance=True)
    if "F" in names and math.isinf(tests.estimate.df) and not tests.only_wald:
        if kind in (2, 3) and tests.pearson is not None:
            df = tests.df_resid or math.nan
            estimate = replace(tests.estimate, df=df)
            tests = replace(tests, estimate=estimate, dispersion=tests.pearson() / df)
            notes.append("F uses Pearson's estimate of the dispersion, as for a quasi family.")
        else:
            notes.append("The dispersion is fixed, so F is the likelihood ratio over its df.")
    if fitted.absorbed:
        notes.insert(0, f"The effects of {', '.join(fitted.absorbed.sizes)} are in every model.")
    elif kind == "overall" and not fitted.has_constant:
        notes.insert(0, "Without an intercept, the total is taken about zero.")
    table = _table(tests, kind, names, notes)
    return _as_one_way(fitted, table) if type == "one-way" else table


def _as_one_way(fitted: Fitted[Any], table: HypothesisTable) -> Table:
    """The overall table, under the names that it has when the model is a mean for each group."""
    terms = [term for term in fitted.recipe.layout.terms if term.parts]
    is_one_factor = len(terms) == 1 and len(terms[0].factors) == len(terms[0].parts)
    has_intercept = fitted.estimate.coordinates.has_intercept
    if not (fitted.is_least_squares and is_one_factor and has_intercept) or fitted.absorbed:
        raise FitError(
            "type='one-way' is for lm() of one factor with an intercept, as in y ~ C(group). "
            "Use type='overall' for other models."
        )
    names = {"Regression": "Between groups", "Error": "Within groups"}
    table.index = table.rename(index=names).index
    table.title = "One-way analysis of variance"
    return table._referred_to_f(np.asarray(table._df_denom))


def _sum_coded(fitted: Fitted[Any]) -> Fitted[Any]:
    layouts = [fitted.recipe.layout, *(part.design.layout for part in fitted.parts)]
    if not fitted.sample:  # Then only the predictors show the terms of every part.
        layouts += [one.predictor.design.layout for one in fitted.outcomes.values() or [fitted]]
    if not any(map(_depends_on_coding, layouts)):
        return fitted
    return refit(fitted, replace(fitted.data, recipe=fitted.recipe.sum_coded()))


def _depends_on_coding(layout: Layout) -> bool:
    # Coding matters where a factor's margin can be dropped: in an interaction, or when another
    # factor's indicators stand in for the intercept.
    coded = [term for term in layout.terms if term.factors]
    shares_intercept = not layout.has_intercept and len(coded) > 1
    return shares_intercept or any(len(term.parts) > 1 for term in coded)


def _nested_pairs(coordinates: Coordinates, kind: int | str) -> Iterator[list[Hypothesis]]:
    """For each row of the table, the model without its term and the model with it."""
    terms, within = coordinates.tested_terms, None
    if kind == "overall":
        null = without_terms(coordinates, terms)
        yield [null, without_terms(coordinates, [])]
        return
    for place, term in enumerate(terms):
        others: Sequence[TermColumns] = []
        if kind == 1:
            others = terms[place + 1 :]
        elif kind == 2:
            others = [other for other in terms if other.variables > term.variables]
        # In sequence, one row's wider model is the next one's null, and is fitted only once.
        null = within if kind == 1 and within else without_terms(coordinates, [term, *others])
        within = without_terms(coordinates, others)
        yield [null, within]


def _table(
    tests: Tests, kind: int | str, names: Sequence[str], notes: Sequence[str]
) -> HypothesisTable:
    coordinates = tests.estimate.coordinates
    rows: dict[tuple[str, str], dict[str, float]] = {}
    empty = []
    if tests.effects is not None and kind in (1, "overall") and not tests.only_wald:
        entries: Iterable[_Entry] = _from_effects(tests, tests.effects, kind, names)
    else:
        nested = tests.together(_nested_pairs(coordinates, kind))
        labels = ["Regression"] if kind == "overall" else [t.name for t in coordinates.tested_terms]
        pairs = (Comparison(label, *pair) for label, pair in zip(labels, nested, strict=True))
        entries = (_compare(tests, pair, names, running=kind == 1) for pair in pairs)
    for term, shared, results in entries:
        if not shared["df"]:
            empty.append(term)
            continue
        for name, result in zip(names, results, strict=True):
            rows[term, name] = shared | result._asdict()

    remarks = [_MEANINGS[kind]] if isinstance(kind, int) else []
    if empty and kind != "overall":
        remarks.append(f"No df are left for {listing(empty, most=10)}: aliased with other terms.")
    elif not coordinates.has_intercept and (whole := _holds_intercept(coordinates)):
        remarks.append(
            f"Without an intercept, the row for {whole} tests that all its means are 0, not that "
            "they are equal. Add an intercept to test that."
        )
    if tests.only_wald and tests.refit is not None:
        remarks.append("The statistics come from the covariance, not from the columns before them.")
    if tests.dispersion > 0 and any(math.isnan(row["statistic"]) for row in rows.values()):
        remarks.append("A statistic is missing where the covariance that it needs is singular.")
    return _finish(tests, kind, names, rows, [*remarks, *notes])


def _holds_intercept(coordinates: Coordinates) -> str:
    """The terms whose columns add up to a constant, if any do."""
    constant = coordinates.centring.constant
    return "" if constant is None else listing(coordinates.terms_of(np.flatnonzero(constant)))


def _compare(tests: Tests, pair: Comparison, names: Sequence[str], running: bool) -> _Entry:
    shared: dict[str, float] = {"df": pair.df}
    if not pair.df:
        return _Entry(pair.name, shared, [])
    if tests.refit is not None:
        rest = tests.refit.excess(pair.within)
        shared["deviance"] = max(tests.refit.excess(pair.null) - rest, 0)
        if running:
            shared["df_resid"] = tests.df_resid + pair.within.df
            shared["resid_deviance"] = tests.deviance + rest
    null, within = pair.null, pair.within
    results = [tests.refer(n, tests.chi_square(n, null, within), null, within) for n in names]
    return _Entry(pair.name, shared, results)


def _from_effects(
    tests: Tests, effects: Floats, kind: int | str, names: Sequence[str]
) -> Iterator[_Entry]:
    groups = [(term.name, list(term.columns)) for term in tests.estimate.coordinates.tested_terms]
    if kind == "overall":
        groups = [("Regression", [column for _, columns in groups for column in columns])]
    for term, columns in groups:
        own = effects[columns]
        df, squares = int(np.count_nonzero(~np.isnan(own))), float(np.nansum(own**2))
        results = [p_value_of(n, squares / tests.scale, df, tests.estimate.df) for n in names if df]
        yield _Entry(term, {"df": df, "deviance": squares}, results)


def _finish(
    tests: Tests,
    kind: int | str,
    names: Sequence[str],
    rows: dict[tuple[str, str], dict[str, float]],
    notes: list[str],
) -> HypothesisTable:
    """Add the closing rows, and give the columns their names."""
    labels, values = list(rows), list(rows.values())
    residual = {"df": tests.df_resid, "deviance": tests.deviance}
    if kind == "overall" and tests.refit is not None:
        total = {
            key: value + sum(row[key] for row in values[:1]) for key, value in residual.items()
        }
        labels, values = [*labels, ("Error", ""), ("Total", "")], [*values, residual, total]
    elif tests.is_least_squares:
        labels, values = [*labels, ("Residuals", "")], [*values, residual]

    columns = ["df", "deviance", *tests.columns]
    if tests.refit is None:
        columns.remove("deviance")
    if kind == 1 and tests.refit is not None and not tests.is_least_squares:
        columns += ["df_resid", "resid_deviance"]
        for first in values[:1]:
            start = format_number(first["resid_deviance"] + first["deviance"], 5)
            count = first["df_resid"] + first["df"]
            notes.insert(1, f"Before the first term the deviance is {start} on {count:,.0f} df.")
    index: Any = [name for name, _ in labels]
    if len(names) > 1:
        index = pd.MultiIndex.from_tuples(labels, names=["term", "test"])
    frame = pd.DataFrame(values, index, columns, dtype=float).astype({"df": int})
    if "df_resid" in frame:
        frame = frame.astype({"df_resid": int})
    if tests.is_least_squares:
        frame = frame.rename(columns={"deviance": "sum_sq"})
        mean_squares = frame["sum_sq"] / frame["df"].where(frame["df"] > 0)
        if kind == "overall":
            mean_squares.iloc[-1] = math.nan
        frame.insert(2, "mean_sq", mean_squares)

    subject = "variance" if tests.is_least_squares else "deviance"
    title = f"Analysis of {subject}" if tests.refit is not None else "Tests of terms"
    title += f", type {kind}" if isinstance(kind, int) else ""
    if not tests.is_least_squares or list(names) != ["F"]:
        title += f" ({', '.join(TEST_NAMES[test] for test in names)} tests)"
    table = HypothesisTable(frame, title=title, notes=notes, headers=statistic_header(names))
    return table._referred_to_f([row.get("df_denom", math.nan) for row in values])
