"""Analysis of variance and of deviance: each term as a pair of nested models."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmkit.arrays import Floats
from glmkit.errors import listing
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import TEST_NAMES, Evidence, judge
from glmkit.tables import Table, format_number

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


def without_terms(coordinates: Coordinates, terms: Sequence[int]) -> Hypothesis:
    """The model without the terms at these positions, as a hypothesis about the full one."""
    columns = [column for term in terms for column in coordinates.layout.spans[term]]
    return Hypothesis.zero(coordinates.dropping(np.array(columns, dtype=np.intp)))


def overall(evidence: Evidence) -> Comparison:
    """All terms but the intercept."""
    coordinates = evidence.estimate.coordinates
    layout = coordinates.layout
    null = without_terms(coordinates, range(layout.has_intercept, len(layout.terms)))
    return Comparison("Regression", null, evidence.nothing())


def comparisons(coordinates: Coordinates, kind: int) -> Iterator[Comparison]:
    terms = coordinates.layout.terms
    within = None
    for place in range(coordinates.layout.has_intercept, len(terms)):
        others: Sequence[int] = []
        if kind == 1:
            others = range(place + 1, len(terms))
        elif kind == 2:
            others = [j for j, term in enumerate(terms) if term.variables > terms[place].variables]
        # In sequence, one row's wider model is the next one's null, and is fitted only once.
        null = within if kind == 1 and within else without_terms(coordinates, [place, *others])
        within = without_terms(coordinates, others)
        yield Comparison(terms[place].name, null, within)


def anova_table(
    evidence: Evidence, kind: int | str, tests: Sequence[str], notes: Sequence[str]
) -> Table:
    """The table of type 1, 2, 3 or "overall"."""
    coordinates, effects = evidence.estimate.coordinates, evidence.effects
    rows: dict[tuple[str, str], dict[str, float]] = {}
    empty = []
    if effects is not None and kind in (1, "overall") and not evidence.only_wald:
        entries = _from_effects(evidence, effects, kind, tests)
    else:
        pairs = comparisons(coordinates, kind) if isinstance(kind, int) else [overall(evidence)]
        entries = (_compare(evidence, pair, tests, kind == 1) for pair in pairs)
    for name, shared, chi_squares in entries:
        if not shared["df"]:
            empty.append(name)
        for test, chi_square in zip(tests, chi_squares, strict=False):
            statistic, p_value = judge(test, chi_square, int(shared["df"]), evidence.estimate.df)
            rows[name, test] = {**shared, "statistic": statistic, "p_value": p_value}

    remarks = [_MEANINGS[kind]] if isinstance(kind, int) else []
    if empty and kind != "overall":
        remarks.append(f"No df are left for {listing(empty, most=10)}: aliased with other terms.")
    if kind == "overall" and not coordinates.layout.has_intercept:
        remarks.append("Without an intercept, the total is taken about zero.")
    if evidence.only_wald and evidence.refit is not None:
        remarks.append("The statistics come from the covariance, not from the columns before them.")
    if evidence.dispersion > 0 and any(math.isnan(row["statistic"]) for row in rows.values()):
        remarks.append("A statistic is missing where the covariance that it needs is singular.")
    return _finish(evidence, kind, tests, rows, [*remarks, *notes])


_Entry = tuple[str, dict[str, float], list[float]]


def _compare(evidence: Evidence, pair: Comparison, tests: Sequence[str], running: bool) -> _Entry:
    shared: dict[str, float] = {"df": pair.df}
    if not pair.df:
        return pair.name, shared, []
    if evidence.refit is not None:
        rest = evidence.refit.excess(pair.within)
        shared["deviance"] = max(evidence.refit.excess(pair.null) - rest, 0)
        if running:
            shared["df_resid"] = evidence.df_resid + pair.within.df
            shared["resid_deviance"] = evidence.deviance + rest
    return pair.name, shared, [evidence.chi_square(t, pair.null, pair.within) for t in tests]


def _from_effects(
    evidence: Evidence, effects: Floats, kind: int | str, tests: Sequence[str]
) -> Iterator[_Entry]:
    layout = evidence.estimate.coordinates.layout
    first = int(layout.has_intercept)
    spans = [(t.name, span) for t, span in zip(layout.terms, layout.spans, strict=True)][first:]
    for name, span in spans if kind == 1 else [("Regression", range(first, layout.width))]:
        own = effects[span.start : span.stop]
        df, squares = int(np.count_nonzero(~np.isnan(own))), float(np.nansum(own**2))
        yield (
            name,
            {"df": df, "deviance": squares},
            [squares / evidence.scale] * len(tests) * (df > 0),
        )


def _finish(
    evidence: Evidence,
    kind: int | str,
    tests: Sequence[str],
    rows: dict[tuple[str, str], dict[str, float]],
    notes: list[str],
) -> Table:
    """Add the closing rows, and give the columns their names."""
    labels, values = list(rows), list(rows.values())
    residual = {"df": evidence.df_resid, "deviance": evidence.deviance}
    if kind == "overall" and evidence.refit is not None:
        total = {
            key: value + sum(row[key] for row in values[:1]) for key, value in residual.items()
        }
        labels, values = [*labels, ("Error", ""), ("Total", "")], [*values, residual, total]
    elif evidence.is_least_squares:
        labels, values = [*labels, ("Residuals", "")], [*values, residual]

    columns = ["df", *["deviance"] * (evidence.refit is not None), "statistic", "p_value"]
    if kind == 1 and evidence.refit is not None and not evidence.is_least_squares:
        columns += ["df_resid", "resid_deviance"]
        for first in values[:1]:
            start = format_number(first["resid_deviance"] + first["deviance"], 5)
            count = first["df_resid"] + first["df"]
            notes.insert(1, f"Before the first term the deviance is {start} on {count:,.0f} df.")
    index: Any = [name for name, _ in labels]
    if len(tests) > 1:
        index = pd.MultiIndex.from_tuples(labels, names=["term", "test"])
    frame = pd.DataFrame(values, index, columns, dtype=float).astype({"df": int})
    if "df_resid" in frame:
        frame = frame.astype({"df_resid": int})
    if evidence.is_least_squares:
        frame = frame.rename(columns={"deviance": "sum_sq"})
        mean_squares = frame["sum_sq"] / frame["df"].where(frame["df"] > 0)
        if kind == "overall":
            mean_squares.iloc[-1] = math.nan
        frame.insert(2, "mean_sq", mean_squares)

    subject = "variance" if evidence.is_least_squares else "deviance"
    title = f"Analysis of {subject}" if evidence.refit is not None else "Tests of terms"
    title += f", type {kind}" if isinstance(kind, int) else ""
    if not evidence.is_least_squares or list(tests) != ["F"]:
        title += f" ({', '.join(TEST_NAMES[test] for test in tests)} tests)"
    header = "statistic" if len(tests) > 1 else "F" if tests[0] == "F" else "chi_sq"
    return Table(frame, title=title, notes=notes, headers={"statistic": header})
