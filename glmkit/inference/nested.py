"""`gk.anova()`: tests between nested fits."""

from __future__ import annotations

import itertools
import math
from typing import Any

import pandas as pd

from glmkit.errors import FitError, GlmkitError
from glmkit.fit import Fit
from glmkit.inference import nesting
from glmkit.inference import report as reporting
from glmkit.inference.hypothesis import describe
from glmkit.inference.restrictions import Hypothesis
from glmkit.inference.tests import TEST_NAMES, judge
from glmkit.tables import Table


def anova(*fits: Fit[Any], test: str | None = None) -> Table:
    """Compare nested models, each with the one before it. One fit gives its own `anova()`.

    Args:
        *fits: Fits of one kind to the same rows and response, each inside the next or around it.
        test: "F", "lr", "wald", "score" or "all". The default is F, or the likelihood ratio
            where the dispersion is fixed. The largest model gives the dispersion.
    """
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise GlmkitError("anova() takes fitted models, as in gk.anova(small, large).")
    if len(fits) == 1:
        return fits[0].anova(test=test)
    largest = min(reversed(fits), key=lambda fit: fit.df_resid)
    largest._require("tests")
    if largest._parts.robust is None and any(fit._parts.robust for fit in fits):
        raise FitError(
            "The tests use the largest model's covariance, but only a smaller one has a robust "
            "covariance. Call with_vcov() on the largest."
        )
    evidence = largest._evidence
    tests = evidence.choose(test, by_deviance=True)
    nulls = [_inside(fit, largest, number) for number, fit in enumerate(fits, start=1)]

    rows = {(1, name): [math.nan] * 3 for name in tests[:1]}
    for before, after in itertools.pairwise(range(len(fits))):
        small, large = sorted((before, after), key=lambda place: -fits[place].df_resid)
        if fits[large] is not largest:
            _inside(fits[small], fits[large], small + 1)
        df = fits[before].df_resid - fits[after].df_resid
        for name in tests:
            result = math.nan, math.nan
            if df:
                chi_square = _chi_square(
                    largest, name, fits[small], fits[large], nulls[small], nulls[large]
                )
                result = judge(name, chi_square, abs(df), evidence.estimate.df)
            rows[after + 1, name] = [df, *result]

    frame = pd.DataFrame(rows.values(), columns=["df", "statistic", "p_value"])
    shown = [fits[number - 1] for number, _ in rows]
    frame.insert(0, "df_resid", [fit.df_resid for fit in shown])
    if evidence.refit is not None:
        name = "rss" if evidence.is_least_squares else "resid_deviance"
        frame.insert(1, name, [fit.deviance for fit in shown])
    labels = [(f"Model {number}", name if number > 1 else "") for number, name in rows]
    frame.index = pd.MultiIndex.from_tuples(labels) if len(tests) > 1 else [m for m, _ in labels]
    notes = [f"Model {number}: {_describe(fit)}" for number, fit in enumerate(fits, start=1)]
    return Table(
        frame,
        title=f"Nested models ({', '.join(TEST_NAMES[name] for name in tests)} tests)",
        notes=[*notes, *reporting.caveats(largest)],
        headers={
            "statistic": "statistic" if len(tests) > 1 else "F" if tests[0] == "F" else "chi_sq"
        },
    )


def _chi_square(
    largest: Fit[Any],
    test: str,
    small: Fit[Any],
    large: Fit[Any],
    null: Hypothesis,
    within: Hypothesis,
) -> float:
    evidence = largest._evidence
    if (
        test in ("F", "lr")
        and not evidence.only_wald
        and (gap := large._gain_over(small)) is not None
    ):
        return max(gap, 0) / evidence.scale
    return evidence.chi_square(test, null, within)


def _inside(small: Fit[Any], large: Fit[Any], number: int) -> Hypothesis:
    if small is large:
        return large._evidence.nothing()
    if small._kind != large._kind:
        raise FitError(
            f"anova() compares models of one kind, but has {small._kind} and {large._kind}. "
            "Compare their `aic` instead."
        )
    if differing := nesting.difference(small, large):
        raise FitError(
            f"The models differ in their {differing}, so they can't be compared. Fit them to the "
            "same data; if rows were dropped as incomplete, drop those from the frame first."
        )
    hypothesis = nesting.as_hypothesis(small, large)
    if hypothesis is None:
        raise FitError(
            f"The models are not nested: model {number} ({_describe(small)}) is not a special "
            f"case of {_describe(large)}. Compare their `aic` instead."
        )
    return hypothesis


def _describe(fit: Fit[Any]) -> str:
    constraint = fit._estimate.constraint
    return fit.formula + ("" if constraint is None else f", with {describe(constraint.equations)}")
