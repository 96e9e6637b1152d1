"""The terms that a `scope` offers to `add1` and `step`."""

from __future__ import annotations

from typing import Any

from glmkit.errors import GlmkitError, listing
from glmkit.formula import formula_text, is_formula
from glmkit.formula.parsing.formula import Formula, fill_dots, parse_formula
from glmkit.formula.parsing.syntax import Node
from glmkit.inference.contract import FitBase, Fitted, contract_of

Bound = str | FitBase[Any]
Terms = dict[frozenset[Node], str]  # Each term's name, by what it is however it is spelt.


def is_bound(value: object) -> bool:
    return isinstance(value, FitBase) or is_formula(value)


def read_scope(fitted: Fitted[Any], bound: Bound, caller: str, *, in_both: bool) -> Formula:
    """A formula, or a fit's terms. `in_both` says that a term enters both parts of the model."""
    start, data = fitted.recipe.parsed, fitted.data
    if is_formula(bound):
        text = formula_text(bound)
    else:
        other = contract_of(bound, caller).recipe.parsed
        text = " + ".join(["~ 1", *terms_of(other).values()])
        text += f" | {other.second.text}" if other.second and start.second else ""
    scope = parse_formula(fill_dots(text, start), data.column_names, data.request.second_part)
    reached = terms_after_bar(start) | (terms_of(scope) if in_both else {})
    if strays := [name for key, name in terms_after_bar(scope).items() if key not in reached]:
        raise GlmkitError(
            f"{caller}() can't add {listing(strays)} just after the bar. Fit that model with "
            "update('. ~ . | . + x'), and compare the two."
        )
    return scope


def terms_of(formula: Formula) -> Terms:
    return _named(formula, formula.terms)


def terms_after_bar(formula: Formula) -> Terms:
    return _named(formula, formula.second.terms if formula.second else ())


def _named(formula: Formula, terms: tuple[tuple[int, ...], ...]) -> Terms:
    parts = [[formula.variables[place] for place in term] for term in terms]
    return {frozenset(v.tree for v in term): ":".join(v.text for v in term) for term in parts}
