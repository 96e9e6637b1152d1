"""`gk.anova()`: tests between nested fits."""

from __future__ import annotations

import itertools
import math
from typing import Any

import pandas as pd

from glmkit.errors import FitError, GlmkitError
from glmkit.inference import anova as terms
from glmkit.inference import nesting, report
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.hypothesis_table import HypothesisTable
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import TEST_NAMES, TestResult, p_value_of, statistic_header
from glmkit.tables import Table


def anova(*fits: FitBase[Any], test: str | None = None) -> Table:
    """Compare nested models, each with the one before it. One fit gives its own `anova()`.

    Args:
        *fits: Fits of one kind to the same rows and response, each inside the next or around it.
        test: "F", "lr", "wald", "score" or "all". The default is F, or the likelihood ratio
            where the dispersion is fixed. The largest model gives the dispersion.
    """
    if not fits or not all(isinstance(fit, FitBase) for fit in fits):
        raise GlmkitError("anova() takes fitted models, as in gk.anova(small, large).")
    models = [contract_of(fit, "anova") for fit in fits]
    if len(models) == 1:
        return terms.anova(models[0], 1, test)
    largest = min(reversed(models), key=lambda model: model.df_resid)
    tests = need(largest.tests)
    if largest.sandwich is None and any(model.sandwich for model in models):
        raise FitError(
            "The tests use the largest model's covariance, but only a smaller one has a robust "
            "covariance. Call with_vcov() on the largest."
        )
    names = tests.choose(test, by_deviance=True)
    nulls = [_inside(model, largest, number) for number, model in enumerate(models, start=1)]

    rows = {(1, names[0]): [math.nan] * 4}
    for before, after in itertools.pairwise(range(len(models))):
        small, large = sorted((before, after), key=lambda place: -models[place].df_resid)
        if models[large] is not largest:
            _inside(models[small], models[large], small + 1)
        df = models[before].df_resid - models[after].df_resid
        gain = None if tests.only_wald else _gain(models[small], models[large])
        inner, outer = (nesting.absorbed_names(models[place]) for place in (small, large))
        if inner != outer and (gain is None or not set(names) <= {"F", "lr"}):
            raise FitError(
                "Absorbed effects have no covariance, so only test='F' or 'lr' can test them, "
                "on fits without with_vcov(). Or write the factor before the bar, as C(firm)."
            )
        for name in names:
            result = TestResult(math.nan, math.nan)
            if df and gain is not None and name in ("F", "lr"):
                result = p_value_of(name, max(gain, 0) / tests.scale, abs(df), tests.estimate.df)
            elif df:
                chi_square = tests.chi_square(name, nulls[small], nulls[large])
                result = tests.refer(name, chi_square, nulls[small], nulls[large])
            rows[after + 1, name] = [df, *result]

    frame = pd.DataFrame(rows.values(), columns=["df", *TestResult._fields])
    denominators = frame["df_denom"].to_numpy()
    frame = frame[["df", *tests.columns]].copy()
    shown = [models[number - 1] for number, _ in rows]
    frame.insert(0, "df_resid", [model.df_resid for model in shown])
    if tests.refit is not None:
        name = "rss" if tests.is_least_squares else "resid_deviance"
        frame.insert(1, name, [model.deviance for model in shown])
    if tests.is_least_squares and not tests.only_wald:
        extra = [math.nan if number == 1 else _extra(models, number) for number, _ in rows]
        frame["sum_sq"] = extra  # At the end, so that the released columns keep their places.
        frame["mean_sq"] = frame["sum_sq"] / frame["df"].where(frame["df"] != 0)
    labels = [(f"Model {number}", name if number > 1 else "") for number, name in rows]
    frame.index = pd.MultiIndex.from_tuples(labels) if len(names) > 1 else [m for m, _ in labels]
    notes = [f"Model {number}: {_describe(model)}" for number, model in enumerate(models, start=1)]
    return HypothesisTable(
        frame,
        title=f"Nested models ({', '.join(TEST_NAMES[name] for name in names)} tests)",
        notes=[*notes, *report.table_notes(largest)],
        headers=statistic_header(names),
    )._referred_to_f(denominators)


def _extra(models: list[Fitted[Any]], number: int) -> float:
    """The sum of squares that the model with this number explains beyond the one before it."""
    return models[number - 2].deviance - models[number - 1].deviance


def _gain(small: Fitted[Any], large: Fitted[Any]) -> float | None:
    """The fall in deviance from the smaller fit, or None if only a refit can tell."""
    nested_by = need(large.tests).nested_by
    if nested_by == "loglik":
        return 2 * (need(large.likelihood).value - need(small.likelihood).value)
    return small.deviance - large.deviance if nested_by == "deviance" else None


def _inside(small: Fitted[Any], large: Fitted[Any], number: int) -> Hypothesis:
    if small is large:
        return need(large.tests).nothing()
    if small.report.kind != large.report.kind:
        raise FitError(
            f"anova() compares models of one kind, but has {small.report.kind} and "
            f"{large.report.kind}. Compare their `aic` instead."
        )
    if differing := nesting.difference(small, large):
        if small.nobs != large.nobs and (small.data.unfiltered or large.data.unfiltered):
            raise FitError(
                f"The models differ in their {differing}, as absorbing drops separated groups. Fit "
                "both to the rows that are left, which are those in the larger's fitted.index."
            )
        raise FitError(
            f"The models differ in their {differing}, so they can't be compared. Fit them to the "
            "same data; if rows were dropped as incomplete, drop those from the frame first."
        )
    hypothesis = nesting.as_hypothesis(small, large)
    if hypothesis is None:
        remedy = "Compare their `aic` instead."
        if not large.likelihood:  # Fits imputed apart have other values, whatever their formulas.
            remedy = "Make the smaller model from the larger, with update()."
        raise FitError(
            f"The models are not nested: model {number} ({_describe(small)}) is not a special "
            f"case of {_describe(large)}. {remedy}"
        )
    return hypothesis


def _describe(fitted: Fitted[Any]) -> str:
    formula, constraint = fitted.report.formula, fitted.estimate.constraint
    if trend := dict(fitted.report.facts).get("Trend"):  # A process's terms aren't in its formula.
        formula += f", with trend {trend}"
    return formula if constraint is None else f"{formula}, with {constraint.equations.describe()}"
