"""Reductions in sums of squares, in the R(.) notation. They need a linear fit's factor, no rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from glmkit.analysis.requirements import check_not_absorbed, unsuited
from glmkit.analysis.triangles import original_factor
from glmkit.arrays import Floats
from glmkit.errors import FitError, FormulaError, GlmkitError, listing, shorten, suggestion
from glmkit.formula import canonical
from glmkit.inference.contract import FitBase, Fitted, contract_of
from glmkit.inference.coordinates import Coordinates
from glmkit.inference.hypotheses import linear_hypothesis
from glmkit.inference.hypothesis_table import HypothesisTable
from glmkit.solvers.triangle import from_householder, upper_factor
from glmkit.tables import Table


def reduction(
    fit: FitBase[Any], terms: str | Iterable[str], given: str | Iterable[str] = ()
) -> float:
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
    fitted = contract_of(fit, "reduction")
    effects, coordinates = _effects(fitted, "reduction"), fitted.estimate.coordinates
    added, present = _columns(coordinates, "terms", terms), _columns(coordinates, "given", given)
    if not added:
        raise GlmkitError(f"terms is empty. Name one or more of {_term_names(coordinates)}.")
    if shared := added & present:
        names = listing(coordinates.names[column] for column in sorted(shared))
        raise FormulaError(f"{names} can't be in both terms and given. Name each only once.")
    # Refactoring in the order asked for gives the sum directly, with no difference of large sums.
    columns = original_factor(coordinates.triangle, coordinates.centring)
    columns = columns[:, [*sorted(present), *sorted(added)]]
    stacked = np.column_stack([columns, effects])
    triangle, effects = from_householder(upper_factor(stacked), np.linalg.norm(columns, axis=0))
    return float(np.sum(effects[triangle.kept >= len(present)] ** 2))


def reduction_table(fit: FitBase[Any], A: Any, b: Any = None) -> Table:
    """The analysis of variance for the hypothesis A coef = b, with y'y as the total.

    Args:
        fit: From `lm` or `lm_from_crossproducts`.
        A: The hypothesis, as for `linear_hypothesis`: text, a matrix or a vector.
        b: The right side. Zero by default.

    Returns:
        `df, sum_sq, mean_sq, statistic, p_value` for the rows `Total`, `R(beta)` (the full model),
        `R(gamma)` (the model under the hypothesis), `R(H0)` (their difference) and `Error`.
    """
    fitted = contract_of(fit, "reduction_table")
    effects, test = _effects(fitted, "reduction_table"), linear_hypothesis(fitted, A, b, "F")
    statistic, df, sum_sq, p_value = test.iloc[0][["statistic", "df", "sum_sq", "p_value"]]
    rss, df_resid, rank = fitted.deviance, fitted.df_resid, fitted.estimate.rank
    full = float(effects @ effects)
    reduced = full - sum_sq if abs(full - sum_sq) > 1e-14 * full else 0.0
    notes = [*test.notes, "Total = R(gamma) + R(H0) + Error, and R(beta) = R(gamma) + R(H0)."]
    if reduced < 0:
        notes.append("R(gamma) is negative: the hypothesis fits worse than a mean of zero.")
    if fitted.sandwich is not None:
        notes.append("F comes from the covariance, not from the mean squares.")
    blank = math.nan
    return HypothesisTable(
        {
            "df": [fitted.nobs, rank, rank - int(df), int(df), df_resid],
            "sum_sq": [full + rss, full, reduced, sum_sq, rss],
            "mean_sq": [blank, blank, blank, sum_sq / df, rss / df_resid if df_resid else blank],
            "statistic": [blank, blank, blank, statistic, blank],
            "p_value": [blank, blank, blank, p_value, blank],
        },
        ["Total", "R(beta)", "R(gamma)", "R(H0)", "Error"],
        title="Reductions in sums of squares",
        notes=notes,
        headers={"statistic": "F"},
    )._referred_to_f(test["df_resid"].iloc[0])


def _effects(fitted: Fitted[Any], caller: str) -> Floats:
    if not fitted.squares:
        remedy = "Only least squares splits y'y into parts. Use lm(), or this fit's anova()."
        raise unsuited(fitted, caller, "a fit from lm()", remedy)
    check_not_absorbed(fitted, caller, "Its anova() splits what the effects leave. ")
    if fitted.estimate.constraint is not None:
        raise FitError(
            f"{caller}() compares submodels, which may break the fit's constraints. Use the "
            "unconstrained fit, and give the constraints to reduction_table() as the hypothesis."
        )
    return fitted.squares.effects


def _columns(coordinates: Coordinates, option: str, given: Any) -> set[int]:
    """The columns of the named terms and coefficients, aliased ones included."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise GlmkitError(
            f"{option} must be a name or a list of names, not {shorten(repr(given))}. "
            f"The terms are {_term_names(coordinates)}."
        )
    known: dict[str, Sequence[int]] = {name: [j] for j, name in enumerate(coordinates.names)}
    known |= {term.name: term.columns for term in coordinates.terms}
    respelt = {canonical(name): span for name, span in known.items()}
    columns: set[int] = set()
    for name in names:
        span = known.get(name, respelt.get(canonical(name)))
        if span is None:
            raise FormulaError(
                f"{shorten(name)!r} is neither a term nor a coefficient of the fit."
                f"{suggestion(name, known)} The terms are {_term_names(coordinates)}; give "
                "several as a list."
            )
        columns.update(span)
    return columns


def _term_names(coordinates: Coordinates) -> str:
    return listing((term.name for term in coordinates.terms), most=10)
