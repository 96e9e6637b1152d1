"""`gk.add1()`: what a fit would gain from each further term."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from glmkit.analysis.selection.drop1 import (
    Criterion,
    check_selectable,
    no_criterion,
    one_test,
    single_terms,
    term_test,
)
from glmkit.analysis.selection.scope import Terms, is_bound, read_scope, terms_after_bar, terms_of
from glmkit.errors import FitError, GlmkitError, shorten
from glmkit.formula import is_formula
from glmkit.formula.parsing.syntax import Node
from glmkit.inference.contract import FitBase, Fitted, contract_of, need
from glmkit.inference.nesting import as_hypothesis
from glmkit.inference.refit import refit
from glmkit.inference.report import criteria, is_irregular
from glmkit.prepare import revise
from glmkit.tables import Table


def add1(
    fit: FitBase[Any],
    scope: str | Sequence[str] | FitBase[Any],
    *,
    test: str | None = None,
    criterion: str = "aic",
) -> Table:
    """Add each of some terms in turn, on the same rows, and test it.

    Args:
        fit: A fitted model.
        scope: A formula such as "~ . + x + z" or "~ .^2", a list of terms, or a larger fit. An
            interaction in a formula is tried only if the model has its margins.
        test: "F", "lr", "wald" or "score", as in `drop1`.
        criterion: "aic" or "bic". The column is left out if the fit has none.

    Returns:
        The row `<none>` for the fit itself, then a row for the model with each term.
    """
    fitted = contract_of(fit, "add1")
    name, tests = check_selectable(fitted, "add1", criterion), need(fitted.tests)
    test = one_test(tests, test, "add1")
    if fitted.glm and fitted.glm.is_penalised:
        raise FitError(
            "Firth's penalty differs from model to model, so add1() can't set them side by side. "
            "Fit the larger model and use drop1()."
        )
    score = None if no_criterion(fitted) else Criterion(fitted, name)
    held = fitted.likelihood.held if fitted.likelihood else {}

    rows = {"<none>": {"deviance": tests.deviance, name: score.value if score else math.nan}}
    unsafe = []
    for key, term in _candidates(fitted, scope).items():
        formula = f". ~ . + {term} | . + {term}" if _enters_both(fitted, key) else f". ~ . + {term}"
        larger = refit(fitted, revise(fitted.data, formula, same_rows=True), **held)
        if (null := as_hypothesis(fitted, larger)) is None:
            raise FitError(
                f"With {shorten(term)} the model no longer contains this one, so the term can't "
                "be tested. Fit it, and compare their aic."
            )
        own = need(larger.tests)
        rows[term] = row = {"df": float(null.df)}
        if own.refit is not None:
            row["deviance"] = tests.deviance - max(own.refit.excess(null), 0)
        if score is not None and score.by_deviance:
            row[name] = score.near(larger.deviance, larger.estimate.rank)
        elif score is not None:
            row[name] = criteria(larger)[name]
        if fitted.glm and not fitted.squares:
            own = replace(own, dispersion=tests.dispersion)  # As in R, the smaller model's.
        if null.df:
            row |= term_test(larger, own, test, null)
        if is_irregular(larger):
            unsafe.append(term)
    table = single_terms(fitted, rows, "additions", test, score)
    if fitted.parts and fitted.recipe.parsed.second:
        table.notes += ("A term enters both parts, unless the second lacks one of its margins.",)
    if unsafe:
        table.notes += (f"With {', '.join(unsafe)} there is no regular optimum: that is unsafe.",)
    return table


def _enters_both(fitted: Fitted[Any], key: frozenset[Node]) -> bool:
    """Without its margins, an interaction's test would depend on its variables' origins."""
    formula = fitted.recipe.parsed
    margins = {other for other in terms_of(formula) if other < key}
    return bool(fitted.parts and formula.second) and margins <= terms_after_bar(formula).keys()


def _candidates(fitted: Fitted[Any], scope: Any) -> Terms:
    is_list = pd.api.types.is_list_like(scope) and not is_formula(scope)
    if is_list:
        scope = " + ".join(["~ 1", *map(str, scope)])
    elif not is_bound(scope):
        raise GlmkitError(
            f"scope must be a formula such as '~ . + x', or a list of terms, not {scope!r}."
        )
    wanted = terms_of(read_scope(fitted, scope, "add1", in_both=bool(fitted.parts)))
    present = terms_of(fitted.recipe.parsed)
    absent = {key: term for key, term in wanted.items() if key not in present}
    if not absent:
        raise GlmkitError(
            "scope has no term that the model lacks. Name some, as in '~ . + x': there '.' means "
            "the fit's own terms, and not all the columns."
        )
    return {key: it for key, it in absent.items() if is_list or not any(k < key for k in absent)}
