"""Reductions in sums of squares, in the R(.) notation. They need a linear fit's factor, no rows."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from glmkit.analysis.requirements import check_fit, unsuited
from glmkit.analysis.triangles import original_factor
from glmkit.design.layout import Layout
from glmkit.errors import FitError, FormulaError, GlmkitError, listing, shorten, suggestion
from glmkit.fit import Fit
from glmkit.formula import canonical
from glmkit.models.linear.fit import LinearFit
from glmkit.solvers.triangle import from_householder, upper_factor
from glmkit.tables import Table


def reduction(fit: Fit[Any], terms: str | Iterable[str], given: str | Iterable[str] = ()) -> float:
    """R(terms | given): how much the residual sum of squares falls when `terms` join `given`.

    Args:
        fit: From `lm` or `lm_from_crossproducts`. Its columns are used as it codes them.
        terms: The name of a term or a coefficient, or a list of such names.
        given: What is in the model already, named in the same way. "Intercept" is a term like any
            other: it is there only if it is named.

    Examples:
        >>> import glmkit as gk
        >>> fit = gk.lm("y ~ C(group)", gk.datasets.load("three_groups"))
        >>> round(gk.reduction(fit, "C(group)", given="Intercept"), 4)
        10.6914
    """
    linear = _linear(fit, "reduction")
    coordinates = linear._estimate.coordinates
    layout = coordinates.layout
    added, present = _columns(layout, "terms", terms), _columns(layout, "given", given)
    if not added:
        raise GlmkitError(f"terms is empty. Name one or more of {_term_names(layout)}.")
    if shared := added & present:
        names = listing(layout.names[column] for column in sorted(shared))
        raise FormulaError(f"{names} can't be in both terms and given. Name each only once.")
    # Refactoring in the order asked for gives the sum directly, with no difference of large sums.
    columns = original_factor(coordinates.triangle, coordinates.centring)
    columns = columns[:, [*sorted(present), *sorted(added)]]
    stacked = np.column_stack([columns, linear._solved.effects])
    triangle, effects = from_householder(upper_factor(stacked), np.linalg.norm(columns, axis=0))
    return float(np.sum(effects[triangle.kept >= len(present)] ** 2))


def reduction_table(fit: Fit[Any], A: Any, b: Any = None) -> Table:
    """The analysis of variance for the hypothesis A coef = b, with y'y as the total.

    Args:
        fit: From `lm` or `lm_from_crossproducts`.
        A: The hypothesis, as for `linear_hypothesis`: text, a matrix or a vector.
        b: The right side. Zero by default.

    Returns:
        `df, sum_sq, mean_sq, statistic, p_value` for the rows `Total`, `R(beta)` (the full model),
        `R(gamma)` (the model under the hypothesis), `R(H0)` (their difference) and `Error`.
    """
    linear = _linear(fit, "reduction_table")
    test = linear.linear_hypothesis(A, b, test="F")
    statistic, df, sum_sq, p_value = test.iloc[0][["statistic", "df", "sum_sq", "p_value"]]
    effects, rss, df_resid = linear._solved.effects, linear.deviance, linear.df_resid
    full = float(effects @ effects)
    reduced = full - sum_sq if abs(full - sum_sq) > 1e-14 * full else 0.0
    notes = [*test.notes, "Total = R(gamma) + R(H0) + Error, and R(beta) = R(gamma) + R(H0)."]
    if reduced < 0:
        notes.append("R(gamma) is negative: the hypothesis fits worse than a mean of zero.")
    if linear._parts.robust is not None:
        notes.append("F comes from the covariance, not from the mean squares.")
    blank = math.nan
    return Table(
        {
            "df": [linear.nobs, linear.rank, linear.rank - int(df), int(df), df_resid],
            "sum_sq": [full + rss, full, reduced, sum_sq, rss],
            "mean_sq": [blank, blank, blank, sum_sq / df, rss / df_resid if df_resid else blank],
            "statistic": [blank, blank, blank, statistic, blank],
            "p_value": [blank, blank, blank, p_value, blank],
        },
        ["Total", "R(beta)", "R(gamma)", "R(H0)", "Error"],
        title="Reductions in sums of squares",
        notes=notes,
        headers={"statistic": "F"},
    )


def _linear(fit: Fit[Any], caller: str) -> LinearFit:
    check_fit(fit, caller)
    if not isinstance(fit, LinearFit):
        remedy = "Only least squares splits y'y into parts. Use lm(), or this fit's anova()."
        raise unsuited(fit, caller, "a fit from lm()", remedy)
    if fit._estimate.constraint is not None:
        raise FitError(
            f"{caller}() compares submodels, which may break the fit's constraints. Use the "
            "unconstrained fit, and give the constraints to reduction_table() as the hypothesis."
        )
    return fit


def _columns(layout: Layout, option: str, given: Any) -> set[int]:
    """The columns of the named terms and coefficients, aliased ones included."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise GlmkitError(
            f"{option} must be a name or a list of names, not {shorten(repr(given))}. "
            f"The terms are {_term_names(layout)}."
        )
    known = {name: range(column, column + 1) for column, name in enumerate(layout.names)}
    known |= {term.name: span for term, span in zip(layout.terms, layout.spans, strict=True)}
    respelt = {canonical(name): span for name, span in known.items()}
    columns: set[int] = set()
    for name in names:
        span = known.get(name, respelt.get(canonical(name)))
        if span is None:
            raise FormulaError(
                f"{shorten(name)!r} is neither a term nor a coefficient of the fit."
                f"{suggestion(name, known)} The terms are {_term_names(layout)}; give several as "
                "a list."
            )
        columns.update(span)
    return columns


def _term_names(layout: Layout) -> str:
    return listing((term.name for term in layout.terms), most=10)
